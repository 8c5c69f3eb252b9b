//! Bounding how many databases are open. Each takes memory and files, however small its model is.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;

/// A folder whose database can be closed until it is next asked for.
pub(super) trait Closable: Send + Sync {
    /// The [`OpenSet::now`] of its last use.
    fn last_used(&self) -> u64;
    /// Closes it, unless it is in use or something would be forgotten. Returns whether it is closed.
    fn try_close(&self) -> bool;
}

/// The open databases of a node, models and uploads alike.
#[derive(Default)]
pub(super) struct OpenSet {
    uses: AtomicU64,
    members: Mutex<Vec<Weak<dyn Closable>>>,
}

impl OpenSet {
    /// A number above all that it gave before.
    pub fn now(&self) -> u64 {
        self.uses.fetch_add(1, Relaxed)
    }

    /// Counts a database that was just opened, and closes those unused for longest if there are
    /// too many. Ones in use stay, so no request ever waits for another model's to end.
    pub fn admit(&self, opened: Weak<dyn Closable>, limit: u32) {
        let mut members = self.members.lock();
        members.retain(|member| member.strong_count() > 0 && !member.ptr_eq(&opened));
        let mut oldest_first: Vec<_> = members.iter().filter_map(Weak::upgrade).collect();
        oldest_first.sort_by_cached_key(|member| member.last_used());
        members.push(opened);
        for member in oldest_first {
            if members.len() <= limit as usize {
                break;
            }
            if member.try_close() {
                members.retain(|other| !other.ptr_eq(&Arc::downgrade(&member)));
            }
        }
    }
}
