//! The SDK's crates keep calls that only Unix has behind `cfg`. This reads their source, which is
//! quick enough for every run; `tests/run targets` asks the compiler.

use std::{
    fs,
    path::{Path, PathBuf},
};

const UNIX_ONLY: [&str; 6] =
    ["os::unix", "os::linux", "os::fd", "signal::unix", "rustix", "libc::"];

fn sources(path: &Path) -> Vec<PathBuf> {
    if !path.is_dir() {
        return vec![path.to_owned()];
    }
    fs::read_dir(path).unwrap().flat_map(|entry| sources(&entry.unwrap().path())).collect()
}

/// The lines that need Unix, and do not stand right under a `cfg` that says so.
fn unguarded(source: &str) -> Vec<&str> {
    let lines: Vec<&str> = [""].into_iter().chain(source.lines().map(str::trim)).collect();
    let needs_unix =
        |line: &str| !line.starts_with("//") && UNIX_ONLY.iter().any(|name| line.contains(name));
    let guards = |line: &str| line == "#[cfg(unix)]" || line.starts_with("#[cfg(target_os");
    let pairs = lines.windows(2).filter(|pair| needs_unix(pair[1]) && !guards(pair[0]));
    pairs.map(|pair| pair[1]).collect()
}

#[test]
fn the_sdk_needs_unix_only_behind_cfg() {
    let sample = "use rustix::time;\n#[cfg(unix)]\nuse std::os::unix::fs;\n// not os::unix";
    assert_eq!(unguarded(sample), ["use rustix::time;"]);
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    for folder in ["client/src", "core/src", "migrations/src"] {
        for file in sources(&root.join(folder)) {
            let source = fs::read_to_string(&file).unwrap();
            assert_eq!(unguarded(&source), [""; 0], "in {}", file.display());
        }
    }
}
