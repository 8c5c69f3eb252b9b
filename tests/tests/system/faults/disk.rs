//! Processes on a disk that kills them or fails at a chosen call.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use pruw::local::{LocalCluster, Program};
use pruw_tests::{Lab, program};
use rustix::io::Errno;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    Full,
    Broken,
    /// An I/O error in one call only.
    Glitch,
    /// Calls return only once the fault is cleared.
    Hang,
}

/// Compiles a C file in this folder, and returns the path of the result.
pub fn compile(source: &str, flags: &[&str]) -> String {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/faults").join(source);
    let name = source.file_stem().unwrap().display();
    let built = format!("{}/{name}", env!("CARGO_TARGET_TMPDIR"));
    // Another test process may be running it, so it is replaced and not rewritten.
    let new = format!("{built}.{}", std::process::id());
    let status = Command::new("cc").args(["-o", &new]).arg(&source).args(flags).status();
    assert!(status.unwrap().success());
    fs::rename(new, &built).unwrap();
    built
}

/// `pruw` on the disk of faulty_disk.c.
pub fn on_faulty_disk() -> Program {
    static PRELOAD: LazyLock<String> = LazyLock::new(|| {
        format!("LD_PRELOAD={}", compile("faulty_disk.c", &["-shared", "-fPIC", "-ldl"]))
    });
    Program::new("env", [PRELOAD.as_str().into(), program().command().get_program().into()])
}

pub fn faulty_lab(nodes: u32) -> Lab {
    Lab::around(LocalCluster::temporary(nodes, false, on_faulty_disk()).unwrap())
}

/// A fault that strikes the process whose last argument is `target`, from a certain call on.
pub struct Armed {
    control: PathBuf,
    pub fault: Fault,
    pub spared: u8,
}

impl Armed {
    pub fn new(target: &Path, fault: Fault, spared: u8) -> Self {
        let errno = match fault {
            Fault::Kill => 0,
            Fault::Full => Errno::NOSPC.raw_os_error(),
            Fault::Broken => Errno::IO.raw_os_error(),
            Fault::Glitch => Errno::IO.raw_os_error() | 0x80,
            Fault::Hang => 0x7f,
        };
        let control = target.with_added_extension("fault");
        fs::write(&control, [errno as u8, spared]).unwrap();
        Self { control, fault, spared }
    }

    /// Ends the fault, and returns whether it struck.
    pub fn clear(&self) -> bool {
        let used = self.control.with_extension("used");
        fs::rename(&self.control, &used).unwrap();
        fs::metadata(used).unwrap().len() - 2 > self.spared.into()
    }
}
