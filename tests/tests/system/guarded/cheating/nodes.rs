//! One node lies to an honest conductor, trainer or owner, who go on without it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::SystemTime,
};

use pruw_client::ErrorCode;
use pruw_core::guarded::{
    decision::Decided,
    keys::Member,
    messages::{CheckRequest, HandoverStep, ReadStep, RoundStep},
    update::sealed_len,
};
use pruw_tests::Reply;
use serde_json::json;

use super::{
    DENSE, LIAR, SPARSE,
    scene::Scene,
    wire::{
        Call, Frame, Log, Route, envelopes, shift_last, shifted_opening, spoil_signatures, withheld,
    },
};
use crate::guarded::{assert_sound, wipe};

/// What the liar does with some requests.
#[derive(Clone, Copy)]
enum Act {
    /// It changes its true answer.
    Change(fn(&Member, &Call, &mut Frame)),
    /// It does nothing, and gives this reason.
    Refuse(ErrorCode),
}

#[derive(Clone, Copy)]
struct Lie(&'static str, &'static [Route], Act);

const INVENTORY: &[Route] = &[Route::Round(RoundStep::Seal), Route::Round(RoundStep::Copy)];
const PROOF: &[Route] = &[Route::Round(RoundStep::Propose), Route::Round(RoundStep::Mix)];
const VOTES: &[Route] = &[PROOF[0], PROOF[1], Route::Round(RoundStep::Vote)];
const ACCEPT: &[Route] = &[Route::Round(RoundStep::Accept)];
const OPEN: &[Route] = &[Route::Round(RoundStep::Open)];
const REPORT: &[Route] = &[Route::Report];

const SHIFT: Act = Act::Change(|_, _, answer| shift_last(&mut answer.content, 1));
const CUT: Act = Act::Change(|_, _, answer| answer.content.truncate(answer.content.len() / 2));
const FORGE: Act = Act::Change(|_, _, answer| spoil_signatures(&mut answer.head));

fn set(answer: &mut Frame, field: &str, value: serde_json::Value) {
    answer.head[field] = value;
}

fn invent_update(_: &Member, _: &Call, answer: &mut Frame) {
    let updates = answer.head["updates"].as_array_mut().unwrap();
    let mut invented = updates[0].clone();
    invented["label"]["id"] = "ff".repeat(32).into();
    updates.push(invented);
}

fn repeat_updates(_: &Member, _: &Call, answer: &mut Frame) {
    let updates = answer.head["updates"].as_array_mut().unwrap();
    *updates = updates.iter().flat_map(|held| [held.clone(), held.clone()]).collect();
}

fn rename_trainers(_: &Member, _: &Call, answer: &mut Frame) {
    for held in answer.head["updates"].as_array_mut().unwrap() {
        held["label"]["trainer"] = "t7".into();
    }
}

/// The highest that honest nodes would hear of.
fn inflate_ballot(_: &Member, _: &Call, answer: &mut Frame) {
    let number = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    answer.head["promised"] = json!({ "number": number, "proposer": u64::MAX });
}

/// The files keep their ids, and no honest node can open them.
fn spoil_envelopes(liar: &Member, _: &Call, answer: &mut Frame) {
    for file in answer.content.chunks_mut(sealed_len(liar.dimensions())) {
        envelopes(liar.dimensions(), file).fill(0);
    }
}

fn forge_vote(_: &Member, call: &Call, answer: &mut Frame) {
    let is_alone = call.is(RoundStep::Vote);
    spoil_signatures(if is_alone { &mut answer.head } else { &mut answer.head["vote"] });
}

fn sign_other_indices(liar: &Member, call: &Call, answer: &mut Frame) {
    let attempt = call.request.head::<Decided>().attempt.id(&liar.committee.scope);
    answer.content = shifted_opening(liar, &attempt, &answer.content, 1);
}

