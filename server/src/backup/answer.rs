//! The running node's part in a backup.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::Path,
    sync::Arc,
    time::Duration,
};

use pruw_migrations::folder;

use crate::{catalog::Catalog, node::Node, store::StoreError};

pub(super) const PREFIX: &str = "backup-";
pub(super) const REQUEST: &str = "request";
pub(super) const FAILED: &str = "failed";
const INTERVAL: Duration = Duration::from_millis(500);

/// Looks for requests for as long as it is polled.
pub(crate) async fn answer_requests(node: Arc<Node>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let node = node.clone();
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || look(&node.catalog)).await {
            tracing::warn!(%error, "cannot answer a request for a backup");
        }
    }
}

fn look(catalog: &Catalog) -> io::Result<()> {
    let data = catalog.root.parent().expect("the store is in the data folder");
    for entry in fs::read_dir(data)? {
        let entry = entry?;
        if !entry.file_name().to_string_lossy().starts_with(PREFIX) {
            continue;
        }
        let path = entry.path();
        let answer = path.with_extension("");
        if !is_awaited(&answer) {
            // A copy that stayed would keep shares that a rotation is meant to remove.
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
        } else if !answer.exists() && !answer.with_extension(FAILED).exists() {
            copy(catalog, &answer)?;
        }
    }
    Ok(())
}

fn is_awaited(answer: &Path) -> bool {
    let request = File::open(answer.with_extension(REQUEST));
    request.is_ok_and(|request| matches!(request.try_lock(), Err(TryLockError::WouldBlock)))
}

fn copy(catalog: &Catalog, answer: &Path) -> io::Result<()> {
    match folder::replace::<StoreError>(answer, |out| catalog.copy_models(out)) {
        Ok(()) => tracing::info!("copied the models for a backup"),
        Err(why) => {
            tracing::warn!(error = %why, "cannot copy the models for a backup");
            fs::write(answer.with_extension(FAILED), why.to_string())?;
        }
    }
    Ok(())
}
