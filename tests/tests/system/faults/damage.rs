//! Bytes that change on a node's disk.

use std::{collections::BTreeMap, fs, os::unix::fs::FileExt};

use pruw_client::{NodeState, Scheme};
use pruw_tests::{Lab, Model, random_weights, scheme_options, vector};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{LEN, files_of, findings, mend, setting, sled_of, small, store_of};

/// With no spare, a read rests on every node and has nothing to check their answers with.
async fn assert_exact_or_refused(model: &Model, history: &BTreeMap<u64, Vec<i32>>) {
    let mut reader = model.trainer();
    match reader.sync().await {
        Ok(synced) => assert_eq!(reader.fixed_point().unwrap(), history[&synced.version]),
        Err(error) => assert!(error.to_string().contains("pruw repair"), "{error}"),
    }
}

#[tokio::test]
async fn a_damaged_page_of_any_table_is_never_served_and_is_repaired() {
    let mut lab = Lab::new(4);
    let mut model = small(&lab, Scheme::Case1, 0).await;
    for table in 0..=8u8 {
        let version = model.round(table.into()).await.version;
        if table == 3 {
            model.trainer().submit(&vector(&[0.0; LEN]), 1.0).await.unwrap();
        }
        lab.kill(2);
        // Through sled, so that its own checksums are good and only the page's can tell.
        let db = sled_of(&lab, 2);
        let mut pages = db.scan_prefix([table]);
        // Only the last update is of the open round. The others are no longer read.
        let (key, page) =
            if table == 3 { pages.next_back() } else { pages.next() }.unwrap().unwrap();
        drop(pages);
        db.insert(key, [&[page[0] ^ 1], &page[1..]].concat()).unwrap();
        db.flush().unwrap();
        drop(db);
        lab.restart(2).unwrap();
        assert_exact_or_refused(&model, &[(version, model.clear.clone())].into()).await;
        assert_eq!(findings(&model).await, [(2, NodeState::Damaged)], "table {table}");
        assert_eq!(mend(&model).await, [2]);
    }
}

#[tokio::test]
async fn a_file_that_is_changed_cut_or_lost_is_never_served_and_is_repaired() {
    let mut lab = Lab::new(4);
    let mut options = scheme_options(Scheme::Case1, 0);
    options.plan.segments = Some(400);
    options.plan.settings.write_rate = 0.4;
    let mut model = lab.create("m", &random_weights(20_000, 1), options).await;
    // Updates and sums.
    for (turn, table) in [3, 8, 8, 3].into_iter().enumerate() {
        let version = model.round(turn as u64).await.version;
        // This waits for the image.
        assert_eq!(findings(&model).await, []);
        if table == 3 {
            model.trainer().submit(&vector(&[0.0; 20_000]), 1.0).await.unwrap();
        }
        lab.kill(2);
        let file = files_of(&lab, 2, table).pop().unwrap();
        let bytes = fs::read(&file).unwrap();
        match turn % 3 {
            0 => fs::write(file, [&[bytes[0] ^ 1], &bytes[1..]].concat()).unwrap(),
            1 => fs::write(file, &bytes[4..]).unwrap(),
            _ => fs::remove_file(file).unwrap(),
        }
        lab.restart(2).unwrap();
        assert_exact_or_refused(&model, &[(version, model.clear.clone())].into()).await;
        assert_eq!(findings(&model).await, [(2, NodeState::Damaged)], "table {table}");
        assert_eq!(mend(&model).await, [2]);
    }
}

/// Flips a bit of a node's log. `choose` gets the length of the part that is written.
fn flip(lab: &Lab, node: u32, choose: impl FnOnce(usize) -> usize) {
    let path = store_of(lab, node).join("sled/db");
    let log = fs::read(&path).unwrap();
    let at = choose(log.iter().rposition(|&byte| byte != 0).unwrap() + 1);
    fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(&[log[at] ^ 4], at as u64)
        .unwrap();
}

