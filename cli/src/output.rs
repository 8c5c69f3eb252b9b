//! The flags that client commands share, and how they print: results on stdout, the rest on stderr.

use std::{
    fmt::Display,
    io::{self, Write},
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pruw_client::{Key, Options, Progress, Warning};
use serde::Serialize;

/// How a command talks to the nodes and to its caller.
#[derive(Debug, clap::Args)]
pub(crate) struct ClientArgs {
    /// Seconds that a node may be silent
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = parse_seconds)]
    timeout: Duration,
    /// Print one JSON value
    #[arg(long)]
    json: bool,
}

/// The arguments of a command that needs only a key.
#[derive(Debug, clap::Args)]
pub(crate) struct KeyArgs {
    /// The key file
    #[arg(long, value_name = "FILE", env = "PRUW_KEY")]
    key: PathBuf,
    #[command(flatten)]
    pub client: ClientArgs,
}

pub(crate) fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().parse().ok().filter(|seconds| (0.001..=1e7).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds above 0")
}

impl KeyArgs {
    /// Loads the key, and hands it to a role's constructor.
    pub fn open<T>(
        &self,
        role: impl FnOnce(&Key, Options) -> pruw_client::Result<T>,
    ) -> anyhow::Result<T> {
        Ok(role(&Key::load(&self.key)?, self.client.options())?)
    }
}

impl ClientArgs {
    pub fn options(&self) -> Options {
        let mut options = with_progress();
        options.timeout = self.timeout;
        options.patience = self.timeout / 2;
        options
    }

    pub fn print(&self, value: &impl Serialize, text: impl Display) -> anyhow::Result<()> {
        print(self.json, value, text)
    }
}

/// Prints a command's result: `value` for `--json`, and `text` otherwise.
pub(crate) fn print(json: bool, value: &impl Serialize, text: impl Display) -> anyhow::Result<()> {
    let text = if json { serde_json::to_string_pretty(value)? } else { text.to_string() };
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Writes a line to stderr, if that is still open.
pub(crate) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub(crate) fn warn(warnings: &[Warning]) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
}

/// Default options, with a bar on the terminal for each task of more than one step.
pub(crate) fn with_progress() -> Options {
    let shown = Mutex::new(None::<ProgressBar>);
    let show = move |Progress { task, done, total, .. }| {
        let Ok(mut shown) = shown.lock() else { return };
        shown.take_if(|bar| done >= total || bar.message() != task);
        if total > 1 && done < total {
            let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}")
                .expect("a valid template");
            let bar = || {
                ProgressBar::new(total)
                    .with_style(style)
                    .with_message(task)
                    .with_finish(ProgressFinish::AndClear)
            };
            shown.get_or_insert_with(bar).set_position(done);
        }
    };
    let mut options = Options::default();
    options.progress = Some(Arc::new(show));
    options
}

/// The user stopped the command.
#[derive(Debug)]
pub(crate) struct Interrupted;

impl Display for Interrupted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// Runs `work`, and drops it at Ctrl-C or SIGTERM, so that its destructors clean up.
pub(crate) async fn until_interrupted(
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let signal = pruw_http::shutdown_signal()?;
    tokio::select! {
        biased;
        () = signal => Err(Interrupted.into()),
        result = work => result,
    }
}
