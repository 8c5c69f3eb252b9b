//! Checkpoint files, good and bad. `checkpoints/generate.py` writes the fixtures.

use std::{
    fs,
    io::{Cursor, ErrorKind, Write},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};
use pruw_client::{
    DType, Tensor, Weights,
    checkpoint::{CheckpointError, check_output, parse},
};

const CODES: [&str; 13] =
    ["f8", "f4", "f2", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "b1", "bf16"];
const DTYPES: [DType; 13] = {
    use DType::*;
    [F64, F32, F16, I64, I32, I16, I8, U64, U32, U16, U8, Bool, Bf16]
};
const ODD_NAMES: [&str; 5] = ["a/b.c", "größe 重み", "", "x.npy", "../up/"];
const VALID: [&str; 4] = ["torch.safetensors", "stored.npz", "deflated.npz", "layouts.npz"];

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/checkpoints").join(name)
}

fn content(name: &str) -> Bytes {
    fs::read(fixture(name)).unwrap().into()
}

fn names(weights: &Weights) -> Vec<&str> {
    weights.iter().map(|(name, _)| name).collect()
}

fn safetensors_file(header: &str, data_bytes: usize) -> Bytes {
    let length = (header.len() as u64).to_le_bytes();
    [&length[..], header.as_bytes(), &vec![0; data_bytes]].concat().into()
}

fn npz_file(members: &[&str], array: &[u8]) -> Bytes {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let options = zip::write::SimpleFileOptions::default();
    for member in members {
        let stored = options.compression_method(zip::CompressionMethod::Stored);
        archive.start_file(member, stored).unwrap();
        archive.write_all(array).unwrap();
    }
    archive.finish().unwrap().into_inner().into()
}

fn npy_file(descr: &str, shape: &str, data_bytes: usize) -> Vec<u8> {
    let dict = format!("{{'descr': '{descr}', 'fortran_order': True, 'shape': ({shape})}}");
    let length = (dict.len() as u32).to_le_bytes();
    [&b"\x93NUMPY\x02\0"[..], &length, dict.as_bytes(), &vec![1; data_bytes]].concat()
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, CheckpointError>, phrases: &[&str]) {
    let message = result.unwrap_err().to_string();
    for phrase in phrases {
        assert!(message.contains(phrase), "{phrase:?} is not in: {message}");
    }
}

#[track_caller]
fn assert_counts(weights: &Weights, name: &str, dtype: DType, shape: &[usize]) {
    let tensor = weights.get(name).unwrap();
    let top = if dtype == DType::Bool { 1 } else { usize::MAX };
    let expected: Vec<_> = (0..shape.iter().product()).map(|n: usize| n.min(top) as f64).collect();
    assert_eq!((tensor.dtype(), tensor.shape(), tensor.to_f64()), (dtype, shape, expected));
}

#[test]
fn reads_every_dtype_shape_and_name_that_python_writes() {
    for (file, dtypes) in [("torch.safetensors", 13), ("stored.npz", 12), ("deflated.npz", 12)] {
        let weights = Weights::load(fixture(file)).unwrap();
        assert_eq!(weights.len(), dtypes + 2 + ODD_NAMES.len());
        for (code, dtype) in CODES.into_iter().zip(DTYPES).take(dtypes) {
            assert_counts(&weights, code, dtype, &[2, 3]);
        }
        assert_counts(&weights, "scalar", DType::I64, &[]);
        assert_counts(&weights, "empty", DType::F32, &[2, 0]);
        for name in ODD_NAMES {
            assert_counts(&weights, name, DType::F32, &[2]);
        }
    }
    assert_eq!(parse(content("torch.safetensors")).unwrap().metadata["format"], "pt");
}

#[test]
fn reads_both_byte_orders_both_axis_orders_and_all_npy_versions() {
    let weights = parse(content("layouts.npz")).unwrap();
    assert_eq!(names(&weights), ["big", "fortran", "both"]);
    for name in names(&weights) {
        assert_counts(&weights, name, DType::F32, &[2, 3, 4]);
    }
}

#[test]
fn uncompressed_tensors_share_the_files_memory() {
    for bytes in ["torch.safetensors", "stored.npz"].map(content) {
        let weights = parse(bytes.clone()).unwrap();
        assert!(bytes.as_ptr_range().contains(&weights.get("f4").unwrap().bytes().as_ptr()));
    }
}

#[test]
fn content_decides_the_format() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.pt");
    fs::write(&path, content("stored.npz")).unwrap();
    assert_eq!(Weights::load(&path).unwrap(), parse(content("deflated.npz")).unwrap());
    for length_like_pickle_or_gzip in [0x0280, 0x8b1f] {
        let header = format!("{{{}}}", " ".repeat(length_like_pickle_or_gzip - 2));
        assert!(parse(safetensors_file(&header, 0)).unwrap().is_empty());
    }
}

#[test]
fn reads_fp8_as_pytorch_writes_it() {
    let weights = Weights::load(fixture("f8.safetensors")).unwrap();
    let tensor = weights.get("w").unwrap();
    assert_eq!((tensor.dtype(), tensor.to_f64()), (DType::F8E4m3, vec![0.0, 1.0]));
}

