//! `pruw conduct`.

use std::{net::SocketAddr, time::Duration};

use pruw_conductor::{Schedule, Server, service_token};
use pruw_http::ListenOptions;
use serde_json::json;

use crate::{
    output::{KeyArgs, parse_seconds},
    service::{Hangups, LogArgs, TlsArgs},
};

#[derive(Debug, clap::Args)]
pub(crate) struct ConductArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The address to listen on; port 0 takes a free one
    #[arg(long, value_name = "ADDR", env = "PRUW_LISTEN", default_value = "127.0.0.1:7399")]
    listen: SocketAddr,
    /// Print the token that callers must show, and exit
    #[arg(long)]
    print_token: bool,
    /// Close each round once it has this many updates
    #[arg(long, value_name = "N", env = "PRUW_CLOSE_AFTER_UPDATES")]
    close_after_updates: Option<u32>,
    /// Close each round this long after its first update, if it has the model's minimum
    #[arg(long, value_name = "SECONDS", env = "PRUW_CLOSE_AFTER_SECONDS", value_parser = parse_seconds)]
    close_after_seconds: Option<Duration>,
    #[command(flatten)]
    tls: TlsArgs,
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
    listen.allow_plain_http = args.tls.plain_http;
    listen.tls = args.tls.files()?;
    let mut schedule = Schedule::default();
    schedule.updates = args.close_after_updates;
    schedule.deadline = args.close_after_seconds;

    let stop = pruw_http::shutdown_signal()?;
    let hangups = Hangups::catch()?;
    let server = Server::open(&key, options, &listen, schedule)?;
    server.check_schedule().await?;
    let url = server.url();
    let reloader = server.reloader();
    hangups.reload_with(move || reloader.reload(&listen));
    args.key.client.print(&json!({ "url": url }), format_args!("listening on {url}"))?;
    tracing::info!("the status page is at {url}/ and the API at {url}/docs/");
    server.serve(stop).await;
    tracing::info!("stopped");
    Ok(())
}
