//! Reading earlier versions and going back to them, through restarts, lost nodes and interruptions.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use pruw_client::{DType, Outcome, Owner, Scheme, Tensor, Weights};
use pruw_core::{
    ids::{Digest, Secret},
    pairs::Pairs,
    round::{Ballot, Decision, Proposal},
};
use pruw_tests::{Lab, Model, quick, random_weights, scheme_options};

use super::{LEN, Raw, findings, lose, mend, small, step, wipe};

/// Trains for some rounds, and adds each new version's values to `versions`.
async fn train(model: &mut Model, versions: &mut Vec<Vec<i32>>, rounds: u64) {
    for _ in 0..rounds {
        model.round(versions.len() as u64).await;
        versions.push(model.clear.clone());
    }
}

async fn pulled(model: &Model, at: u64) -> Vec<i32> {
    let weights = model.owner.pull(Some(at)).await.unwrap().weights;
    let in_steps = |value: f64| (value / f64::from(step(model))) as i32;
    weights.get("w").unwrap().to_f64().into_iter().map(in_steps).collect()
}

async fn roll_back(model: &mut Model, versions: &mut Vec<Vec<i32>>, to: u64) {
    assert_eq!(model.owner.rollback(to).await.unwrap().version, versions.len() as u64);
    model.clear = versions[to as usize].clone();
    versions.push(model.clear.clone());
    model.check().await;
}

async fn goes_back(scheme: Scheme, nodes: u32, mix: bool) {
    let mut lab = Lab::new(nodes);
    let mut options = scheme_options(scheme, 1);
    options.plan.settings.mix = mix;
    let mut model = lab.create("m", &random_weights(LEN, 1), options).await;
    let mut versions = vec![model.clear.clone()];
    train(&mut model, &mut versions, 5).await;
    let mut running = model.trainer();
    running.sync().await.unwrap();
    let staged = running.submit(&random_weights(LEN, 9), 0.5).await.unwrap().receipt;

    lab.restart_all();
    lab.kill(2);
    roll_back(&mut model, &mut versions, 2).await;
    assert_eq!(model.owner.rollback(2).await.unwrap().version, 6, "a repeat changes nothing");
    // A reader of `top` must not keep most of what was undone.
    let synced = running.sync_top().await.unwrap();
    assert!(
        matches!(synced.settled[..], [(receipt, Outcome::Dropped { .. })] if receipt == staged)
    );
    assert_eq!(running.fixed_point().unwrap(), versions[2]);

    train(&mut model, &mut versions, 1).await;
    lab.restart(2).unwrap();
    train(&mut model, &mut versions, 1).await;
    // The node that was down is needed now, and the rollback itself is undone.
    lab.kill(1);
    roll_back(&mut model, &mut versions, 4).await;
    lab.restart_all();
    model.conductor().heal().await.unwrap();
    for (at, values) in (0..).zip(&versions) {
        assert_eq!(&pulled(&model, at).await, values, "version {at}");
    }
    assert_eq!(findings(&model).await, []);
    let listed = lab.run("rounds --key m/trainer.key --limit 1").ok().stdout;
    assert!(listed.contains("rolled back to version 4"), "{listed}");
    let last = model.conductor().rounds(None, 1).await.unwrap().remove(0);
    assert_eq!((last.rolled_back_to, last.included), (Some(4), vec![]));
}

#[tokio::test]
async fn every_scheme_goes_back_exactly() {
    for (scheme, nodes) in [(Scheme::Case1, 5), (Scheme::Case2, 7), (Scheme::Direct, 3)] {
        goes_back(scheme, nodes, false).await;
    }
}

#[tokio::test]
async fn every_scheme_goes_back_exactly_under_mixing() {
    for (scheme, nodes) in [(Scheme::Case1, 5), (Scheme::Case2, 7), (Scheme::Direct, 4)] {
        goes_back(scheme, nodes, true).await;
    }
}

#[tokio::test]
async fn a_hundred_rounds_are_kept_through_repairs_and_an_older_version_is_refused() {
    let mut lab = Lab::new(3);
    let mut model = small(&lab, Scheme::Direct, 1).await;
    let mut versions = vec![model.clear.clone()];
    train(&mut model, &mut versions, 103).await;
    for node in [1, 2] {
        wipe(&mut lab, node);
        assert_eq!(mend(&model).await, [node]);
    }
    lab.kill(3);
    for command in ["rollback --to 2", "pull --out old.safetensors --at 2"] {
        lab.run(&format!("{command} --key direct/owner.key")).fails(&["oldest that works is 3"]);
    }
    lab.run("rollback --key direct/owner.key --to 104").fails(&["is at version 103"]);
    lab.run("pull --key direct/trainer.key --at 50 --out old.safetensors").fails(&["owner"]);
    let done = lab.run("rollback --key direct/owner.key --to 3 --json").json();
    assert_eq!(done["version"], 104);
    model.clear = versions[3].clone();
    model.check().await;
}

#[tokio::test]
async fn an_operator_bounds_the_kept_rounds_by_their_size() {
    let mut lab = Lab::new(2);
    lab.set_limit("max_kept_mib", 1);
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.write_rate = 1.0;
    // At 10 bytes for each subpacket, 1 MiB has room for two rounds.
    let mut model = lab.create("m", &random_weights(40_000, 1), options).await;
    let mut versions = vec![model.clear.clone()];
    train(&mut model, &mut versions, 5).await;
    lab.run("rollback --key m/owner.key --to 2").fails(&["oldest that works is 3"]);
    roll_back(&mut model, &mut versions, 3).await;
}

