//! Mixed rounds: exact sums, deaths at every step, bad rows, and what nodes refuse to open.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use parking_lot::Mutex;
use pruw_client::{Conductor, RotateOptions, Scheme, Warning};
use pruw_core::{
    field::{self, fresh_rng},
    ids::Salt,
    mix::{Mix, MixPlan, Opening, Vote},
    wire::{BINARY, Form},
};
use pruw_tests::{Exchange, Lab, Model, Reply, quick, random_weights, scheme_options, vector};
use serde_json::{Value, json};

use super::{LEN, Raw, findings, lose, mend, wipe};

async fn mixed(lab: &Lab, scheme: Scheme, collusion: u32, spare: u32) -> Model {
    let mut options = scheme_options(scheme, spare);
    (options.plan.settings.mix, options.plan.settings.collusion) = (true, collusion);
    lab.create(&format!("{scheme}-{collusion}-{spare}"), &random_weights(LEN, 1), options).await
}

async fn push_two(model: &mut Model) {
    for seed in 0..2 {
        let (_, sent) = model.push(seed).await;
        model.add(&sent);
    }
}

#[tokio::test]
async fn sums_are_exact_in_every_scheme_for_any_collusion_and_with_a_spare_down() {
    let mut lab = Lab::new(8);
    let mut models = Vec::new();
    for (scheme, collusion) in [
        (Scheme::Case1, 1),
        (Scheme::Case1, 2),
        (Scheme::Case2, 1),
        (Scheme::Direct, 1),
        (Scheme::Direct, 2),
        (Scheme::Direct, 3),
    ] {
        let mut model = mixed(&lab, scheme, collusion, 1).await;
        model.round(1).await;
        models.push(model);
    }
    lab.kill(1);
    for model in &mut models {
        model.round(2).await;
    }
    lab.restart_all();
    for model in &mut models {
        assert_eq!(model.round(3).await.caught_up, [1]);
        assert_eq!(findings(model).await, []);
        assert_eq!(model.check().await, 3);
    }
}

#[tokio::test]
async fn rows_travel_in_pages() {
    let lab = Lab::new(3);
    let mut options = scheme_options(Scheme::Direct, 0);
    (options.plan.settings.mix, options.plan.settings.write_rate) = (true, 0.9);
    let mut model = lab.create("m", &random_weights(150_000, 1), options).await;
    assert!(2 * model.owner.key().params().written > 1 << 18);
    model.round(1).await;
    model.check().await;
}

#[tokio::test]
async fn a_model_that_is_written_whole_sends_no_index_and_takes_no_more_nodes() {
    let lab = Lab::proxied(2).await;
    let mut options = scheme_options(Scheme::Direct, 0);
    (options.plan.settings.mix, options.plan.settings.write_rate) = (true, 1.0);
    let mut model = lab.create("m", &random_weights(LEN, 1), options).await;
    lose(&lab, |request| {
        let is_padded =
            request.path.ends_with("/updates") && request.body.len() != 4 + 64 + 48 + 4 * LEN;
        is_padded || request.path.contains("/mixes")
    });
    model.round(1).await;
    model.check().await;
}

/// The conductor's requests in one whole commit.
async fn requests_in_a_commit(lab: &Lab, model: &mut Model) -> usize {
    push_two(model).await;
    let count = Arc::new(AtomicUsize::new(0));
    let counted = count.clone();
    lose(lab, move |_| counted.fetch_add(1, SeqCst) == usize::MAX);
    model.conductor().commit().await.unwrap();
    lab.stop_intercepting();
    count.load(SeqCst)
}

fn hasty(model: &Model) -> Conductor {
    let mut options = quick();
    options.patience = std::time::Duration::ZERO;
    Conductor::with_options(&model.owner.conductor_key(), options).unwrap()
}

