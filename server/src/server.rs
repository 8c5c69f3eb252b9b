//! Starting and stopping a node.

use std::{
    fs::{self, File, TryLockError},
    path::{Path, PathBuf},
    sync::Arc,
};

use pruw_http::Listener;
use pruw_migrations::{NODE_DATA, folder};

use crate::{
    Error, Overrides, api, backup, catalog::Catalog, folders, node::Node, shared::Shared, store,
};

/// A node that holds its folder's lock and its socket.
pub struct Server {
    node: Arc<Node>,
    listener: Listener,
    reloader: Reloader,
}

/// Gives a running node the settings that its folder has now.
#[doc(hidden)]
#[derive(Clone)]
pub struct Reloader {
    folder: PathBuf,
    overrides: Overrides,
    node: Arc<Node>,
    listener: pruw_http::Reloader,
}

impl Reloader {
    /// Takes up the certificate, the limits and the admin token: all of them, or none.
    pub fn reload(&self) -> Result<(), Error> {
        let config = self.overrides.load(&self.folder)?;
        self.listener.reload(&config.listen_options())?;
        *self.node.admin_token_sha256.write() = config.admin_token_sha256;
        self.node.catalog.shared.set_limits(config.limits);
        Ok(())
    }
}

impl Server {
    /// Opens the node in `folder`. Call it inside a Tokio runtime.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        Self::open_with(folder, Overrides::default())
    }

    #[doc(hidden)]
    pub fn open_with(folder: &Path, overrides: Overrides) -> Result<Self, Error> {
        if !store::syncs_are_real() {
            return Err(Error::UnsafeSyncs);
        }
        let config = overrides.load(folder)?;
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
        folders::spread_restore_marker(&data, &store).map_err(failed)?;
        let catalog = Catalog::open(store, Arc::new(Shared::new(config.limits))).map_err(failed)?;
        let admin_token_sha256 = config.admin_token_sha256.into();
        let node = Arc::new(Node { id: config.id, admin_token_sha256, catalog, _lock: lock });
        let reloader = Reloader {
            folder: folder.to_owned(),
            overrides,
            node: node.clone(),
            listener: listener.reloader(),
        };
        Ok(Self { node, listener, reloader })
    }

    #[doc(hidden)]
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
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
        let backups = tokio::spawn(backup::answer_requests(self.node.clone()));
        self.listener.serve(api::router(self.node), shutdown).await;
        backups.abort();
        // Until it has ended, it keeps the node's lock.
        let _ = backups.await;
    }
}
