//! `pruw conduct`.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use pruw_conductor::{Schedule, Server, service_token};
use pruw_http::{ListenOptions, TlsFiles};
use serde_json::json;

use crate::{
    output::{KeyArgs, parse_seconds},
    serve::LogArgs,
};

#[derive(Debug, clap::Args)]
pub(crate) struct ConductArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The address to listen on; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7399")]
    listen: SocketAddr,
    /// Print the token that callers must show, and exit
    #[arg(long)]
    print_token: bool,
    /// Close each round once it has this many updates
    #[arg(long, value_name = "N")]
    close_after_updates: Option<u32>,
    /// Close each round this long after its first update, if it has the model's minimum
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    close_after_seconds: Option<Duration>,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_private_key")]
    tls_certificate: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_private_key: Option<PathBuf>,
    /// Serve plain HTTP, also off loopback. Only for links that something else encrypts
    #[arg(long, conflicts_with = "tls_certificate")]
    plain_http: bool,
    #[command(flatten)]
    log: LogArgs,
}

pub(crate) async fn run(args: ConductArgs) -> anyhow::Result<()> {
    let (key, options) = args.key.open(|key, options| Ok((key.clone(), options)))?;
    if args.print_token {
        let token = service_token(&key)?.expose();
        return args.key.client.print(&json!({ "token": token }), token);
    }
    args.log.install();
    let mut listen = ListenOptions::new(args.listen);
    listen.allow_plain_http = args.plain_http;
    listen.tls = (args.tls_certificate.zip(args.tls_private_key))
        .map(|(certificate, private_key)| TlsFiles { certificate, private_key });
    let mut schedule = Schedule::default();
    schedule.updates = args.close_after_updates;
    schedule.deadline = args.close_after_seconds;

    let stop = pruw_http::shutdown_signal()?;
    let server = Server::open(&key, options, &listen, schedule)?;
    let url = server.url();
    args.key.client.print(&json!({ "url": url }), format_args!("listening on {url}"))?;
    tracing::info!("the status page is at {url}/ and the API at {url}/docs/");
    server.serve(stop).await;
    tracing::info!("stopped");
    Ok(())
}