const IN_ANY_ROUND: &[Lie] = &[
    Lie("a later version", REPORT, Act::Change(|_, _, own| set(own, "version", json!(999)))),
    Lie(
        "another history",
        REPORT,
        Act::Change(|_, _, own| set(own, "history", json!("5e".repeat(32)))),
    ),
    Lie("no updates", INVENTORY, Act::Change(|_, _, own| set(own, "updates", json!([])))),
    Lie("no room", INVENTORY, Act::Change(|_, _, own| set(own, "capacity", json!(2)))),
    Lie("a high promise", REPORT, Act::Change(inflate_ballot)),
    Lie("each update twice", INVENTORY, Act::Change(repeat_updates)),
    Lie("other trainers", INVENTORY, Act::Change(rename_trainers)),
    Lie("spoiled envelopes", &[Route::Round(RoundStep::Fetch)], Act::Change(spoil_envelopes)),
    Lie("an invented update", INVENTORY, Act::Change(invent_update)),
    Lie("a rival at the seal", INVENTORY, Act::Refuse(ErrorCode::Outbid)),
    Lie("changed files", &[Route::Round(RoundStep::Fetch)], SHIFT),
    Lie("forged signatures in the proof", PROOF, FORGE),
    Lie("a failed check", PROOF, Act::Refuse(ErrorCode::CheckFailed)),
    Lie("a rival during the proof", PROOF, Act::Refuse(ErrorCode::Outbid)),
    Lie("forged votes", VOTES, Act::Change(forge_vote)),
    Lie("a forged acceptance", ACCEPT, FORGE),
    Lie("a rival at the acceptance", ACCEPT, Act::Refuse(ErrorCode::Outbid)),
    Lie("nothing to apply", &[Route::Round(RoundStep::Apply)], Act::Refuse(ErrorCode::CannotApply)),
];

const IN_A_MIX: &[Lie] = &[
    Lie("changed terms", PROOF, SHIFT),
    Lie("short terms", PROOF, CUT),
    Lie("no checks", PROOF, Act::Change(|_, _, own| set(own, "checks", json!([])))),
    Lie("no endorsement", PROOF, Act::Change(|_, _, own| set(own, "endorsement", json!(null)))),
    Lie("a changed opening", OPEN, SHIFT),
    Lie("a short opening", OPEN, CUT),
    Lie("other indices, signed", OPEN, Act::Change(sign_other_indices)),
];

/// From now on the liar tells `lie`. Returns how often it has.
fn tell(scene: &Scene, Lie(_, routes, act): Lie) -> Arc<AtomicU32> {
    let told = Arc::new(AtomicU32::new(0));
    let (count, liar) = (told.clone(), scene.liar.clone());
    Log::default().intercept(&scene.lab, move |call: Call| {
        let (count, liar) = (count.clone(), liar.clone());
        async move {
            if call.node != LIAR || !routes.contains(&call.route) {
                return call.send().await;
            }
            let change = match act {
                Act::Change(change) => change,
                Act::Refuse(code) => {
                    count.fetch_add(1, Ordering::SeqCst);
                    return Err(code.because("so the liar says"));
                }
            };
            let truth = call.send().await?;
            let mut answer = truth.clone();
            change(&liar, &call, &mut answer);
            count.fetch_add((answer != truth).into(), Ordering::SeqCst);
            Ok(answer)
        }
    });
    told
}

