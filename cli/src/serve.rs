//! `pruw serve`, and what any long-running command needs of its process.

use std::{io, path::PathBuf, time::Duration};

use pruw_server::Server;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use crate::output;

/// Threads for field and disk work. Updates that wait on them together share one sync.
const BLOCKING_THREADS: usize = 64;
const OPEN_FILES: u64 = 1 << 16;

/// How a service logs, to stderr.
#[derive(Debug, clap::Args)]
pub(crate) struct LogArgs {
    /// The least level to log: error, warn, info (with a line for each request) or off
    #[arg(long, value_name = "LEVEL", env = "PRUW_LOG", default_value = "info")]
    log_level: LevelFilter,
    /// Log one JSON object a line
    #[arg(long)]
    log_json: bool,
}

impl LogArgs {
    pub fn install(&self) {
        // Below `info`, libraries could log headers and bodies.
        let level = self.log_level.min(LevelFilter::INFO);
        let builder = tracing_subscriber::fmt()
            .with_max_level(level)
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let _ = if self.log_json {
            builder.json().flatten_event(true).with_span_list(false).try_init()
        } else {
            builder.try_init()
        };
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct ServeArgs {
    /// The node's folder, which holds node.toml
    folder: PathBuf,
    #[command(flatten)]
    log: LogArgs,
    /// Stop when stdin closes, so that a node never outlives the process that started it
    #[arg(long, hide = true)]
    supervised: bool,
}

pub(crate) async fn run(args: ServeArgs) -> anyhow::Result<()> {
    args.log.install();
    // A panic's message could quote stored bytes, so only its place is logged.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!(at = panic.location().map(tracing::field::display), "panicked")
    }));
    // With a handler, a write past the file size limit fails instead of killing the node.
    let _file_size = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    let stop = pruw_http::shutdown_signal()?;
    let server = Server::open(&args.folder)?;
    output::print(false, &(), format_args!("listening on {}", server.url()))?;
    let (orphaned, orphan) = tokio::sync::oneshot::channel();
    if args.supervised {
        std::thread::spawn(|| orphaned.send(io::copy(&mut io::stdin(), &mut io::sink())));
    }
    let shutdown = async {
        tokio::select! {
            () = stop => {}
            _ = orphan => {}
        }
    };
    server.serve(shutdown).await;
    tracing::info!("stopped");
    Ok(())
}

/// A thousand trainers need more sockets than most shells allow by default.
pub(crate) fn raise_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(OPEN_FILES, |maximum| maximum.min(OPEN_FILES));
    if current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
}

pub(crate) fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(BLOCKING_THREADS)
        .enable_all()
        .build()?;
    let result = runtime.block_on(work);
    // Whatever is still running was not acknowledged, and is safe to cut short.
    runtime.shutdown_timeout(Duration::from_secs(5));
    result
}