#[tokio::test]
async fn the_next_commit_finishes_after_a_conductor_died_at_any_request() {
    let lab = Lab::proxied(4).await;
    let mut model = mixed(&lab, Scheme::Direct, 1, 1).await;
    for (round, lives) in (2..).zip(0..requests_in_a_commit(&lab, &mut model).await) {
        push_two(&mut model).await;
        let sent = AtomicUsize::new(0);
        lose(&lab, move |_| sent.fetch_add(1, SeqCst) >= lives);
        let _ = hasty(&model).commit().await;
        // The next one may not hear the node that knows most.
        let silent = lives as u32 % 5;
        lose(&lab, move |request| request.node == silent);
        let committed = model.conductor().commit_round(round).await.unwrap();
        assert_eq!(committed.included.len(), 2, "after {lives} requests");
        lab.stop_intercepting();
        model.conductor().heal().await.unwrap();
        assert_eq!(model.check().await, round);
    }
    assert_eq!(findings(&model).await, []);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_commit_goes_on_after_a_node_restarted_before_any_step() {
    let lab = Lab::proxied(3).await;
    let mut model = mixed(&lab, Scheme::Direct, 1, 0).await;
    let lab = Arc::new(Mutex::new(lab));
    let steps = [
        "/mixes", "/turn", "/give", "/take", "/audit", "/adopt", "/accept", "/open", "/indices",
        "/apply",
    ];
    for (round, (step, node)) in
        (1..).zip(steps.into_iter().flat_map(|step| [(step, 1), (step, 3)]))
    {
        push_two(&mut model).await;
        let doomed = Arc::new(Mutex::new(Some(lab.clone())));
        let waiting = doomed.clone();
        lab.lock().intercept(move |request| {
            if let Some(lab) =
                waiting.lock().take_if(|_| request.node == node && request.path.ends_with(step))
            {
                tokio::task::block_in_place(|| lab.lock().restart(node).unwrap());
            }
            async move { request.forward().await }
        });
        let conductor = Conductor::new(&model.owner.conductor_key()).unwrap();
        assert_eq!(conductor.commit().await.unwrap().version, round, "{step} at node {node}");
        assert!(doomed.lock().is_none(), "node {node} got no {step}");
        assert_eq!(model.check().await, round);
    }
    assert_eq!(findings(&model).await, []);
}

#[tokio::test]
async fn a_repair_finishes_a_mixed_round_that_only_the_lost_node_had_applied() {
    let mut lab = Lab::proxied(4).await;
    let mut model = mixed(&lab, Scheme::Case1, 1, 0).await;
    push_two(&mut model).await;
    lose(&lab, |request| request.node > 1 && request.path.ends_with("/apply"));
    hasty(&model).commit().await.unwrap_err();
    lab.stop_intercepting();
    wipe(&mut lab, 1);
    assert_eq!(mend(&model).await, [1]);
    assert_eq!(model.round(2).await.version, 2);
    model.check().await;
}

#[tokio::test]
async fn a_bad_index_costs_only_its_own_row_and_the_commit_says_so() {
    let lab = Lab::new(4);
    let mut model = mixed(&lab, Scheme::Direct, 1, 0).await;
    let raw = Raw::new(&model.owner.trainer_key());
    let params = *raw.key.params();
    let rows = params.written as usize;
    // Every row adds one step to both values. The first three have no valid index.
    let mut first = [vec![1; rows], Vec::from_iter(0..rows as u32)].concat();
    let mut second = [vec![1; rows], vec![0; rows]].concat();
    (first[rows], first[rows + 1], second[rows + 2]) = (params.subpackets(), field::Q - 2, 1);
    let noise = field::noise(1, 2 * rows, &mut fresh_rng());
    let data = [first, second];
    let part = |node| (Salt([0; 32]), vec![0; 4], params.update_code().encode(node, &data, &noise));
    let (_, messages) = raw.destination(1).assemble_as(Form::Hidden, &[], lab.nodes().map(part));
    for (node, message) in (1..).zip(messages) {
        assert_eq!(raw.post(node, "/rounds/1/updates", BINARY, message).await, None);
    }
    let (_, sent) = model.push(1).await;
    model.add(&sent);
    for index in 3..rows as u32 {
        let start = 2 * raw.permutation().real(pruw_core::wire::PermutedIndex(index)).0 as usize;
        model.add(&[(start, 1), (start + 1, 1)]);
    }
    let ran = lab.run("commit --key direct-1-0/conductor.key --json");
    assert!(ran.stderr.contains("3 row(s)"), "{ran:?}");
    assert_eq!(ran.json()["skipped_rows"], 3);
    model.check().await;
    assert!(
        !model
            .round(2)
            .await
            .warnings
            .iter()
            .any(|warning| matches!(warning, Warning::SkippedRows { .. }))
    );
}

#[tokio::test]
async fn nodes_open_nothing_before_the_decision_or_after_a_weak_mix() {
    let lab = Lab::proxied(3).await;
    let mut model = mixed(&lab, Scheme::Direct, 1, 0).await;
    let raw = Raw::new(&model.owner.conductor_key());
    let post = async |node, path: &str, body: Value| {
        raw.post(node, path, "application/json", body.to_string().into()).await
    };
    push_two(&mut model).await;
    // A conductor that mixes as it should, and then gets one vote only.
    let seen = Arc::new(Mutex::new(Vec::<(Exchange, Reply)>::new()));
    let heard = seen.clone();
    lab.intercept(move |request| {
        let heard = heard.clone();
        async move {
            let is_lost = request.node > 1 && request.path.ends_with("/accept");
            let reply = if is_lost { Reply::bad_gateway() } else { request.forward().await };
            heard.lock().push((request, reply.clone()));
            reply
        }
    });
    hasty(&model).commit().await.unwrap_err();
    lab.stop_intercepting();
    let last = |step: &str| {
        let is_wanted =
            |(request, _): &&(Exchange, Reply)| request.node == 1 && request.path.ends_with(step);
        seen.lock().iter().rfind(is_wanted).unwrap().clone()
    };
    let plan: MixPlan = serde_json::from_slice(&last("/mixes").0.body).unwrap();
    let mix_of =
        |plan: MixPlan| Mix::new(plan, raw.key.params(), raw.destination(1).instance, 1).unwrap();
    let (accept, Reply::Answer(_, _, vote)) = last("/accept") else { panic!("node 1 voted") };
    let vote: Vote = serde_json::from_slice(&vote).unwrap();
    let attempt = mix_of(plan.clone()).attempt;
    for node in lab.nodes() {
        for votes in [vec![], vec![(1, vote.clone())], vec![(1, vote.clone()), (2, vote.clone())]] {
            let opening = json!(Opening::new(&votes, node, 0));
            let refusal = post(node, &format!("/rounds/1/mixes/{attempt}/open"), opening).await;
            assert_eq!(refusal.as_deref(), Some("conflict"));
        }
    }

    let one_update = MixPlan { included: plan.included[..1].to_vec(), ..plan.clone() };
    assert_eq!(
        post(1, "/rounds/1/mixes", json!(one_update)).await.as_deref(),
        Some("too_few_updates")
    );
    let one_group = MixPlan { nodes: vec![1, 2], ..plan.clone() };
    assert_eq!(post(1, "/rounds/1/mixes", json!(one_group)).await.as_deref(), Some("bad_request"));
    // Rows that have passed one group only can be neither kept nor voted for, nor skip a group.
    let weak = mix_of(MixPlan { nonce: Salt([1; 32]), ..plan });
    let turn = format!("/rounds/1/mixes/{}/turn", weak.attempt);
    assert_eq!(weak.groups, [[1, 2], [1, 3], [2, 3]]);
    for node in [1, 2] {
        assert_eq!(post(node, "/rounds/1/mixes", json!(weak.plan)).await, None);
    }
    assert_eq!(post(1, &turn, json!({ "step": 0 })).await, None);
    assert_eq!(post(2, &turn, json!({ "step": 2 })).await.as_deref(), Some("conflict"));
    for step in 0..3 {
        assert_eq!(
            post(1, "/handover/adopt", json!(weak.delivery(step))).await.as_deref(),
            Some("conflict")
        );
    }
    let mut proposal: Value = serde_json::from_slice(&accept.body).unwrap();
    proposal["decision"]["witnesses"] = json!(vec![weak.attempt; 3]);
    assert_eq!(post(1, "/rounds/1/accept", proposal).await.as_deref(), Some("cannot_apply"));

    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 2);
    model.check().await;
}