#[test]
fn says_what_a_wrong_file_is_and_what_to_do() {
    for (file, cause, remedy) in [
        ("zip.pt", "a pickle", "weights_only=True"),
        ("legacy.pt", "a pickle", "weights_only=True"),
        ("protocol0.pkl", "a pickle", "weights_only=True"),
        ("bare.npy", "bare .npy", "np.savez"),
        ("other.zip", "\"config.json\" is no NumPy array", "unpack"),
        ("objects.npz", "\"w\": it holds pickled", "**arrays"),
        ("complex.npz", "\"w\": its dtype, complex", "convert"),
        ("strings.npz", "\"w\": its dtype, string", "leave it out"),
        ("record.npz", "\"w\": its dtype, a record", "convert"),
        ("bf16.npz", "\"w\": its dtype is V2", "astype"),
        ("repeated.npz", "\"w\": the name occurs twice", "one tensor for each name"),
        ("bzip2.npz", "other than deflate", "savez_compressed"),
        ("../checkpoints", "a folder", "file inside it"),
        ("absent.npz", "No such file", "check the path"),
    ] {
        assert_refused(Weights::load(fixture(file)), &[file, cause, remedy]);
    }
    let io_kind = |file| Weights::load(fixture(file)).unwrap_err().io_kind();
    assert_eq!((io_kind("absent.npz"), io_kind("zip.pt")), (Some(ErrorKind::NotFound), None));

    for (bytes, cause, remedy) in [
        (&b""[..], "empty", "again"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS", "git lfs pull"),
        (b"{\n \"metadata\": {}, \"weight_map\": {}}", "sharded", "merge"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0", "HDF5", "get_weights"),
        (b"GGUF\x03\0\0\0\x01\0\0\0", "GGUF", "safetensors"),
        (b"\n<!DOCTYPE html><title>Sign in", "HTML", "raw file"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\x03", "gzip", "unpack"),
        (b"0.25,0.5,0.75\n", "neither", "numpy.savez"),
    ] {
        assert_refused(parse(Bytes::from_static(bytes)), &[cause, remedy]);
    }
}

#[test]
fn every_truncation_is_called_one() {
    for bytes in ["torch.safetensors", "layouts.npz"].map(content) {
        for length in 1..bytes.len() {
            assert_refused(parse(bytes.slice(..length)), &["truncated", "again"]);
        }
    }
}

#[test]
fn refuses_safetensors_headers_that_do_not_match_the_data() {
    let entry = |name: &str, shape: &str, start: u64, end: u64| {
        format!(r#""{name}":{{"dtype":"U8","shape":[{shape}],"data_offsets":[{start},{end}]}}"#)
    };
    let first = entry("a", "2", 0, 2);
    for (second, phrase) in [
        (entry("a", "2", 2, 4), "\"a\": the name occurs twice"),
        (entry("b", "3", 1, 4), "invalid offset for tensor `b`"),
        (entry("b", "1", 2, 3), "bytes follow"),
        (entry("b", "2", 4, 2), "\"b\": it is damaged"),
        (entry("b", "4294967296,4294967296", 2, 4), "\"b\": it is damaged"),
        (entry("b", "2", 2, u64::MAX), "\"b\": it is truncated"),
        (r#""__metadata__":{"epoch":1}"#.to_owned(), "map of strings"),
    ] {
        assert_refused(parse(safetensors_file(&format!("{{{first},{second}}}"), 4)), &[phrase]);
    }
}

#[test]
fn refuses_npy_headers_that_do_not_match_the_data() {
    for shape in ["3,", "-1,", "1000000000000,", "4294967296, 4294967296", &"1,".repeat(65)] {
        let file = npz_file(&["w.npy"], &npy_file("<f4", shape, 4));
        assert_refused(parse(file), &["\"w\": it is damaged"]);
    }
    let endless_header = npz_file(&["w.npy"], b"\x93NUMPY\x02\0\xff\xff\xff\xff{");
    assert_refused(parse(endless_header), &["\"w\": it is damaged"]);
    let twice = npz_file(&["w.npy", "w"], &npy_file("<f4", "", 4));
    assert_refused(parse(twice), &["\"w\": the name occurs twice"]);
}

#[test]
fn bytes_after_an_arrays_data_are_ignored_as_numpy_ignores_them() {
    for (descr, shape, data_bytes) in [("<f4", "3,", 12), (">i2", "2, 3", 12), ("<f8", "0,", 0)] {
        let array = npy_file(descr, shape, data_bytes);
        let exact = parse(npz_file(&["w.npy"], &array)).unwrap();
        for extra in [1, 4, 64] {
            let padded = [&array[..], &vec![9; extra]].concat();
            assert_eq!(parse(npz_file(&["w.npy"], &padded)).unwrap(), exact);
        }
    }
}

#[test]
fn no_flipped_bit_changes_an_npz_unnoticed() {
    let bytes = npz_file(&["a.npy", "b.npy"], &npy_file(">i2", "2, 3", 12));
    let original = parse(bytes.clone()).unwrap();
    for bit in 0..bytes.len() * 8 {
        let mut changed = bytes.to_vec();
        changed[bit / 8] ^= 1 << (bit % 8);
        if let Ok(weights) = parse(changed.into()) {
            assert_eq!(weights, original, "bit {bit}");
        }
    }
}

#[test]
fn a_refused_save_names_the_tensor_and_keeps_the_old_file() {
    let folder = tempfile::tempdir().unwrap();
    let plain = Tensor::new(&[1], &[1f32]).unwrap();
    for (file, name, tensor, remedy) in [
        ("m.npz", "half", Tensor::new(&[], &[half::bf16::ONE]).unwrap(), ".safetensors"),
        ("m.npz", "deep", Tensor::new(&[1; 65], &[1u8]).unwrap(), ".safetensors"),
        ("m.npz", "nul\0", plain.clone(), ".safetensors"),
        ("m.npz", &"n".repeat(65_532), plain.clone(), ".safetensors"),
        ("m.npz", "w.npy", plain.clone(), ".safetensors"),
        ("m.safetensors", "__metadata__", plain.clone(), ".npz"),
    ] {
        let path = folder.path().join(file);
        fs::write(&path, "old").unwrap();
        let weights = Weights::from_iter([("w", plain.clone()), (name, tensor)]);
        assert_refused(weights.save(&path), &[file, &format!("{name:?}"), remedy]);
        assert_eq!(fs::read(&path).unwrap(), b"old");
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
}

#[test]
fn refuses_bad_output_paths_before_and_when_saving() {
    let folder = tempfile::tempdir().unwrap();
    for (name, phrase) in [
        ("model.pt", ".safetensors or .npz"),
        ("model.BIN", ".safetensors or .npz"),
        ("absent/model.npz", "create it first"),
        ("absent/", "name a regular file"),
        (".", "name a regular file"),
    ] {
        let path = folder.path().join(name);
        assert_refused(check_output(&path), &[name, phrase]);
        assert_refused(Weights::new().save(&path), &[name, phrase]);
    }
    check_output(folder.path().join("model")).unwrap();
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

fn tensors() -> impl Strategy<Value = Tensor> {
    (prop::sample::select(&DTYPES[..]), vec(0..4usize, 0..4)).prop_flat_map(|(dtype, shape)| {
        vec(any::<u8>(), shape.iter().product::<usize>() * dtype.size())
            .prop_map(move |data| Tensor::from_bytes(dtype, &shape, data).unwrap())
    })
}

fn text() -> impl Strategy<Value = String> {
    vec(any::<char>(), 0..6).prop_map(String::from_iter)
}

fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn safetensors_round_trips_and_is_aligned(
        tensors in vec((text(), tensors()), 0..6),
        metadata in vec((text(), text()), 0..3),
    ) {
        let mut weights = Weights::from_iter(tensors);
        weights.metadata.extend(metadata);
        let file = tempfile::NamedTempFile::new().unwrap();
        weights.save(&file).unwrap();
        prop_assert_eq!(&Weights::load(&file).unwrap(), &weights);

        let bytes = fs::read(&file).unwrap();
        let reference = safetensors::SafeTensors::deserialize(&bytes).unwrap();
        for (name, tensor) in weights.iter() {
            let data = reference.tensor(name).unwrap().data();
            prop_assert_eq!(data, &tensor.bytes()[..]);
            prop_assert_eq!((data.as_ptr().addr() - bytes.as_ptr().addr()) % tensor.dtype().size(), 0);
        }
    }

    #[test]
    fn npz_round_trips(mut tensors in vec((text(), tensors()), 0..6)) {
        tensors.retain(|(name, tensor)| !name.contains('\0') && tensor.dtype() != DType::Bf16);
        let weights = Weights::from_iter(tensors);
        let file = tempfile::NamedTempFile::with_suffix(".npz").unwrap();
        weights.save(&file).unwrap();
        prop_assert!(fs::read(&file).unwrap().starts_with(b"PK"));
        prop_assert_eq!(Weights::load(&file).unwrap(), weights);
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn mutated_files_are_refused_or_keep_their_size(
        file in prop::sample::select(&VALID[..]),
        edits in vec((any::<Index>(), any::<u8>()), 1..4),
    ) {
        let size = |weights: Weights| weights.iter().map(|(_, t)| t.bytes().len()).sum::<usize>();
        let mut bytes = content(file).to_vec();
        for (at, byte) in edits {
            *at.get_mut(&mut bytes) = byte;
        }
        if let Ok(weights) = parse(bytes.into()) {
            prop_assert_eq!(size(weights), size(parse(content(file)).unwrap()));
        }
    }

    /// The checksum keeps a mutated archive from reaching the npy parser, so this one is valid.
    #[test]
    fn mutated_arrays_are_refused_or_stay_within_their_data(at: Index, byte: u8) {
        let mut array = npy_file(">i2", "2, 3", 12);
        *at.get_mut(&mut array) = byte;
        if let Ok(weights) = parse(npz_file(&["w.npy"], &array)) {
            prop_assert!(weights.get("w").unwrap().bytes().len() <= 12);
        }
    }
}
