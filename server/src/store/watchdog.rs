//! Waking callers that sled has left asleep.
//!
//! If a flush meets a change half way and their write then fails, sled notes the failure but does
//! not wake the flush. One thread looks after all open databases for it.

use std::{
    io,
    sync::{Arc, Weak},
    thread,
    time::Duration,
};

use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_millis(250);

pub(super) trait Watched: Send + Sync {
    /// This never blocks.
    fn wake_if_failed(&self);
}

/// `None` until the thread runs.
static WATCHED: Mutex<Option<Vec<Weak<dyn Watched>>>> = Mutex::new(None);

/// Looks after `database` for as long as it lives.
pub(super) fn watch(database: Weak<dyn Watched>) -> io::Result<()> {
    let mut watched = WATCHED.lock();
    if watched.is_none() {
        thread::Builder::new().name("store-watchdog".into()).spawn(patrol)?;
    }
    watched.get_or_insert_default().push(database);
    Ok(())
}

fn patrol() {
    loop {
        thread::sleep(INTERVAL);
        let mut watched = WATCHED.lock();
        let databases = watched.get_or_insert_default();
        databases.retain(|database| database.strong_count() > 0);
        let databases = databases.clone();
        drop(watched);
        let alive = databases.iter().filter_map(Weak::upgrade);
        alive.for_each(|database: Arc<dyn Watched>| database.wake_if_failed());
    }
}
