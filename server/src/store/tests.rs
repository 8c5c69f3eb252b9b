//! The store on a real disk, from inside.

use std::{fs, path::Path};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    pace::{Look, SEGMENT_BYTES},
    page::MOST_IN_SLED,
    *,
};

fn open(folder: &Path) -> Store {
    Store::open(folder, &Counter::default()).unwrap()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder.join(files::FOLDER)).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn sum(item: u64) -> Key {
    Key(Table::Sums, item)
}

#[test]
fn a_record_can_go_from_any_size_to_any_other() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    let sizes = [0, 1000, 1001, MOST_IN_SLED, MOST_IN_SLED + 1, 100_000];
    for len in sizes.into_iter().flat_map(|from| sizes.map(|to| [from, to])).flatten() {
        let record: Vec<u8> = (0..len).map(|_| rand::random()).collect();
        store.commit(Batch::default().put_bytes(sum(1), &record)).unwrap();
        assert_eq!(store.need_bytes(sum(1)).unwrap(), record);
        assert_eq!(files_in(folder.path()).len(), usize::from(len > MOST_IN_SLED));
    }
    store.clear(Table::Sums, 0..2).unwrap();
    assert_eq!((store.get_bytes(sum(1)), files_in(folder.path())), (Ok(None), vec![]));
}

#[test]
fn a_file_stays_until_its_end_is_durable_and_a_stray_one_until_the_next_start() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    store.commit(Batch::default().put_bytes(sum(1), &[1; 5000])).unwrap();
    store.write(Batch::default().put_bytes(sum(1), &[2; 5000])).unwrap();
    assert_eq!(files_in(folder.path()).len(), 2);
    drop(store.prepare(sum(2), &[3; 5000]).unwrap());
    assert_eq!(files_in(folder.path()).len(), 2);
    std::mem::forget(store.prepare(sum(2), &[4; 5000]).unwrap());
    drop(store);
    assert_eq!(files_in(folder.path()).len(), 3);
    let store = open(folder.path());
    assert_eq!(files_in(folder.path()).len(), 1);
    assert_eq!(store.need_bytes(sum(1)).unwrap(), [2; 5000]);
}

#[test]
fn the_model_itself_stays_in_sled() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    for table in [Table::Meta, Table::Shares, Table::Counts, Table::Matrices] {
        store.commit(Batch::default().put_bytes(Key(table, 1), &[1; 100_000])).unwrap();
        assert_eq!(store.need_bytes(Key(table, 1)).unwrap(), [1; 100_000]);
    }
    assert_eq!(files_in(folder.path()).len(), 0);
}

#[test]
fn a_batch_that_is_cut_anywhere_takes_effect_whole_or_not_at_all() {
    let adding = || Batch::default().put_bytes(sum(3), &[3; 1500]);
    assert_atomic(adding(), [Some(vec![1; 2500]), Some(vec![2; 10]), Some(vec![3; 1500])]);
    let replacing = adding().put_bytes(sum(1), &[4; 10]).remove([sum(2)]);
    assert_atomic(replacing, [Some(vec![4; 10]), None, Some(vec![3; 1500])]);
}

/// Tries every point at which sled's log can end during `batch`, as a crash would leave it.
fn assert_atomic(batch: Batch, after: [Option<Vec<u8>>; 3]) {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join(engine::FOLDER).join(engine::LOG);
    let store = open(folder.path());
    let old = Batch::default().put_bytes(sum(1), &[1; 2500]).put_bytes(sum(2), &[2; 10]);
    store.write(old).unwrap();
    let start = store.reading(gather::log_end).unwrap() as usize;
    store.write(batch).unwrap();
    // sled gives the offset of the last byte.
    let end = store.reading(gather::log_end).unwrap() as usize + 1;
    let log = fs::read(log).unwrap();
    let before = [Some(vec![1; 2500]), Some(vec![2; 10]), None];
    let mut outcomes = Vec::new();
    // No message in the log is shorter than a step.
    for cut in (start..end).step_by(20).chain([end]) {
        // Within a page's payload, one cut is as good as another.
        if cut < end && log[cut - 40..cut].iter().all(|&byte| byte == log[cut]) {
            continue;
        }
        let crashed = tempfile::tempdir().unwrap();
        fs::create_dir(crashed.path().join(engine::FOLDER)).unwrap();
        fs::write(crashed.path().join(engine::FOLDER).join(engine::LOG), &log[..cut]).unwrap();
        let store = open(crashed.path());
        let found = [1, 2, 3].map(|item| store.get_bytes(sum(item)).unwrap());
        assert!(found == before || found == after, "cut at {cut} of {start}..{end}");
        outcomes.push(found == after);
    }
    assert!(outcomes.is_sorted() && !outcomes[0] && outcomes[outcomes.len() - 1]);
}

