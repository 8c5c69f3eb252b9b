//! A temporary cluster to test on.

use std::{
    fs,
    ops::{Deref, DerefMut},
    path::PathBuf,
    sync::Arc,
};

use parking_lot::RwLock;
use pruw::local::LocalCluster;
use pruw_client::{CreateOptions, Owner, Weights};
use rustix::process::{Pid, Signal, kill_process};

use crate::{Exchange, Hook, Model, Ran, Reply, program, proxy, pruw_in};

/// Node processes in a folder of their own, which also holds the test's files.
pub struct Lab {
    cluster: LocalCluster,
    hook: Arc<RwLock<Option<Hook>>>,
}

impl Lab {
    pub fn new(nodes: u32) -> Self {
        Self::around(LocalCluster::temporary(nodes, false, program()).unwrap())
    }

    pub fn around(cluster: LocalCluster) -> Self {
        Self { cluster, hook: Arc::default() }
    }

    /// A cluster whose `cluster.toml`, and so every key, leads through a proxy to each node.
    /// The proxies live as long as the current runtime; use a multi-threaded one with [`Lab::run`].
    pub async fn proxied(nodes: u32) -> Self {
        Self::new(nodes).behind_proxies().await
    }

    /// Puts such proxies in front of this cluster's nodes.
    pub async fn behind_proxies(self) -> Self {
        let lab = self;
        let mut text = fs::read_to_string(lab.cluster_file()).unwrap();
        for node in lab.nodes() {
            let url = proxy::start(node, lab.url(node), lab.hook.clone()).await;
            text = text.replace(&format!("\"{}\"", lab.url(node)), &format!("\"{url}\""));
        }
        fs::write(lab.cluster_file(), text).unwrap();
        lab
    }

    /// From now on `hook` answers every request to a proxy.
    pub fn intercept<F: Future<Output = Reply> + Send + 'static>(
        &self,
        hook: impl Fn(Exchange) -> F + Send + Sync + 'static,
    ) {
        *self.hook.write() = Some(Arc::new(move |exchange| Box::pin(hook(exchange))));
    }

    /// From now on the proxies only forward.
    pub fn stop_intercepting(&self) {
        *self.hook.write() = None;
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// Runs `pruw` in the lab's folder.
    pub fn run(&self, line: &str) -> Ran {
        pruw_in(self.dir(), line)
    }

    pub fn signal(&self, node: u32, signal: Signal) {
        kill_process(Pid::from_raw(self.pid(node).unwrap() as i32).unwrap(), signal).unwrap();
    }

    pub fn restart_all(&mut self) {
        self.nodes().for_each(|node| self.restart(node).unwrap());
    }

    /// Sets one of the `[limits]` of every node, and restarts them.
    pub fn set_limit(&mut self, name: &str, value: u32) {
        self.nodes().for_each(|node| self.set_limit_at(node, name, value));
    }

    pub fn set_limit_at(&mut self, node: u32, name: &str, value: u32) {
        let path = self.node_dir(node).join("node.toml");
        // That is the file's last table.
        let config = fs::read_to_string(&path).unwrap();
        fs::write(path, format!("{config}{name} = {value}\n")).unwrap();
        self.restart(node).unwrap();
    }

    /// Creates a model, with its keys in the folder `name`.
    pub async fn create(&self, name: &str, weights: &Weights, options: CreateOptions) -> Model {
        let created =
            Owner::create(&self.cluster().unwrap(), name, weights, self.path(name), options).await;
        let mut model = Model::new(created.unwrap().owner, weights);
        model.enroll().await;
        model
    }
}

impl Deref for Lab {
    type Target = LocalCluster;

    fn deref(&self) -> &LocalCluster {
        &self.cluster
    }
}

impl DerefMut for Lab {
    fn deref_mut(&mut self) -> &mut LocalCluster {
        &mut self.cluster
    }
}
