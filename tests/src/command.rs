//! Running the real `pruw` command.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
};

use pruw::local::Program;

/// The binary that was built with these tests, or the one that `PRUW_BINARY` names.
pub fn program() -> Program {
    let beside = || std::env::current_exe().unwrap().parent().unwrap().with_file_name("pruw");
    let path = std::env::var_os("PRUW_BINARY").map_or_else(beside, PathBuf::from);
    assert!(path.exists(), "{} is missing: test with --workspace, or build first", path.display());
    Program::new(path, [])
}

/// A finished command.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok().stdout).unwrap()
    }

    /// Asserts a clean failure whose message has all of `words`.
    #[track_caller]
    pub fn fails(self, words: &[&str]) -> Self {
        assert!(matches!(self.code, Some(1 | 2)), "{self:?}");
        assert!(
            words.iter().all(|word| self.stderr.contains(word)),
            "{words:?} in {}",
            self.stderr
        );
        self
    }
}

/// Runs `pruw` in `folder`, with a command line that is split at spaces.
pub fn pruw_in(folder: &Path, line: &str) -> Ran {
    pruw(folder, line.split_whitespace())
}

pub fn pruw(folder: &Path, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Ran {
    let output = program().command().current_dir(folder).args(args).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}