#[tokio::test]
async fn a_rotation_turns_mixing_on_and_off_and_too_few_nodes_are_refused() {
    let lab = Lab::new(4);
    let mut model = super::small(&lab, Scheme::Direct, 0).await;
    model.round(1).await;
    for (version, mix) in [(2, true), (3, false)] {
        let mut options = RotateOptions::default();
        options.plan.insert(model.owner.plan_options()).settings.mix = mix;
        let rotated = model.owner.rotate(lab.path("direct"), options).await.unwrap();
        assert_eq!(rotated.plan.subpacket_size, if mix { 2 } else { 3 });
        model.owner = rotated.owner;
        // Release 1 must refuse a key that it cannot follow, and read every other.
        assert_eq!(Raw::new(&model.owner.trainer_key()).file["format"], if mix { 2 } else { 1 });
        model.round(version).await;
        assert_eq!(model.check().await, version);
    }
    vector(&[1.0; LEN]).save(lab.path("w.npz")).unwrap();
    let create = "create m --cluster cluster.toml --weights w.npz --out m --scheme direct";
    lab.run(&format!("{create} --mix --collusion 2"))
        .fails(&["too few nodes to mix", "at least 5 nodes"]);
    lab.run(&format!("{create} --mix --spare 1 --collusion 2")).fails(&["at least 6 nodes"]);
    assert!(lab.run(create).ok().stderr.contains("--mix prevents"));
    let rotated = lab.run("rotate --key m/owner.key --out m --mix").ok();
    assert!(rotated.stdout.contains("mixed by 4 groups") && !rotated.stderr.contains("--mix"));
    assert!(lab.run("rotate --key m/owner.key --out m").ok().stdout.contains("mixed by"));
}
