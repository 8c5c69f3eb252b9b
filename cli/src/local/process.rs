//! One node as a child process.

use std::{
    ffi::OsString,
    fs::File,
    io::{self, BufRead, BufReader},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};

/// Longer than a node gives its requests to finish.
const STOP_WAIT: Duration = Duration::from_secs(20);

/// How to run the `pruw` command: a path, and any arguments that come before the command's own.
#[derive(Clone, Debug)]
pub struct Program {
    path: OsString,
    args: Vec<OsString>,
}

impl Program {
    /// `path`, run with `args` first.
    pub fn new(path: impl Into<OsString>, args: impl IntoIterator<Item = OsString>) -> Self {
        Self { path: path.into(), args: args.into_iter().collect() }
    }

    /// This process's own executable.
    pub fn current() -> Self {
        Self::new(std::env::current_exe().unwrap_or_else(|_| "pruw".into()), [])
    }

    /// A command that runs it.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.args(&self.args);
        command
    }
}

/// A node that is killed when this is dropped. It also stops by itself once its stdin closes.
pub(super) struct NodeProcess(Child);

impl NodeProcess {
    /// With a `log`, the node is out of reach of the terminal and its Ctrl-C.
    pub fn spawn(program: &Program, folder: &Path, log: Option<File>) -> io::Result<Self> {
        let mut command = program.command();
        command
            .args(["serve", "--supervised", "--"])
            .arg(folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        if std::env::var_os("PRUW_LOG").is_none() {
            command.env("PRUW_LOG", "warn");
        }
        if let Some(log) = log {
            command.stderr(log).process_group(0);
        }
        command.spawn().map(Self)
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    /// Waits for the node to say where it listens.
    pub fn url(&mut self) -> Option<String> {
        let mut lines = BufReader::new(self.0.stdout.as_mut()?).lines().map_while(Result::ok);
        lines.find_map(|line| line.strip_prefix("listening on ").map(str::to_owned))
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().ok().flatten()
    }

    pub fn ask_to_stop(&mut self) {
        if self.exit_status().is_none() {
            let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        }
    }

    pub fn wait(mut self) {
        let start = Instant::now();
        while self.exit_status().is_none() && start.elapsed() < STOP_WAIT {
            thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Drop for NodeProcess {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
