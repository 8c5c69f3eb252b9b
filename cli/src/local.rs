//! Clusters of real node processes on this machine, for trying pruw and for tests. One operator
//! holds all their shares, so they keep nothing private from that operator.

mod files;
mod process;

use std::{
    fs::{self, File},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    process::ExitStatus,
};

use anyhow::{Context, ensure};
use pruw_client::Cluster;
use tempfile::TempDir;

pub(crate) use self::files::{CLUSTER_FILE, entry};
use self::{files::node_dir, process::NodeProcess};
pub use self::{
    files::{free_port, init},
    process::Program,
};

/// Tries at a temporary cluster, since another program may take a port that was free.
const TRIES: usize = 3;

/// Running nodes, numbered from 1. They end when this is dropped, or when its process dies.
pub struct LocalCluster {
    /// Before `temporary`, so that the nodes end before their folder is removed.
    processes: Vec<Option<NodeProcess>>,
    urls: Vec<String>,
    program: Program,
    dir: PathBuf,
    /// Whether the nodes share this process's stderr and its Ctrl-C.
    attached: bool,
    temporary: Option<TempDir>,
}

impl LocalCluster {
    /// Starts `nodes` nodes on free ports, in a folder that is removed with them.
    pub fn temporary(nodes: u32, tls: bool, program: Program) -> anyhow::Result<Self> {
        files::check_count(nodes as usize)?;
        let start = || {
            let folder = tempfile::Builder::new()
                .prefix("pruw-")
                .tempdir()
                .context("cannot make a temporary folder")?;
            init(
                folder.path(),
                &(0..nodes).map(|_| free_port()).collect::<anyhow::Result<Vec<_>>>()?,
                tls,
            )?;
            let mut cluster = Self::open(folder.path(), program.clone())?;
            cluster.temporary = Some(folder);
            Ok(cluster)
        };
        (1..TRIES).fold(start(), |started, _| started.or_else(|_: anyhow::Error| start()))
    }

    /// Starts the nodes that [`init`] wrote into `dir`. Each logs to `node.log` in its folder.
    pub fn open(dir: &Path, program: Program) -> anyhow::Result<Self> {
        Self::start_all(dir, program, false)
    }

    /// The same, with the nodes' warnings on this process's stderr.
    pub(crate) fn attach(dir: &Path, program: Program) -> anyhow::Result<Self> {
        Self::start_all(dir, program, true)
    }

    fn start_all(dir: &Path, program: Program, attached: bool) -> anyhow::Result<Self> {
        let count = (1..).take_while(|&node| node_dir(dir, node).is_dir()).count();
        ensure!(
            count > 0,
            "{} holds no node-1: `pruw cluster init` makes a cluster",
            dir.display()
        );
        let (processes, urls) = (Vec::new(), vec![String::new(); count]);
        let mut cluster =
            Self { processes, urls, program, dir: dir.to_owned(), attached, temporary: None };
        cluster.processes = cluster
            .nodes()
            .map(|node| cluster.spawn(node).map(Some))
            .collect::<anyhow::Result<_>>()?;
        cluster.nodes().try_for_each(|node| cluster.wait_ready(node))?;
        Ok(cluster)
    }

    /// The nodes' numbers.
    pub fn nodes(&self) -> RangeInclusive<u32> {
        1..=self.urls.len() as u32
    }

    /// The folder of the cluster.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The folder of one node.
    pub fn node_dir(&self, node: u32) -> PathBuf {
        node_dir(&self.dir, node)
    }

    /// Where a node logs.
    pub fn log_file(&self, node: u32) -> PathBuf {
        self.node_dir(node).join("node.log")
    }

    /// The path of `cluster.toml`.
    pub fn cluster_file(&self) -> PathBuf {
        self.dir.join(CLUSTER_FILE)
    }

    /// What an owner needs to create a model here.
    pub fn cluster(&self) -> pruw_client::Result<Cluster> {
        Cluster::load(self.cluster_file())
    }

    /// The same, with some nodes reached through relays at these URLs.
    pub(crate) fn cluster_through(&self, relays: &[(u32, String)]) -> anyhow::Result<Cluster> {
        let entries = fs::read_to_string(self.cluster_file())?;
        let mut changed = entries.clone();
        for (node, url) in relays {
            changed = changed.replace(&format!("\"{}\"", self.url(*node)), &format!("\"{url}\""));
        }
        // Over the cluster's own file, which keeps the mode that its admin tokens need.
        fs::write(self.cluster_file(), changed)?;
        let cluster = self.cluster();
        fs::write(self.cluster_file(), entries)?;
        Ok(cluster?)
    }

    /// Where a node listens.
    pub fn url(&self, node: u32) -> &str {
        &self.urls[node as usize - 1]
    }

    /// A node's process id, unless it has ended.
    pub fn pid(&self, node: u32) -> Option<u32> {
        self.processes[node as usize - 1].as_ref().map(NodeProcess::pid)
    }

    /// Ends a node with SIGKILL.
    pub fn kill(&mut self, node: u32) {
        self.processes[node as usize - 1] = None;
    }

    /// Kills a node if it runs, starts it, and waits until it listens.
    pub fn restart(&mut self, node: u32) -> anyhow::Result<()> {
        self.launch(node).and_then(|()| self.wait_ready(node))
    }

    /// The same, without waiting.
    pub fn launch(&mut self, node: u32) -> anyhow::Result<()> {
        self.kill(node);
        self.processes[node as usize - 1] = Some(self.spawn(node)?);
        Ok(())
    }

    /// Stops all nodes gracefully.
    pub fn stop(&mut self) {
        self.processes.iter_mut().flatten().for_each(NodeProcess::ask_to_stop);
        self.processes.iter_mut().filter_map(Option::take).for_each(NodeProcess::wait);
    }

    /// The nodes that have ended by themselves since the last call.
    pub fn reap(&mut self) -> Vec<(u32, ExitStatus)> {
        let ended = |(node, slot): (u32, &mut Option<NodeProcess>)| {
            let status = slot.as_mut()?.exit_status()?;
            *slot = None;
            Some((node, status))
        };
        (1..).zip(&mut self.processes).filter_map(ended).collect()
    }

    fn spawn(&self, node: u32) -> anyhow::Result<NodeProcess> {
        let log = (!self.attached)
            .then(|| File::options().create(true).append(true).open(self.log_file(node)));
        let spawned = log
            .transpose()
            .and_then(|log| NodeProcess::spawn(&self.program, &self.node_dir(node), log));
        spawned.with_context(|| format!("cannot start node {node}"))
    }

    fn wait_ready(&mut self, node: u32) -> anyhow::Result<()> {
        let url = self.processes[node as usize - 1].as_mut().and_then(NodeProcess::url);
        self.urls[node as usize - 1] = url.with_context(|| {
            let log = std::fs::read_to_string(self.log_file(node))
                .ok()
                .filter(|_| !self.attached)
                .unwrap_or_default();
            format!(
                "node {node} did not start{}",
                log.lines().last().map(|line| format!(": {line}")).unwrap_or_default()
            )
        })?;
        Ok(())
    }
}
