//! One NumPy array: a magic string, a version, a Python dict that describes it, then its bytes.
//!
//! Only the dicts of plain arrays are understood, which takes no general Python parser.

use bytes::Bytes;

use super::error::Problem;
use crate::tensor::{DType, Tensor, element_count};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy's own limit.
const MAX_AXES: usize = 64;
/// NumPy pads its headers to a multiple of this.
const ALIGNMENT: usize = 64;

const TYPE_CODES: [(DType, &str); 12] = [
    (DType::F64, "f8"),
    (DType::F32, "f4"),
    (DType::F16, "f2"),
    (DType::I64, "i8"),
    (DType::I32, "i4"),
    (DType::I16, "i2"),
    (DType::I8, "i1"),
    (DType::U64, "u8"),
    (DType::U32, "u4"),
    (DType::U16, "u2"),
    (DType::U8, "u1"),
    (DType::Bool, "b1"),
];

/// The array in `bytes`, which is copied only if it is big-endian or in Fortran order.
pub(super) fn parse(bytes: &Bytes) -> Result<Tensor, Problem> {
    let (dict, data) = split(bytes).ok_or_else(bad_header)?;
    let dict = String::from_utf8_lossy(dict).replace('"', "'");
    let (dtype, big_endian) = element_type(value_of(&dict, "descr")?)?;
    let shape = shape(value_of(&dict, "shape")?).ok_or_else(bad_header)?;
    let fortran_order = match value_of(&dict, "fortran_order")? {
        text if text.starts_with("True") => true,
        text if text.starts_with("False") => false,
        _ => return Err(bad_header()),
    };
    // NumPy reads as many bytes as the shape takes, and ignores any that follow.
    let needed = element_count(&shape).and_then(|count| count.checked_mul(dtype.size()));
    let data = needed.and_then(|needed| data.get(..needed)).unwrap_or(data);
    let stored =
        Tensor::from_bytes(dtype, &shape, bytes.slice_ref(data)).map_err(Problem::damaged)?;
    if stored.is_empty() || !(fortran_order || big_endian) {
        return Ok(stored);
    }
    let mut data = if fortran_order { in_c_order(&stored) } else { data.to_vec() };
    if big_endian {
        data.chunks_exact_mut(dtype.size()).for_each(<[u8]>::reverse);
    }
    Tensor::from_bytes(dtype, &shape, data).map_err(Problem::damaged)
}

fn bad_header() -> Problem {
    Problem::damaged("its header is not that of npy versions 1 to 3")
}

/// The header's dict, and the data after it.
fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = match bytes.strip_prefix(MAGIC)? {
        [1, 0, rest @ ..] => rest
            .split_first_chunk()
            .map(|(length, rest)| (u16::from_le_bytes(*length).into(), rest)),
        [2 | 3, 0, rest @ ..] => {
            rest.split_first_chunk().map(|(length, rest)| (u32::from_le_bytes(*length), rest))
        }
        _ => None,
    }?;
    rest.split_at_checked(length as usize)
}

/// The rest of `dict` from the value of `key` on.
fn value_of<'a>(dict: &'a str, key: &str) -> Result<&'a str, Problem> {
    let (_, rest) = dict.split_once(&format!("'{key}'")).ok_or_else(bad_header)?;
    rest.trim_start().strip_prefix(':').map(str::trim_start).ok_or_else(bad_header)
}

/// The dtype, and whether it is stored big-endian.
fn element_type(text: &str) -> Result<(DType, bool), Problem> {
    if text.starts_with('[') {
        return Err(Problem::UnsupportedDType("a record".to_owned()));
    }
    let quoted = text.strip_prefix('\'').and_then(|rest| rest.split_once('\''));
    let (descr, _) = quoted.ok_or_else(bad_header)?;
    let code = descr.strip_prefix(['<', '>', '|', '=']).unwrap_or(descr);
    if let Some(&(dtype, _)) = TYPE_CODES.iter().find(|(_, known)| *known == code) {
        return Ok((dtype, descr.starts_with('>')));
    }
    let kind = match code.as_bytes() {
        b"V2" => return Err(Problem::UntypedBf16),
        [b'O', ..] => return Err(Problem::Objects),
        [b'c', ..] => "complex",
        [b'S' | b'U', ..] => "string",
        [b'M' | b'm', ..] => "time",
        _ => "NumPy's",
    };
    let shown: String = descr.chars().take(16).collect();
    Err(Problem::UnsupportedDType(format!("{kind} {shown:?}")))
}

fn shape(text: &str) -> Option<Vec<usize>> {
    let (sides, _) = text.strip_prefix('(')?.split_once(')')?;
    // Python 2 wrote its long integers as `3L`.
    let sides = sides.trim().split_terminator(',').map(|side| side.trim().trim_end_matches('L'));
    let shape: Vec<_> =
        sides.take(MAX_AXES + 1).map(|side| side.parse().ok()).collect::<Option<_>>()?;
    (shape.len() <= MAX_AXES).then_some(shape)
}

/// The bytes of a non-empty tensor that was stored first axis fastest, last axis fastest.
fn in_c_order(stored: &Tensor) -> Vec<u8> {
    let shape = stored.shape();
    let size = stored.dtype().size();
    let mut strides = vec![size; shape.len()];
    for axis in 1..shape.len() {
        strides[axis] = strides[axis - 1] * shape[axis - 1];
    }
    let mut data = Vec::with_capacity(stored.bytes().len());
    let mut index = vec![0; shape.len()];
    let mut offset = 0;
    for _ in 0..stored.len() {
        data.extend_from_slice(&stored.bytes()[offset..][..size]);
        for axis in (0..shape.len()).rev() {
            index[axis] += 1;
            offset += strides[axis];
            if index[axis] < shape[axis] {
                break;
            }
            index[axis] = 0;
            offset -= strides[axis] * shape[axis];
        }
    }
    data
}

/// What precedes a tensor's bytes in version 1 of the format.
pub(super) fn header(tensor: &Tensor) -> Result<Vec<u8>, Problem> {
    let known = TYPE_CODES.iter().find(|(dtype, _)| *dtype == tensor.dtype());
    let (_, code) = known.ok_or(Problem::NotForNpz("bf16 or fp8, which NumPy lacks"))?;
    if tensor.shape().len() > MAX_AXES {
        return Err(Problem::NotForNpz("more than 64 axes"));
    }
    let sides: String = tensor.shape().iter().map(|side| format!("{side},")).collect();
    let dict = format!("{{'descr': '<{code}', 'fortran_order': False, 'shape': ({sides})}}");
    let mut header = [MAGIC, &[1, 0]].concat();
    let dict_start = header.len() + size_of::<u16>();
    let end = (dict_start + dict.len() + 1).next_multiple_of(ALIGNMENT);
    header.extend(((end - dict_start) as u16).to_le_bytes());
    header.extend(dict.bytes());
    header.resize(end - 1, b' ');
    header.push(b'\n');
    Ok(header)
}
