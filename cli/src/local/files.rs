//! Writing the folders of a local cluster.

use std::{
    fs::{self, File},
    io::Write,
    net::{Ipv4Addr, TcpListener},
    ops::Range,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use anyhow::{Context, ensure};
use pruw_core::{params::MAX_NODES, text::quoted};
use pruw_server::{Contact, InitOptions};

pub(crate) const CLUSTER_FILE: &str = "cluster.toml";
/// Below the ports that systems give to outgoing connections, so a node that restarts finds its
/// own still free.
const PORTS: Range<u16> = 20_000..32_000;

pub(super) fn node_dir(dir: &Path, node: u32) -> PathBuf {
    dir.join(format!("node-{node}"))
}

/// A loopback port that is free now, and that this process has not been given lately.
pub fn free_port() -> anyhow::Result<u16> {
    static NEXT: LazyLock<AtomicUsize> =
        LazyLock::new(|| rand::random_range(0..PORTS.len()).into());
    let mut ports = PORTS.map(|_| PORTS.start + (NEXT.fetch_add(1, Relaxed) % PORTS.len()) as u16);
    ports
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .context("no loopback port is free")
}

/// A node's entry in a cluster file.
pub(crate) fn entry(url: &str, contact: &Contact) -> String {
    let certificate =
        contact.certificate.as_ref().map(|pem| format!("certificate = \"\"\"\n{pem}\"\"\"\n"));
    let url = quoted(url);
    let token = quoted(contact.admin_token.expose());
    format!("[[node]]\nurl = {url}\nadmin_token = {token}\n{}", certificate.unwrap_or_default())
}

pub(super) fn check_count(nodes: usize) -> anyhow::Result<()> {
    ensure!(
        (2..=MAX_NODES as usize).contains(&nodes),
        "too {} nodes: a cluster has 2 to {MAX_NODES}",
        if nodes < 2 { "few" } else { "many" }
    );
    Ok(())
}

/// Writes a node for each loopback port into `dir`, and `cluster.toml` with their admin tokens.
pub fn init(dir: &Path, ports: &[u16], tls: bool) -> anyhow::Result<()> {
    check_count(ports.len())?;
    let path = dir.join(CLUSTER_FILE);
    let taken = (1..=ports.len() as u32)
        .map(|node| node_dir(dir, node))
        .chain([path.clone()])
        .find(|path| path.exists());
    ensure!(
        taken.is_none(),
        "{} already exists: choose another folder",
        taken.unwrap_or_default().display()
    );
    fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    let mut entries = Vec::new();
    for (node, &port) in (1..).zip(ports) {
        let mut options = InitOptions::new((Ipv4Addr::LOCALHOST, port).into());
        options.tls_host = tls.then(|| Ipv4Addr::LOCALHOST.to_string());
        let contact = pruw_server::init(&node_dir(dir, node), &options)?;
        entries.push(entry(
            &format!("{}://{}", if tls { "https" } else { "http" }, options.listen),
            &contact,
        ));
    }
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        file.write_all(entries.join("\n").as_bytes())?;
        file.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
