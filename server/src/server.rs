//! Starting and stopping a node.

use std::{
    fs::{self, File, TryLockError},
    path::Path,
    sync::Arc,
};

use pruw_http::Listener;
use pruw_migrations::{NODE_DATA, folder};

use crate::{
    Config, Error, api, catalog::Catalog, config::mib, matrices::MatrixCache, metrics::Metrics,
    node::Node, shared::Shared, store,
};

/// A node that holds its folder's lock and its socket.
pub struct Server {
    node: Arc<Node>,
    listener: Listener,
}

impl Server {
    /// Opens the node in `folder`. Call it inside a Tokio runtime.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        if !store::syncs_are_real() {
            return Err(Error::UnsafeSyncs);
        }
        let config = Config::load(folder)?;
        let data = folder.join("data");
        let store = data.join("store");
        let failed = |cause| Error::Io { path: data.clone(), cause };
        fs::create_dir_all(&data).map_err(failed)?;
        let lock = File::create(data.join("lock")).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::InUse(folder.to_owned()),
            TryLockError::Error(cause) => failed(cause),
        })?;
        let listener = Listener::bind(&config.listen_options())?;
        NODE_DATA.upgrade(&store).map_err(|cause| Error::Format { path: store.clone(), cause })?;
        if !store.exists() {
            folder::replace(&store, |new| NODE_DATA.stamp(new)).map_err(failed)?;
        }
        // Also on a later start, since the one that made an entry may have been killed just then.
        for folder in [folder, &data, &store] {
            File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed)?;
        }
        let limits = config.limits;
        let matrices = MatrixCache::new(mib(limits.matrix_cache_mib));
        let shared = Arc::new(Shared { limits, matrices, metrics: Metrics::default() });
        let catalog = Catalog::open(store, shared).map_err(failed)?;
        Ok(Self { node: Arc::new(Node { config, catalog, _lock: lock }), listener })
    }

    /// The URL that the node listens at.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// Serves until `shutdown` is ready, then lets requests in progress finish.
    pub async fn serve(self, shutdown: impl Future<Output = ()>) {
        let node = self.node.clone();
        // A request for a model that is not loaded yet waits for it, and so does /ready.
        tokio::task::spawn_blocking(move || node.catalog.load_recent());
        self.listener.serve(api::router(self.node), shutdown).await;
    }
}