/// What `pace.rs` rests on, while the tree grows, shrinks and is moved about.
#[test]
fn no_call_comes_near_filling_a_segment() {
    let folder = tempfile::tempdir().unwrap();
    let db = Engine::open(folder.path()).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    let mut most = 0;
    let mut end = gather::log_end(&db).unwrap();
    for turn in 0..3000 {
        let key = Place { table: 0, item: rng.random_range(0..300) }.page(0);
        let is_growing = turn / 750 % 2 == 0;
        if rng.random_bool(if is_growing { 0.95 } else { 0.05 }) {
            db.insert(key, &[0; page::PAYLOAD_BYTES + 5]).unwrap();
        } else {
            db.remove(key).unwrap();
        }
        let before = std::mem::replace(&mut end, gather::log_end(&db).unwrap());
        most = most.max(end - before);
    }
    println!("{most} bytes at most, of {end}");
    assert!(end > 4 * SEGMENT_BYTES && most < SEGMENT_BYTES / 4);
}

#[test]
fn every_segment_but_the_open_one_is_on_disk_when_a_call_returns() {
    let folder = tempfile::tempdir().unwrap();
    let db = Engine::open(folder.path()).unwrap();
    let mut open = 0;
    for turn in 0..3000 {
        db.insert([0; 13], &[turn as u8; page::PAYLOAD_BYTES]).unwrap();
        open = db.call(|db| Look::List.open_segment(db)).unwrap();
        assert!(db.call(|db| Ok(db.context.pagecache.log.stable_offset())).unwrap() >= open);
    }
    assert!(open >= 4 * SEGMENT_BYTES);
    assert_eq!(db.call(|db| Look::Flush.open_segment(db)), Ok(open));
}

#[test]
fn an_upgrade_keeps_every_record_and_all_damage() {
    let folder = tempfile::tempdir().unwrap();
    let old = Engine::open(folder.path()).unwrap();
    let write = |item, pages: &[(usize, page::Kind)]| {
        for (number, &(len, kind)) in (0..).zip(pages) {
            let (key, value) = page::seal(Place::from(sum(item)).page(number), &vec![7; len], kind);
            old.insert(key, &value).unwrap();
        }
    };
    write(1, &[(3500, page::Kind::Last)]);
    write(2, &[(4000, page::Kind::More), (4000, page::Kind::More), (1, page::Kind::Last)]);
    write(3, &[(4000, page::Kind::More)]);
    old.insert(Place::from(sum(4)).page(0), b"not a page").unwrap();
    old.settle();
    drop(old);
    let store = open(folder.path());
    assert_eq!(store.items(Table::Sums, 0..9).unwrap(), [1, 2, 3, 4]);
    assert_eq!(store.need_bytes(sum(1)).unwrap(), [7; 3500]);
    assert_eq!(store.need_bytes(sum(2)).unwrap(), [7; 8001]);
    assert_eq!(store.get_appended(sum(3)), Ok(None));
    assert!(store.get_bytes(sum(3)).unwrap_err().is_damage());
    assert!(store.get_appended(sum(4)).unwrap_err().is_damage());
    let entries = fs::read_dir(folder.path()).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, ["COMMITS", "files", "sled"]);
}
