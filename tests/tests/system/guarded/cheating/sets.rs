//! Sets that break a model's rules, with trainers who seal whatever the conductor likes.

use pruw_client::{Key, UpdateId};
use pruw_core::{
    field::fresh_rng,
    guarded::{
        ROW,
        attempt::{Attempt, Change, Evidence, Participant},
        messages::{Inventory, Proposal, RoundStep},
        update::{self, Header, Terms},
    },
    ids::Secret,
};
use pruw_tests::{guarded_options, random_weights};

use super::{
    DENSE, SPARSE,
    keys::Holder,
    scene::{Scene, assert_refused, ballot},
    wire::{Answer, Frame, Route},
};
use crate::guarded::LEN;

/// An update that a trainer makes without the SDK.
struct Draft {
    header: Header,
    envelope_keys: Vec<Secret>,
    rows: Vec<u32>,
}

impl Draft {
    /// One for the open round that adds nothing, each row at another index.
    fn new(scene: &Scene, key: &Key) -> Self {
        let dimensions = scene.dimensions();
        let header = Header {
            scope: scene.liar.committee.scope,
            round: scene.round,
            trainer: key.holder().unwrap().clone(),
            terms: Terms { base: Some(scene.round - 1), agreed: None },
        };
        let mut rows = Vec::new();
        for index in 0..dimensions.written_rows() as u32 {
            rows.extend([0; ROW]);
            rows.extend(dimensions.is_mixed().then_some(index));
        }
        Self { header, envelope_keys: Holder::of(key).field("/guard/envelope_keys"), rows }
    }

    fn seal(&self, scene: &Scene) -> (UpdateId, Frame) {
        let Self { header, envelope_keys, rows } = self;
        let (id, file) =
            update::seal(&scene.dimensions(), header, envelope_keys, rows, &mut fresh_rng());
        (id, Frame::new(&(), &file))
    }

    /// Brings it to every node as a copy, which nodes take more readily than an upload.
    async fn plant(&self, scene: &Scene) -> UpdateId {
        let (id, file) = self.seal(scene);
        for node in scene.lab.nodes() {
            let held: Inventory =
                scene.ask(node, RoundStep::Copy, file.clone()).await.unwrap().head();
            assert!(held.label(&id).is_some());
        }
        id
    }
}

async fn inventories(scene: &Scene) -> Vec<Inventory> {
    let mut all = Vec::new();
    for node in scene.lab.nodes() {
        all.push(scene.ask(node, RoundStep::Seal, Frame::of(&ballot(100))).await.unwrap().head());
    }
    all
}

/// The answer of node 2 to a proposal of these updates, each with any evidence for its length.
async fn propose(scene: &Scene, updates: &[(UpdateId, Option<Vec<Evidence>>)]) -> Answer {
    let mut updates = updates.to_vec();
    updates.sort_by_key(|&(id, _)| id);
    let included = Vec::from_iter(updates.iter().map(|&(id, _)| id));
    let change = if scene.dimensions().is_mixed() {
        let nonces = (1..).zip(inventories(scene).await);
        let participants = nonces.map(|(node, own)| Participant { node, nonce: own.nonce });
        Change::Mix { included, participants: participants.collect() }
    } else {
        Change::Add { included }
    };
    let (round, before) = (scene.round, scene.conductor.report(2).await.history);
    let attempt = Attempt { round, before, change, dropped: Vec::new(), decided_at_ms: 0 };
    let evidence = updates.into_iter().filter_map(|(_, evidence)| evidence).collect();
    let proposal = Proposal { ballot: ballot(100), attempt, evidence };
    scene.ask(2, RoundStep::Propose, Frame::of(&proposal)).await
}

async fn propose_ids(scene: &Scene, ids: &[UpdateId]) -> Answer {
    propose(scene, &Vec::from_iter(ids.iter().map(|&id| (id, None)))).await
}

#[tokio::test(flavor = "multi_thread")]
async fn each_node_checks_the_set_for_itself() {
    for write_rate in [SPARSE, DENSE] {
        let mut scene = Scene::new(4, write_rate, 3).await;
        let cohort = scene.model.owner.enroll_in_cohort(&["a", "b"], "c", 2).await.unwrap();
        let cohort = Vec::from_iter(cohort.0);
        let victim = scene.stage(1).await[0];
        let draft = |number: usize| Draft::new(&scene, &scene.model.enrolled[number]);
        let (first, again) = (draft(1).plant(&scene).await, draft(1).plant(&scene).await);
        let (second, revoked) = (draft(2).plant(&scene).await, draft(3).plant(&scene).await);
        // As if the victim had been shown another model than this trainer.
        let mut stale = draft(4);
        stale.header.terms.base = None;
        let stale = stale.plant(&scene).await;
        let member = Draft::new(&scene, &cohort[0]).plant(&scene).await;
        Draft::new(&scene, &cohort[1]).plant(&scene).await;

        for (set, why) in [
            (&[victim, first][..], "at least 3 updates"),
            (&[victim, first, first], "no attempt of that shape"),
            (&[victim, first, again], "two updates of one trainer"),
            (&[victim, first, stale], "different terms"),
            (&[victim, first, member], "part of a cohort"),
        ] {
            assert_refused(propose_ids(&scene, set).await, why);
            scene.assert_caught(2, why).await;
        }
        scene.model.owner.revoke("t3").await.unwrap();
        assert_refused(propose_ids(&scene, &[victim, first, revoked]).await, "revoked");
        assert_refused(
            propose_ids(&scene, &[victim, first, UpdateId([7; 32])]).await,
            "lacks an update",
        );
        propose_ids(&scene, &[victim, first, second]).await.unwrap();
    }
}

