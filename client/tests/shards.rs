//! Checkpoints in folders and in shards, laid out as Hugging Face publishes them.

use std::{fs, io::ErrorKind, path::Path};

use pruw_client::{Tensor, Weights};
use tempfile::TempDir;

const INDEX: &str = "model.safetensors.index.json";
const FIRST: &str = "model-00001-of-00002.safetensors";
const SECOND: &str = "model-00002-of-00002.safetensors";

/// Each tensor holds its name's first byte.
fn weights(names: &[&str]) -> Weights {
    let tensor = |name: &str| Tensor::new(&[1], &name.as_bytes()[..1]).unwrap();
    let mut weights: Weights = names.iter().map(|&name| (name, tensor(name))).collect();
    weights.metadata.insert("format".into(), "pt".into());
    weights
}

fn write_index(folder: &Path, homes: &[(&str, &str)]) {
    let entries: Vec<_> = homes.iter().map(|(name, file)| format!("{name:?}: {file:?}")).collect();
    let map = entries.join(", ");
    // Long enough to hide the map from a look at the first bytes.
    let note = "x".repeat(5000);
    let text = format!(r#"{{ "metadata": {{"note": "{note}"}}, "weight_map": {{{map}}}}}"#);
    fs::write(folder.join(INDEX), text).unwrap();
}

fn sharded() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    weights(&["a", "c"]).save(folder.path().join(FIRST)).unwrap();
    weights(&["b"]).save(folder.path().join(SECOND)).unwrap();
    write_index(folder.path(), &[("c", FIRST), ("b", SECOND), ("a", FIRST)]);
    fs::write(folder.path().join("config.json"), "{}").unwrap();
    folder
}

#[track_caller]
fn assert_refused(path: &Path, phrases: &[&str]) {
    let message = Weights::load(path).unwrap_err().to_string();
    for phrase in phrases {
        assert!(message.contains(phrase), "{phrase:?} is not in: {message}");
    }
}

#[test]
fn the_folder_and_the_index_give_every_tensor_in_the_order_of_the_index() {
    let folder = sharded();
    weights(&["other"]).save(folder.path().join("consolidated.safetensors")).unwrap();
    for path in [folder.path().to_owned(), folder.path().join(INDEX)] {
        assert_eq!(Weights::load(path).unwrap(), weights(&["c", "b", "a"]));
    }
}

#[cfg(unix)]
#[test]
fn a_folder_of_links_is_read_as_the_hubs_cache_lays_it_out() {
    let blobs = sharded();
    let snapshot = tempfile::tempdir().unwrap();
    for (number, name) in [INDEX, FIRST, SECOND].into_iter().enumerate() {
        let blob = blobs.path().join(number.to_string());
        fs::rename(blobs.path().join(name), &blob).unwrap();
        std::os::unix::fs::symlink(blob, snapshot.path().join(name)).unwrap();
    }
    assert_eq!(Weights::load(snapshot.path().join(INDEX)).unwrap(), weights(&["c", "b", "a"]));
}

#[test]
fn a_folder_stands_for_its_one_checkpoint_and_is_never_guessed_at() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path();
    assert_refused(path, &["no .safetensors or .npz file"]);
    fs::write(path.join("pytorch_model.bin"), b"\x80\x02}q\0(X\x01\0\0\0w").unwrap();
    assert_refused(path, &["pytorch_model.bin", "a pickle"]);
    weights(&["adapter"]).save(path.join("adapter_model.safetensors")).unwrap();
    fs::write(path.join("._adapter_model.safetensors"), "attributes").unwrap();
    assert_eq!(Weights::load(path).unwrap(), weights(&["adapter"]));
    weights(&["half"]).save(path.join("model.fp16.safetensors")).unwrap();
    assert_refused(path, &["several", "adapter_model.safetensors", "model.fp16.safetensors"]);
    weights(&["whole"]).save(path.join("model.safetensors")).unwrap();
    assert_eq!(Weights::load(path).unwrap(), weights(&["whole"]));
    write_index(path, &[]);
    assert_refused(path, &["several", INDEX]);
}

#[test]
fn a_shard_that_is_missing_or_no_checkpoint_is_named() {
    let folder = sharded();
    let shard = folder.path().join(SECOND);
    let whole = fs::read(&shard).unwrap();
    for (content, cause) in [
        (&whole[..whole.len() - 1], "truncated"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\x80\x02}q\0(X\x01\0\0\0w", "save_pretrained"),
        (&fs::read(folder.path().join(INDEX)).unwrap(), "index of a sharded"),
    ] {
        fs::write(&shard, content).unwrap();
        assert_refused(folder.path(), &[SECOND, cause]);
    }
    fs::remove_file(shard).unwrap();
    assert_refused(folder.path(), &[SECOND, "check the path"]);
    assert_eq!(Weights::load(folder.path()).unwrap_err().io_kind(), Some(ErrorKind::NotFound));
    fs::remove_file(folder.path().join(INDEX)).unwrap();
    assert_refused(folder.path(), &[FIRST, "no index"]);
}

#[test]
fn an_index_must_agree_with_its_shards_and_stay_in_its_folder() {
    let folder = sharded();
    let absolute = folder.path().join(SECOND).to_str().unwrap().to_owned();
    for (homes, phrases) in [
        (&[("a", FIRST), ("c", FIRST), ("d", SECOND)][..], ["\"d\"", "the shard lacks it"]),
        (&[("a", FIRST), ("b", SECOND)], ["\"c\"", "the index does not say so"]),
        (&[("b", SECOND), ("b", SECOND)], ["\"b\"", "occurs twice"]),
        (&[("b", "../model.safetensors")], ["../model", "not in the index's folder"]),
        (&[("b", &absolute)], [SECOND, "not in the index's folder"]),
    ] {
        write_index(folder.path(), homes);
        assert_refused(folder.path(), &phrases);
    }
    fs::write(folder.path().join(INDEX), r#"{"weight_map": {"a": "#).unwrap();
    assert_refused(folder.path(), &[INDEX, "no valid index"]);
}
