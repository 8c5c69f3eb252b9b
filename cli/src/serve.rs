//! `pruw serve`, and what any long-running command needs of its process.

mod first_start;

use std::{io, net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::Context;
use pruw_core::ids::Digest;
use pruw_server::{Overrides, Server};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    output,
    service::{Hangups, LogArgs, TlsArgs},
};

/// Threads for field and disk work. Updates that wait on them together share one sync.
const BLOCKING_THREADS: usize = 64;
const OPEN_FILES: u64 = 1 << 16;

#[derive(Debug, clap::Args)]
pub(crate) struct ServeArgs {
    /// The node's folder, which holds node.toml
    folder: PathBuf,
    /// If the folder is empty, set up a node that others reach at this URL, and write entry.toml
    #[arg(long, value_name = "URL", env = "PRUW_INIT_URL")]
    init_url: Option<String>,
    /// The address to listen on, in place of that in node.toml
    #[arg(long, value_name = "ADDR", env = "PRUW_LISTEN")]
    listen: Option<SocketAddr>,
    /// The SHA-256 of the admin token, in place of that in node.toml
    #[arg(long, value_name = "HASH", env = "PRUW_ADMIN_TOKEN_SHA256", hide_env_values = true)]
    admin_token_sha256: Option<String>,
    /// Limits in place of those in node.toml, such as kept_rounds=10,max_model_mib=8192
    #[arg(long, value_name = "NAME=N", env = "PRUW_LIMITS")]
    #[arg(value_delimiter = ',', value_parser = parse_limit)]
    limits: Vec<(String, u32)>,
    #[command(flatten)]
    tls: TlsArgs,
    #[command(flatten)]
    log: LogArgs,
    /// Stop when stdin closes, so that a node never outlives the process that started it
    #[arg(long, hide = true)]
    supervised: bool,
}

/// Not left to clap, whose error would quote a token that was given in place of its hash.
fn parse_hash(text: &str) -> anyhow::Result<Digest> {
    // A secret that was made from a file ends in a newline.
    let hash = text.trim().parse().ok();
    hash.context("--admin-token-sha256 takes the 64 hexadecimal digits that sha256sum prints")
}

fn parse_limit(text: &str) -> Result<(String, u32), &'static str> {
    let malformed = "give a limit's name and a whole number, such as kept_rounds=10";
    let (name, value) = text.split_once('=').ok_or(malformed)?;
    Ok((name.trim().to_owned(), value.trim().parse().or(Err(malformed))?))
}

impl ServeArgs {
    fn overrides(&self) -> anyhow::Result<Overrides> {
        // The nodes of a local cluster inherit one environment, which was not meant for them.
        if self.supervised {
            return Ok(Overrides::default());
        }
        Ok(Overrides {
            listen: self.listen,
            admin_token_sha256: self.admin_token_sha256.as_deref().map(parse_hash).transpose()?,
            plain_http: self.tls.plain_http,
            tls: self.tls.files()?,
            limits: self.limits.clone(),
        })
    }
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
    let hangups = Hangups::catch()?;
    let overrides = args.overrides()?;
    if let Some(url) = &args.init_url {
        first_start::set_up(&args.folder, url, &overrides)?;
    }
    let server = Server::open_with(&args.folder, overrides)?;
    let reloader = server.reloader();
    hangups.reload_with(move || reloader.reload());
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