/// Made-up trainers would fill a round, and leave the victim alone in it.
#[tokio::test(flavor = "multi_thread")]
async fn one_key_seals_for_no_other_name() {
    let scene = Scene::new(4, SPARSE, 3).await;
    for name in ["t1", "trainer", "nobody"] {
        let mut forged = Draft::new(&scene, &scene.model.enrolled[0]);
        forged.header.trainer = name.parse().unwrap();
        let (_, file) = forged.seal(&scene);
        assert_refused(scene.ask(2, Route::Upload, file.clone()).await, "envelope");
        let held: Inventory = scene.ask(2, RoundStep::Copy, file).await.unwrap().head();
        assert_eq!(held.updates, []);
    }
}

async fn bounded() -> Scene {
    let mut options = guarded_options(SPARSE, 1, 0);
    options.plan.settings.max_norm = Some(0.5);
    Scene::with(4, &random_weights(LEN, 7), options).await
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_that_is_too_long_passes_on_no_evidence() {
    let mut scene = bounded().await;
    let ids = scene.stage(2).await;
    let mut long = Draft::new(&scene, &scene.model.enrolled[2]);
    long.rows[0] = 1 << 29;
    let long = long.plant(&scene).await;
    let all = inventories(&scene).await;
    let evidence_of = |id| {
        let held = all[..3].iter().flat_map(|own| &own.updates).filter(|own| own.label.id == id);
        Vec::from_iter(held.map(|own| own.evidence.clone().unwrap()))
    };
    let (short, true_one) = (evidence_of(ids[0]), evidence_of(long));
    // With only one honest share beside its own, the liar could make the proof say anything.
    let mut lie = true_one.clone();
    lie[0] = Evidence::new(&scene.liar, long, short[0].symbols.clone());
    for (evidence, why) in [
        (None, "not proven"),
        (Some(true_one), "not proven"),
        (Some(short.clone()), "signature"),
        (Some(lie[..2].into()), "3 different nodes"),
        (Some(lie), "contradict each other"),
    ] {
        assert_refused(
            propose(&scene, &[(ids[0], Some(short.clone())), (long, evidence)]).await,
            why,
        );
    }
    scene.assert_closes_with(&ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_overfull_position_is_skipped_whole() {
    let mut scene = bounded().await;
    let mut ids = scene.stage(2).await;
    let row = scene.sent[&ids[0]][0].0 / ROW;
    let key = &scene.model.enrolled[2];
    let colluder = Holder::of(key);
    let index = (0..).find(|&index| colluder.real(index) == row).unwrap();
    let mut pile = Draft::new(&scene, key);
    pile.rows = [1, 1, 1, 1, index].repeat(scene.dimensions().written_rows());
    let pile = pile.plant(&scene).await;
    ids.push(pile);
    scene.sent.insert(pile, Vec::new());
    scene.sent.values_mut().for_each(|sent| sent.retain(|(place, _)| place / ROW != row));
    scene.assert_closes_with(&ids).await;
    let skipped = scene.model.owner.rounds(None, 1).await.unwrap()[0].skipped_rows;
    assert!(skipped > scene.dimensions().written_rows() as u64);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_round_is_endorsed_past_the_privacy_budget() {
    let mut options = guarded_options(DENSE, 1, 0);
    let settings = &mut options.plan.settings;
    settings.max_norm = Some(0.5);
    (settings.dp_epsilon, settings.dp_delta, settings.dp_rounds) = (Some(8.0), Some(1e-5), Some(1));
    let mut scene = Scene::with(4, &random_weights(LEN, 7), options).await;
    let ids = scene.stage(2).await;
    scene.assert_closes_with(&ids).await;
    let (_, file) = Draft::new(&scene, &scene.model.enrolled[0]).seal(&scene);
    assert_refused(scene.ask(2, Route::Upload, file.clone()).await, "budget");
    let held: Inventory = scene.ask(2, RoundStep::Copy, file).await.unwrap().head();
    assert_eq!(held.updates, []);
    assert_refused(propose(&scene, &[]).await, "budget");
}
