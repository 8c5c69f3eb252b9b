//! The safetensors format: the length of a JSON header, the header, then the tensors' bytes.
//!
//! The `safetensors` crate checks the layout. The header is read and written here, because the
//! crate forgets the order of the names and lets a repeated name replace the first.

use std::{cmp::Reverse, fmt, io::Write, path::Path};

use bytes::Bytes;
use safetensors::{
    Dtype,
    tensor::{Metadata, TensorInfo},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::{Value, json};

use super::{error::Problem, insert_new};
use crate::{
    files,
    tensor::{DType, Tensor, Weights},
};

/// The size of the field that holds the header's length.
pub(super) const LENGTH_BYTES: usize = size_of::<u64>();
/// The limit that the format sets.
const MAX_HEADER_BYTES: usize = 100_000_000;
const METADATA_KEY: &str = "__metadata__";

pub(super) fn parse(bytes: &Bytes) -> Result<Weights, Problem> {
    let (header, data) = split(bytes)?;
    let Header(entries) = serde_json::from_slice(header)
        .map_err(|error| Problem::damaged(format_args!("its header is not valid: {error}")))?;
    let mut weights = Weights::new();
    let mut layout = Vec::new();
    for (name, entry) in entries {
        if name == METADATA_KEY {
            let metadata = Option::deserialize(entry)
                .map_err(|_| Problem::damaged("its metadata is not a map of strings"))?;
            weights.metadata.append(&mut metadata.unwrap_or_default());
            continue;
        }
        let (tensor, info) = slice(entry, &data).map_err(|problem| problem.of(&name))?;
        insert_new(&mut weights, &name, tensor)?;
        layout.push((name, info));
    }
    layout.sort_by_key(|(_, info)| info.data_offsets);
    if Metadata::new(None, layout).map_err(Problem::damaged)?.data_len() != data.len() {
        return Err(Problem::damaged("bytes follow the last tensor"));
    }
    Ok(weights)
}

/// The header, and the data after it.
fn split(bytes: &Bytes) -> Result<(&[u8], Bytes), Problem> {
    let truncated = || Problem::Truncated("it ends inside its safetensors header".to_owned());
    let (length, rest) = bytes.split_first_chunk::<LENGTH_BYTES>().ok_or_else(truncated)?;
    let length = u64::from_le_bytes(*length);
    if length > MAX_HEADER_BYTES as u64 {
        return Err(Problem::damaged("its header is longer than safetensors allows"));
    }
    let header = rest.get(..length as usize).ok_or_else(truncated)?;
    Ok((header, bytes.slice(LENGTH_BYTES + header.len()..)))
}

/// The tensor that a header entry describes.
fn slice(entry: Value, data: &Bytes) -> Result<(Tensor, TensorInfo), Problem> {
    let label = entry["dtype"].as_str().ok_or_else(|| Problem::damaged("it has no dtype"))?;
    let dtype: DType = label
        .to_lowercase()
        .parse()
        .map_err(|_| Problem::UnsupportedDType(format!("{label:?}")))?;
    let info = TensorInfo::deserialize(entry).map_err(Problem::damaged)?;
    let (start, end) = info.data_offsets;
    if start > end {
        return Err(Problem::damaged("it ends before it starts"));
    }
    if end > data.len() {
        let missing = end - data.len();
        return Err(Problem::Truncated(format!("the file is at least {missing} bytes short")));
    }
    let tensor = Tensor::from_bytes(dtype, &info.shape, data.slice(start..end));
    Ok((tensor.map_err(Problem::damaged)?, info))
}

pub(super) fn save(weights: &Weights, path: &Path) -> Result<(), Problem> {
    if weights.get(METADATA_KEY).is_some() {
        return Err(Problem::NotForSafetensors("this reserved name").of(METADATA_KEY));
    }
    // The header keeps the caller's order. The data goes widest type first, so that each tensor
    // is aligned for readers that map the file.
    let mut stored: Vec<_> = weights.iter().map(|(_, tensor)| tensor).enumerate().collect();
    stored.sort_by_key(|(_, tensor)| Reverse(tensor.dtype().size()));
    let mut offsets = vec![(0, 0); stored.len()];
    let mut end = 0;
    for &(position, tensor) in &stored {
        offsets[position] = (end, end + tensor.bytes().len());
        end = offsets[position].1;
    }
    let header = header(weights, &offsets)?;
    Ok(files::replace(path, |file| {
        file.write_all(&(header.len() as u64).to_le_bytes())?;
        file.write_all(&header)?;
        stored.iter().try_for_each(|(_, tensor)| file.write_all(tensor.bytes()))
    })?)
}

fn header(weights: &Weights, offsets: &[(usize, usize)]) -> Result<Vec<u8>, Problem> {
    let mut entries = Vec::new();
    if !weights.metadata.is_empty() {
        entries.push((METADATA_KEY.to_owned(), json!(weights.metadata)));
    }
    for ((name, tensor), &data_offsets) in weights.iter().zip(offsets) {
        let dtype = stored_dtype(tensor.dtype());
        let info = TensorInfo { dtype, shape: tensor.shape().to_vec(), data_offsets };
        entries.push((name.to_owned(), json!(info)));
    }
    let mut header = serde_json::to_vec(&Header(entries)).map_err(std::io::Error::from)?;
    header.resize(header.len().next_multiple_of(LENGTH_BYTES), b' ');
    if header.len() > MAX_HEADER_BYTES {
        return Err(Problem::NotForSafetensors("more than 100 MB of names and metadata"));
    }
    Ok(header)
}

fn stored_dtype(dtype: DType) -> Dtype {
    match dtype {
        DType::F64 => Dtype::F64,
        DType::F32 => Dtype::F32,
        DType::F16 => Dtype::F16,
        DType::Bf16 => Dtype::BF16,
        DType::I64 => Dtype::I64,
        DType::I32 => Dtype::I32,
        DType::I16 => Dtype::I16,
        DType::I8 => Dtype::I8,
        DType::U64 => Dtype::U64,
        DType::U32 => Dtype::U32,
        DType::U16 => Dtype::U16,
        DType::U8 => Dtype::U8,
        DType::Bool => Dtype::BOOL,
        DType::F8E4m3 => Dtype::F8_E4M3,
        DType::F8E5m2 => Dtype::F8_E5M2,
    }
}

/// A JSON object with its keys in order, repeated ones included.
pub(super) struct Header(pub Vec<(String, Value)>);

impl Serialize for Header {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, entry)| (name, entry)))
    }
}

impl<'de> Deserialize<'de> for Header {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> de::Visitor<'de> for Header {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}