#[tokio::test]
async fn a_node_that_keeps_fewer_rounds_is_handed_the_rest() {
    let mut lab = Lab::new(4);
    lab.set_limit_at(4, "kept_rounds", 1);
    let mut model = small(&lab, Scheme::Case1, 0).await;
    let mut versions = vec![model.clear.clone()];
    train(&mut model, &mut versions, 20).await;
    roll_back(&mut model, &mut versions, 2).await;
    train(&mut model, &mut versions, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_who_dies_at_any_request_leaves_all_or_nothing() {
    let lab = Lab::proxied(4).await;
    let mut options = scheme_options(Scheme::Direct, 1);
    options.plan.settings.mix = true;
    let mut model = lab.create("m", &random_weights(LEN, 1), options).await;
    let start = model.clear.clone();
    let mut impatient = quick();
    impatient.patience = Default::default();
    let raw = Raw::new(model.owner.key());
    let mut outcomes = Vec::new();
    for allowed in 0.. {
        model.round(allowed as u64).await;
        let steps = Arc::new(AtomicUsize::new(0));
        lose(&lab, move |request| {
            let is_step = request.path.contains("/rounds/");
            steps.fetch_add(is_step.into(), SeqCst) >= allowed
        });
        let owner = Owner::with_options(model.owner.key(), impatient.clone()).unwrap();
        let is_done = owner.rollback(0).await.is_ok();
        lab.stop_intercepting();
        // A pause ends by itself, but only after 30 s.
        for node in lab.nodes() {
            raw.call("DELETE", node, "/pauses/repair", Vec::new()).await;
        }
        // There is no update, so all that this can do is to finish the rollback.
        let _ = model.conductor().commit().await;
        let last = model.owner.rounds(None, 1).await.unwrap().remove(0);
        let went_back = last.rolled_back_to == Some(0);
        if went_back {
            model.clear = start.clone();
        }
        model.check().await;
        outcomes.push((is_done, went_back));
        if is_done {
            break;
        }
    }
    outcomes.dedup();
    assert_eq!(outcomes, [(false, false), (false, true), (true, true)]);
    assert_eq!(findings(&model).await, []);
}

#[tokio::test]
async fn a_conductor_cannot_order_a_rollback() {
    let lab = Lab::new(3);
    let mut model = small(&lab, Scheme::Direct, 1).await;
    let history: Digest = model.round(1).await.history;
    let guessed = (1..=3).map(|node| Pairs::new(node, vec![Secret::new([0; 32]); 3]));
    let decision = Decision::rollback(0, &history, &guessed.collect::<Vec<_>>(), 0);
    let ballot = Ballot { number: 1, proposer: 1 };
    let proposal = serde_json::to_vec(&Proposal { ballot, decision: decision.clone() }).unwrap();
    let raw = Raw::new(&model.owner.conductor_key());
    for (step, body) in [("accept", proposal), ("apply", serde_json::to_vec(&decision).unwrap())] {
        let refusal = raw.post(1, &format!("/rounds/2/{step}"), "application/json", body).await;
        assert_eq!(refusal.as_deref(), Some("forbidden"));
    }
    assert_eq!(model.check().await, 1);
}

#[tokio::test]
async fn the_owner_reads_finds_and_undoes_values_out_of_range() {
    let lab = Lab::new(3);
    let weights = |levels: u8, w: f32| {
        let levels = Tensor::new(&[2], &[levels, 0]).unwrap();
        Weights::from_iter([("levels", levels), ("w", Tensor::new(&[2], &[w, 0.0]).unwrap())])
    };
    weights(1, 0.5).save(lab.path("start.safetensors")).unwrap();
    let create = "create m --cluster cluster.toml --weights start.safetensors --out m";
    lab.run(&format!("{create} --scheme direct --write-rate 1 --range w=256")).ok();
    for (levels, w) in [(1, 0.25), (255, 0.0), (0, 255.0), (0, 0.0)] {
        weights(levels, w).save(lab.path("delta.safetensors")).unwrap();
        for _ in 0..2 {
            lab.run("push --key m/trainer.key --delta delta.safetensors --no-sync").ok();
        }
        lab.run("commit --key m/conductor.key").ok();
    }
    lab.run("pull --key m/trainer.key --out now.safetensors").fails(&["levels", "pruw verify"]);
    let said = lab.run("pull --key m/owner.key --out now.safetensors").ok().stderr;
    assert!(said.contains("\"levels\" has values out") && said.contains("\"w\" has values out"));
    let now = Weights::load(lab.path("now.safetensors")).unwrap();
    assert_eq!(now.get("levels").unwrap().dtype(), DType::F64);
    assert_eq!(now.get("levels").unwrap().to_f64(), [513.0, 0.0]);
    assert_eq!(now.get("w").unwrap().to_f64(), [511.0, 0.0]);
    lab.run("verify --key m/owner.key").fails(&[
        "\"levels\" has had values out of range since version 2: `pruw rollback --to 1`",
        "\"w\" has had values out of range since version 3",
    ]);
    lab.run("rollback --key m/owner.key --to 1").ok();
    lab.run("verify --key m/owner.key").ok();
    lab.run("pull --key m/trainer.key --out now.safetensors").ok();
    assert_eq!(Weights::load(lab.path("now.safetensors")).unwrap(), weights(3, 1.0));
}
