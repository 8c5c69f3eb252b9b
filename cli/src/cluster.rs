//! `pruw cluster` and `pruw node`: setting nodes up, and backing one up.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::ensure;
use pruw_server::InitOptions;

use crate::{
    local::{self, LocalCluster, Program},
    output::{note, print},
};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum ClusterCommand {
    /// Write DIR/node-1 .. DIR/node-N and DIR/cluster.toml
    Init {
        /// The folder to write into
        dir: PathBuf,
        /// How many nodes
        #[arg(long, value_name = "N")]
        nodes: u32,
        /// The first node's port; node n listens on P+n-1
        #[arg(long, value_name = "P", default_value_t = 7400)]
        base_port: u16,
        /// Serve TLS, with self-signed certificates that cluster.toml pins
        #[arg(long)]
        tls: bool,
    },
    /// Run all the nodes in DIR, until interrupted
    Up {
        /// The folder that `cluster init` wrote
        dir: PathBuf,
    },
}

#[derive(Debug, clap::Subcommand)]
pub(crate) enum NodeCommand {
    /// Write a node's folder, and print its entry for the owner's cluster.toml
    Init {
        /// The folder to write
        dir: PathBuf,
        /// The address to listen on, such as 0.0.0.0:7400
        #[arg(long, value_name = "ADDR")]
        listen: SocketAddr,
        /// The host name or address at which others reach this node (default: that of --listen)
        #[arg(long, value_name = "HOST")]
        host: Option<String>,
        /// Serve plain HTTP, also off loopback. Only for links that something else encrypts
        #[arg(long)]
        plain_http: bool,
    },
    /// Copy a node's folder in a consistent state, whether or not the node is running
    Backup {
        /// The node's folder
        dir: PathBuf,
        /// The folder to make
        #[arg(long, value_name = "COPY")]
        out: PathBuf,
    },
}

pub(crate) async fn run(command: ClusterCommand, program: Program) -> anyhow::Result<()> {
    match command {
        ClusterCommand::Init { dir, nodes, base_port, tls } => {
            let last = u32::from(base_port).saturating_add(nodes).saturating_sub(1);
            ensure!(
                base_port > 0 && last <= u16::MAX.into(),
                "the ports {base_port} to {last} are not all between 1 and 65535"
            );
            local::init(
                &dir,
                &(base_port..=last as u16).take(nodes as usize).collect::<Vec<_>>(),
                tls,
            )?;
            note(
                "These nodes share one machine and one operator, so they keep nothing private from you.",
            );
            print(
                false,
                &(),
                format_args!("wrote {nodes} nodes and {}", dir.join(local::CLUSTER_FILE).display()),
            )
        }
        ClusterCommand::Up { dir } => up(dir, program).await,
    }
}

async fn up(dir: PathBuf, program: Program) -> anyhow::Result<()> {
    let mut stop = std::pin::pin!(pruw_http::shutdown_signal()?);
    let mut cluster = LocalCluster::attach(&dir, program)?;
    for node in cluster.nodes() {
        print(
            false,
            &(),
            format_args!(
                "node {node}: {} (pid {})",
                cluster.url(node),
                cluster.pid(node).unwrap_or(0)
            ),
        )?;
    }
    note("All nodes are up. Ctrl-C stops them.");
    while tokio::time::timeout(Duration::from_millis(200), &mut stop).await.is_err() {
        for (node, status) in cluster.reap() {
            note(format_args!(
                "node {node} has stopped ({status}); `pruw serve {}` starts it again",
                cluster.node_dir(node).display()
            ));
        }
        ensure!(cluster.nodes().any(|node| cluster.pid(node).is_some()), "every node has stopped");
    }
    cluster.stop();
    Ok(())
}

pub(crate) fn node(command: NodeCommand) -> anyhow::Result<()> {
    match command {
        NodeCommand::Init { dir, listen, host, plain_http } => {
            init_node(&dir, listen, host, plain_http)
        }
        NodeCommand::Backup { dir, out } => {
            pruw_server::back_up(&dir, &out)?;
            note(format!(
                "Copied the node to {}. It holds the node's shares: keep it as safe as the node.",
                out.display()
            ));
            Ok(())
        }
    }
}

fn init_node(
    dir: &Path,
    listen: SocketAddr,
    host: Option<String>,
    plain_http: bool,
) -> anyhow::Result<()> {
    ensure!(listen.port() != 0, "--listen needs a fixed port, since every key will hold it");
    ensure!(
        host.is_some() || !listen.ip().is_unspecified(),
        "give --host: the name or address at which others reach this node"
    );
    let host = host.unwrap_or_else(|| listen.ip().to_string());
    let plain = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
    let is_v6 = host.parse::<std::net::Ipv6Addr>().is_ok();
    ensure!(
        is_v6 || !host.is_empty() && host.chars().all(plain),
        "--host takes a bare name or address, with no scheme or port"
    );
    let mut options = InitOptions::new(listen);
    options.tls_host = (!plain_http).then(|| host.clone());
    options.allow_plain_http = plain_http && !listen.ip().to_canonical().is_loopback();
    let contact = pruw_server::init(dir, &options)?;
    let scheme = if plain_http { "http" } else { "https" };
    let host = if is_v6 { format!("[{host}]") } else { host };
    note(
        "Send this to the model's owner, and to no one else. The node keeps only a hash of the token.",
    );
    print(
        false,
        &(),
        local::entry(&format!("{scheme}://{host}:{}", listen.port()), &contact).trim_end(),
    )
}
