//! What `serve` and `conduct` share: their logs, their TLS flags and SIGHUP.

use std::{fmt::Display, io, path::PathBuf};

use clap::builder::BoolishValueParser;
use pruw_http::TlsFiles;
use pruw_server::AUDIT_TARGET;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// How a service logs, to stderr.
#[derive(Debug, clap::Args)]
pub(crate) struct LogArgs {
    /// The least level to log: error, warn, info (with a line for each request) or off
    #[arg(long, value_name = "LEVEL", env = "PRUW_LOG", default_value = "info")]
    log_level: LevelFilter,
    /// Log one JSON object a line
    #[arg(long, env = "PRUW_LOG_JSON", value_parser = BoolishValueParser::new())]
    log_json: bool,
}

impl LogArgs {
    pub fn install(&self) {
        // Below `info`, libraries could log headers and bodies.
        let builder = tracing_subscriber::fmt()
            .with_max_level(LevelFilter::INFO)
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        if self.log_json {
            self.filter_into(builder.json().flatten_event(true).with_span_list(false).finish());
        } else {
            self.filter_into(builder.finish());
        }
    }

    fn filter_into(&self, subscriber: impl Subscriber + Send + Sync) {
        let mut filter = Targets::new().with_default(self.log_level);
        // Whoever turns off the line for each request still wants the audit trail.
        if self.log_level != LevelFilter::OFF {
            filter = filter.with_target(AUDIT_TARGET, LevelFilter::INFO);
        }
        let _ = subscriber.with(filter).try_init();
    }
}

/// How a service encrypts its connections.
#[derive(Debug, clap::Args)]
pub(crate) struct TlsArgs {
    /// Serve TLS with this PEM certificate chain, which SIGHUP reads again
    #[arg(long, value_name = "FILE", env = "PRUW_TLS_CERTIFICATE", requires = "tls_private_key")]
    tls_certificate: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", env = "PRUW_TLS_PRIVATE_KEY", requires = "tls_certificate")]
    tls_private_key: Option<PathBuf>,
    /// Serve plain HTTP, also off loopback. Only for links that something else encrypts
    #[arg(long, env = "PRUW_PLAIN_HTTP", value_parser = BoolishValueParser::new())]
    pub plain_http: bool,
}

impl TlsArgs {
    pub fn files(&self) -> Result<Option<TlsFiles>, clap::Error> {
        // clap's own `conflicts_with` would also refuse `PRUW_PLAIN_HTTP=false`.
        if self.plain_http && self.tls_certificate.is_some() {
            let text = "--plain-http cannot be used with --tls-certificate\n";
            return Err(clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, text));
        }
        let paths = self.tls_certificate.clone().zip(self.tls_private_key.clone());
        Ok(paths.map(|(certificate, private_key)| TlsFiles { certificate, private_key }))
    }
}

/// The SIGHUPs since this was made. From then on that signal no longer ends the process.
pub(crate) struct Hangups(Signal);

impl Hangups {
    pub fn catch() -> io::Result<Self> {
        signal(SignalKind::hangup()).map(Self)
    }

    /// Calls `reload` at each, in the background, and logs how it went.
    pub fn reload_with<E: Display>(mut self, reload: impl Fn() -> Result<(), E> + Send + 'static) {
        tokio::spawn(async move {
            while self.0.recv().await.is_some() {
                match reload() {
                    Ok(()) => tracing::info!("reloaded"),
                    Err(error) => tracing::error!(%error, "cannot reload, so nothing has changed"),
                }
            }
        });
    }
}