async fn assert_rounds_close(mut scene: Scene, lies: &[Lie]) {
    let mut failures = Vec::new();
    for &lie in lies {
        // The liar is the first to be asked for the files.
        let ids = scene.stage_at(3, &[LIAR, 2]).await;
        let told = tell(&scene, lie);
        let committed = scene.model.conductor().commit().await;
        scene.lab.stop_intercepting();
        assert!(told.load(Ordering::SeqCst) > 0, "{} was never told", lie.0);
        match committed.map(|committed| committed.included.len()) {
            Ok(3) => drop(scene.assert_closes_with(&ids).await),
            Ok(included) => panic!("{}: {included} of 3 updates are included", lie.0),
            Err(error) => {
                failures.push(format!("{}: {error}", lie.0));
                scene.assert_closes_with(&ids).await;
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mixed_round_closes_with_a_spare_whatever_the_liar_says() {
    assert_rounds_close(Scene::new(5, SPARSE, 2).await, &[IN_ANY_ROUND, IN_A_MIX].concat()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dense_round_closes_with_a_spare_whatever_the_liar_says() {
    assert_rounds_close(Scene::new(4, DENSE, 2).await, IN_ANY_ROUND).await;
}

fn sign_other_shares(liar: &Member, call: &Call, answer: &mut Frame) {
    let CheckRequest { handover, body } = call.request.head();
    *answer = Frame::of(&handover.check(liar, &body, &[], &vec![1u32]).unwrap());
}

fn change_notes(_: &Member, _: &Call, answer: &mut Frame) {
    let (notes, term) = answer.content.split_at(answer.head());
    let mut notes = Frame::parse(notes);
    notes.head["records"][0]["dropped_count"] = 1.into();
    let notes = notes.bytes();
    *answer = Frame::new(&notes.len(), &[&notes, term].concat());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_is_healed_whatever_the_liar_says() {
    const GIVE: &[Route] = &[Route::Handover(HandoverStep::Give)];
    const CHECK: &[Route] = &[Route::Handover(HandoverStep::Check)];
    for write_rate in [SPARSE, DENSE] {
        let mut scene = Scene::new(5, write_rate, 2).await;
        for lie in [
            Lie("a changed term", GIVE, SHIFT),
            Lie("a short term", GIVE, CUT),
            Lie("other records", GIVE, Act::Change(change_notes)),
            Lie("no such round", GIVE, Act::Refuse(ErrorCode::HistoryPruned)),
            Lie("a forged check", CHECK, FORGE),
            Lie("a check of other shares", CHECK, Act::Change(sign_other_shares)),
        ] {
            let ids = scene.stage(2).await;
            Log::default().intercept(&scene.lab, async |call: Call| {
                if call.node == 5 { withheld() } else { call.send().await }
            });
            scene.hasty_conductor().commit().await.unwrap();
            scene.note_closed(&ids);
            let told = tell(&scene, lie);
            let healed = scene.model.conductor().heal().await.unwrap();
            scene.lab.stop_intercepting();
            assert_eq!(healed.caught_up, [5], "{}: {healed:?}", lie.0);
            assert!(told.load(Ordering::SeqCst) > 0, "{} was never told", lie.0);
            assert_sound(&scene.model).await;
        }
        scene.assert_caught(5, "fail their check").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_are_right_whatever_the_liar_says() {
    const SHARES: &[Route] = &[Route::Read(ReadStep::Shares)];
    const CHECK: &[Route] = &[Route::Read(ReadStep::Check)];
    let mut scene = Scene::new(4, SPARSE, 2).await;
    let ids = scene.stage(2).await;
    scene.assert_closes_with(&ids).await;
    let weights = scene.model.owner.pull(None).await.unwrap().weights;
    for lie in [
        Lie("changed shares", SHARES, SHIFT),
        Lie("short shares", SHARES, CUT),
        Lie("another outline", SHARES, Act::Change(|_, _, own| own.content[70] ^= 1)),
        Lie("no such version", SHARES, Act::Refuse(ErrorCode::VersionUnavailable)),
        Lie("a forged check", CHECK, FORGE),
        Lie("a later version", REPORT, Act::Change(|_, _, own| set(own, "version", json!(2)))),
        Lie("an earlier version", REPORT, Act::Change(|_, _, own| set(own, "version", json!(0)))),
    ] {
        let told = tell(&scene, lie);
        // Readers choose their nodes at random, and the liar half of the time.
        for _ in 0..64 {
            assert_eq!(scene.model.check().await, 1, "{}", lie.0);
            assert_eq!(scene.model.owner.pull(None).await.unwrap().weights, weights, "{}", lie.0);
            if told.load(Ordering::SeqCst) > 1 {
                break;
            }
        }
        assert!(told.load(Ordering::SeqCst) > 0, "{} was never told", lie.0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_owner_rebuilds_a_node_only_from_three_that_agree() {
    for nodes in [4, 5] {
        let mut scene = Scene::new(nodes, SPARSE, 2).await;
        let ids = scene.stage(2).await;
        scene.assert_closes_with(&ids).await;
        wipe(&mut scene.lab, nodes);
        scene.lab.intercept(async |exchange| match exchange.forward().await {
            Reply::Answer(status, headers, body)
                if exchange.node == LIAR && exchange.path.contains("/storage/shares/") =>
            {
                let mut body = body.to_vec();
                shift_last(&mut body, 1);
                Reply::Answer(status, headers, body.into())
            }
            reply => reply,
        });
        let repaired = scene.model.owner.repair().await;
        scene.lab.stop_intercepting();
        assert_eq!(repaired.is_ok(), nodes == 5, "{repaired:?}");
        if nodes == 4 {
            scene.model.owner.repair().await.unwrap();
        }
        assert_sound(&scene.model).await;
    }
}