#[tokio::test]
async fn a_flipped_bit_anywhere_in_the_log_never_gives_a_wrong_model() {
    let mut lab = Lab::new(4);
    let mut model = small(&lab, Scheme::Case1, 0).await;
    let mut history = BTreeMap::from([(0, model.clear.clone())]);
    let (mut rng, mut rebuilt) = (StdRng::seed_from_u64(setting("PRUW_SEED", 1)), 0);
    for turn in 0..setting("PRUW_FLIPS", 12) {
        history.insert(model.round(turn).await.version, model.clear.clone());
        flip(&lab, 3, |len| rng.random_range(0..len));
        if turn % 2 == 0 {
            lab.restart(3).unwrap();
        }
        assert_exact_or_refused(&model, &history).await;
        rebuilt += mend(&model).await.len();
    }
    assert!(rebuilt > 0);
}

#[tokio::test]
async fn a_node_that_damage_took_back_in_time_says_so_and_casts_no_vote() {
    // The log ends with the round's intent, its changes, and then that step's number. Once the
    // intent is whole, the node makes the changes again.
    for version in [0, 1] {
        let mut lab = Lab::new(2);
        let mut model = small(&lab, Scheme::Direct, 0).await;
        let history = model.round(1).await.history.0;
        lab.kill(1);
        let log = fs::read(store_of(&lab, 1).join("sled/db")).unwrap();
        let in_the_intent = log.windows(32).position(|bytes| bytes == history).unwrap();
        flip(&lab, 1, |len| if version == 0 { in_the_intent } else { len - 8 });
        for _ in 0..2 {
            lab.restart(1).unwrap();
            let status = &model.conductor().status().await.unwrap().nodes[0];
            assert_eq!((status.state, status.version), (NodeState::Damaged, Some(version)));
        }
        assert!(model.conductor().commit().await.unwrap_err().to_string().contains("damaged"));
        // It still has the round's updates, so even `direct` with no spare comes back.
        assert_eq!(mend(&model).await, [1]);
        assert_eq!(model.check().await, 1);
    }
}

#[tokio::test]
async fn a_second_process_on_a_folder_is_refused() {
    let lab = Lab::new(2);
    let mut model = small(&lab, Scheme::Direct, 0).await;
    lab.run("serve node-1").fails(&["another process is already serving node-1"]);
    model.round(1).await;
    assert_eq!(findings(&model).await, []);
}

#[tokio::test]
async fn a_repair_does_not_let_a_node_that_forgot_its_vote_decide_the_round_again() {
    let mut lab = Lab::new(3);
    let mut model = small(&lab, Scheme::Direct, 1).await;
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
    let log = store_of(&lab, 2).join("sled/db");
    let before_the_vote = fs::read(&log).unwrap();
    lab.kill(3);
    let committed = model.conductor().commit().await.unwrap();
    lab.kill(1);
    lab.kill(2);
    fs::write(&log, before_the_vote).unwrap();
    lab.restart(2).unwrap();
    lab.restart(3).unwrap();
    model.owner.repair().await.unwrap_err();
    model.conductor().commit().await.unwrap_err();
    lab.restart(1).unwrap();
    mend(&model).await;
    assert_eq!(model.conductor().commit_round(1).await.unwrap().history, committed.history);
}

#[tokio::test]
async fn a_store_that_is_marked_as_torn_is_damaged_until_it_is_repaired() {
    let mut lab = Lab::new(4);
    let mut model = small(&lab, Scheme::Case1, 0).await;
    model.round(1).await;
    fs::write(store_of(&lab, 2).join("TORN"), "").unwrap();
    lab.restart(2).unwrap();
    assert_eq!(model.conductor().status().await.unwrap().nodes[1].state, NodeState::Damaged);
    assert_eq!(mend(&model).await, [2]);
    model.round(2).await;
    assert_eq!(model.check().await, 2);
}
