//! Moving long-lived records together, so that the log between them can be used again.
//!
//! Left alone, sled moves them so slowly that each lands among short-lived ones again, and a few
//! kilobytes of history keep a segment of 512 KiB. It has no call for this, but moves one page out
//! of a segment that is mostly dead whenever it merges the changes to any page. So the store keeps
//! changing a page that holds nothing else.

use super::{engine::Engine, error::StoreError};

/// sled merges a page's changes once there are this many.
const CHANGES_MERGED: u8 = 10;
/// So many of sled's largest pages fit the room that the store keeps free on the disk.
const MOVES_PER_STEP: usize = 16;
/// While half of its log is free, sled also keeps moving segments that are full, so there may be
/// no end of pages to move.
const MOST_STEPS: usize = 16;
/// More than the changes of a step take in the log, at about 15 bytes each.
const IDLE_BYTES: i64 = 24 * MOVES_PER_STEP as i64 * CHANGES_MERGED as i64;

/// Has sled move a few pages, with one sync, and returns the bytes that this added to its log.
/// The caller keeps other writers out.
pub(super) fn step(db: &Engine) -> Result<i64, StoreError> {
    let scratch = db.call(|db| db.open_tree("scratch"))?;
    let before = log_end(db)?;
    for _ in 0..MOVES_PER_STEP {
        for change in 0..CHANGES_MERGED {
            db.call(|_| scratch.insert([], &[change]))?;
        }
    }
    Ok(log_end(db)? - before)
}

/// How many bytes the log has ever taken, after a flush.
pub(super) fn log_end(db: &Engine) -> Result<i64, StoreError> {
    db.flush()?;
    db.call(|db| Ok(db.context.pagecache.log.stable_offset()))
}

/// Takes steps until they move nothing, and at most [`MOST_STEPS`].
///
/// sled does not say what it has moved, and the mark of a freed page is as small as a change. But
/// steps that move nothing all log the same few bytes.
pub(super) fn until_idle<E>(mut step: impl FnMut() -> Result<i64, E>) -> Result<(), E> {
    let mut before = None;
    for _ in 0..MOST_STEPS {
        let logged = step()?;
        if logged < IDLE_BYTES && before == Some(logged) {
            break;
        }
        before = Some(logged);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::{super::page::Place, *};

    /// Gathers, and returns the number of steps.
    fn gather(db: &Engine) -> usize {
        let mut steps = 0;
        until_idle(|| {
            steps += 1;
            step(db)
        })
        .unwrap();
        steps
    }

    /// The log's size after rounds that each keep a small record and replace large ones.
    fn log_bytes(upkeep: impl Fn(&Engine)) -> u64 {
        let folder = tempfile::tempdir().unwrap();
        let db = Engine::open(folder.path()).unwrap();
        for round in 0..1500u32 {
            db.insert(Place { table: 1, item: round.into() }.page(0), &[0; 200]).unwrap();
            for page in 0..16 {
                db.insert(Place { table: 2, item: 0 }.page(page), &[round as u8; 4000]).unwrap();
            }
            if round % 32 == 0 {
                upkeep(&db);
            }
            sled::crossbeam_pin().flush();
            db.flush().unwrap();
        }
        folder.path().join("db").metadata().unwrap().len()
    }

    #[test]
    fn gathering_keeps_old_records_from_holding_the_log() {
        let left_alone = log_bytes(|_| {});
        let gathered = log_bytes(|db| _ = gather(db));
        println!("{gathered} against {left_alone} bytes");
        assert!(2 * gathered < left_alone);
    }

    #[test]
    fn with_nothing_to_move_it_ends_after_two_steps() {
        let folder = tempfile::tempdir().unwrap();
        let db = Engine::open(folder.path()).unwrap();
        db.insert([0; 13], b"value").unwrap();
        // The first one also makes the scratch page.
        gather(&db);
        assert_eq!(gather(&db), 2);
    }
}
