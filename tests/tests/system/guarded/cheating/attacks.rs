//! Seven attacks that read single updates of other models. [`trusting`](super::trusting) shows the
//! first five succeed there, under the same names.

use pruw_core::{
    api::ErrorCode,
    field::Gf,
    guarded::{
        decision::Decided,
        handover::{Handover, Subject, add_terms},
        messages::{Delivery, HandoverStep, RoundStep},
        sharing::subsets,
        update::sealed_len,
    },
    handover,
    ids::Salt,
    wire::{PermutedIndex, indices},
};

use super::{
    DENSE, LIAR, SPARSE,
    scene::{Scene, assert_refused, dying_at},
    wire::{Answer, Call, Frame, Log, shift_last, shifted_opening, withheld},
};

const CHANGED: &str = "fail their check";
const ENDED: &str = "not at that call of that attempt";
/// Takes an index out of the model.
const TAG: u32 = 1 << 20;

/// Asserts that `victim` has refused to go on, and that the round got no further.
async fn assert_stopped_by(victim: u32, scene: &Scene, log: &Log) {
    let refusals = log.refusals();
    assert!(
        refusals.iter().any(|(node, own)| (*node, own.code) == (victim, ErrorCode::CheckFailed))
    );
    scene.assert_caught(victim, CHANGED).await;
    let mut answers = log.granted(RoundStep::Mix).into_iter().filter(|(node, ..)| *node == victim);
    assert!(answers.all(|(.., answer)| answer.head["endorsement"].is_null()));
    assert!(log.granted(RoundStep::Open).is_empty());
}

/// A round that is decided and opened, with each node's opening.
async fn opened(scene: &Scene) -> (Decided, Vec<Vec<u8>>) {
    let log = scene.commit_until(RoundStep::Apply, &[]).await;
    let decided: Decided = log.first(LIAR, |call| call.is(RoundStep::Apply)).request.head();
    let mut openings = Vec::new();
    for node in scene.lab.nodes() {
        openings.push(scene.ask(node, RoundStep::Open, Frame::of(&decided)).await.unwrap().content);
    }
    (decided, openings)
}

#[tokio::test(flavor = "multi_thread")]
async fn different_index_lists_and_audits() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    let ids = scene.stage(4).await;
    let (decided, openings) = opened(&scene).await;
    let attempt = decided.attempt.id(&scene.liar.committee.scope);
    for node in 2..=4 {
        // Any two shares fit some index, so the liar's could give each node another list.
        let shifted = shifted_opening(&scene.liar, &attempt, &openings[0], node);
        let mut unsigned = openings[2].clone();
        shift_last(&mut unsigned, node);
        for (shown, why) in [
            (vec![&shifted, &openings[1], &openings[2]], "contradict each other"),
            (vec![&shifted, &openings[1]], "3 different nodes"),
            (vec![&shifted, &openings[1], &openings[1]], "3 different nodes"),
            (vec![&openings[0], &openings[1], &unsigned], "node 3's is not"),
        ] {
            let content = Vec::from_iter(shown.into_iter().flatten().copied());
            let apply = Frame::new(&decided, &content);
            assert_refused(scene.ask(node, RoundStep::Apply, apply).await, why);
            scene.assert_caught(node, why).await;
        }
    }
    let status = scene.lab.run("status --key m/conductor.key").ok().stdout;
    assert_eq!(status.matches("it caught a lie in round 1").count(), 3, "{status}");

    let history = scene.assert_closes_with(&ids).await.history;
    let subject = handover::Subject::Storage { version: 1, history };
    let delivery = handover::Delivery { subject, nonce: Salt([1; 32]) };
    let audit = handover::Audit { delivery, nodes: vec![1, 2, 3] };
    assert_refused(scene.conductor.post_json(2, "/handover/audit", &audit).await, "guarded");
}

#[tokio::test(flavor = "multi_thread")]
async fn tags_in_what_is_handed_over() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    let ids = scene.stage_at(4, &[1, 3, 4]).await;
    let file_len = sealed_len(&scene.dimensions());
    let log = scene
        .fail_to_commit(move |mut call: Call| async move {
            if call.is(RoundStep::Copy) {
                call.request.content.chunks_mut(file_len).for_each(|file| shift_last(file, TAG));
            }
            call.send().await
        })
        .await;
    assert!(log.asked().iter().any(|call| call.is(RoundStep::Copy)));
    assert_eq!(scene.conductor.report(2).await.staged, 0);

    // The tags are added before the body is hashed, so the holders sign for the tagged body.
    for (step, giver, target) in [(0, 2, 1), (1, 3, 2), (2, 2, 3), (3, 2, 4)] {
        let log = scene
            .fail_to_commit(move |call: Call| async move {
                let mut answer = call.send().await?;
                if (call.node, call.mix_number()) == (giver, Some(step)) {
                    answer.tag_rows(|row| TAG * row as u32);
                }
                Ok(answer)
            })
            .await;
        assert_stopped_by(target, &scene, &log).await;
    }
    scene.assert_closes_with(&ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn skipping_all_rows_but_one_trainers() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    let ids = scene.stage(4).await;
    // The conductor changes the last body after it is hashed, when no turn is left to spread that.
    let kept = scene.dimensions().written_rows();
    let log = scene
        .fail_to_commit(move |mut call: Call| async move {
            if call.node == 4 && call.is(RoundStep::Mix) {
                call.request.tag_rows(|row| if row < kept { 0 } else { TAG });
            }
            call.send().await
        })
        .await;
    assert_stopped_by(4, &scene, &log).await;

    let (decided, openings) = opened(&scene).await;
    let mut trimmed = Frame::new(&decided, &openings[..3].concat());
    trimmed.head["attempt"]["change"]["mix"]["included"].as_array_mut().unwrap().truncate(1);
    let cut_short =
        Vec::from_iter(openings[..3].iter().flat_map(|own| &own[..own.len() - 4 * kept]).copied());
    for forged in [trimmed, Frame::new(&decided, &cut_short)] {
        assert_refused(scene.ask(2, RoundStep::Apply, forged).await, "signature");
    }
    scene.assert_closes_with(&ids).await;
    assert_eq!(scene.model.owner.rounds(None, 1).await.unwrap()[0].skipped_rows, 0);
}

async fn add_offsets_that_cancel(call: Call) -> Answer {
    let mut answer = call.send().await?;
    if call.node == LIAR && call.mix_number().is_some() {
        answer.tag_rows(|row| if row % 2 == 0 { TAG } else { Gf::sub(0, TAG) });
    }
    Ok(answer)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nodes_offsets_that_add_up_to_zero() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    scene.stage(4).await;
    let log = scene.fail_to_commit(add_offsets_that_cancel).await;
    assert_stopped_by(2, &scene, &log).await;
    assert_eq!(scene.model.check().await, 0);

    // With a spare, the round closes without the liar.
    let mut scene = Scene::new(5, SPARSE, 4).await;
    let ids = scene.stage(4).await;
    let log = Log::default();
    log.intercept(&scene.lab, add_offsets_that_cancel);
    scene.assert_closes_with(&ids).await;
    scene.assert_caught(2, CHANGED).await;
    let decided: Decided = log.granted(RoundStep::Open)[0].1.head();
    assert_eq!(decided.attempt.mixers().unwrap(), [2, 3, 4, 5]);
}

/// [`lock`](super::lock) has the ways of forcing the second set through.
#[tokio::test(flavor = "multi_thread")]
async fn two_sets_in_one_round() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    let ids = scene.stage(5).await;
    let first = scene.commit_until(RoundStep::Apply, &[]).await;
    assert!(first.granted(RoundStep::Open).len() >= 3);
    let second = scene.commit_until(RoundStep::Apply, &ids[..1]).await;
    assert!(second.granted(RoundStep::Open).is_empty());
    let refusals = second.refusals();
    assert!(
        refusals.iter().any(|(_, own)| own.detail.contains("locked on another")),
        "{refusals:?}"
    );
    scene.assert_closes_with(&ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handover_that_names_other_indices_or_records() {
    let mut scene = Scene::new(5, SPARSE, 2).await;
    let ids = scene.stage(2).await;
    scene.hasty_conductor().commit().await.unwrap();
    scene.note_closed(&ids);
    let log = Log::default();
    log.intercept(&scene.lab, async |call: Call| {
        if call.is(HandoverStep::Take) { withheld() } else { call.send().await }
    });
    scene.model.conductor().heal().await.unwrap();
    scene.lab.stop_intercepting();
    let mut take = log.first(5, |call| call.is(HandoverStep::Take));
    let honest = take.request.clone();
    let delivery: Delivery = honest.head();
    let (notes, body) = honest.content.split_at(delivery.notes_len);

    let mut moved = Frame::parse(notes);
    let other_rows =
        Vec::from_iter((0..moved.head["rows"].as_u64().unwrap() as u32).map(PermutedIndex));
    moved.content = indices::pack(&other_rows, 0..scene.dimensions().rows());
    let mut rewritten = Frame::parse(notes);
    rewritten.head["records"][0]["dropped_count"] = 1.into();
    for notes in [moved.bytes(), rewritten.bytes()] {
        let delivery = Delivery { notes_len: notes.len(), ..delivery.clone() };
        take.request = Frame::new(&delivery, &[&notes, body].concat());
        assert_refused(take.send().await, CHANGED);
    }
    let too_few = Delivery { checks: delivery.checks[..2].into(), ..delivery.clone() };
    take.request = Frame::new(&too_few, &honest.content);
    assert_refused(take.send().await, CHANGED);
    scene.assert_caught(5, CHANGED).await;
    assert_eq!(scene.conductor.report(5).await.version, 0);
    take.request = honest;
    take.send().await.unwrap();
    crate::guarded::assert_sound(&scene.model).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handover_without_a_mix_gives_a_colluding_node_only_its_own_shares() {
    let mut scene = Scene::new(4, DENSE, 2).await;
    let ids = scene.stage(2).await;
    let update = handover::Subject::Update { round: 1, id: ids[0] };
    let delivery = handover::Delivery { subject: update, nonce: Salt([1; 32]) };
    let transfer = handover::Transfer { delivery, group: vec![2, 3], target: LIAR, page: 0 };
    assert_refused(scene.conductor.post_json(2, "/handover/give", &transfer).await, "guarded");

    let history = scene.assert_closes_with(&ids).await.history;
    let subject = Subject::Storage { since: 0, version: 1, history };
    let mut learned = Vec::new();
    for givers in subsets(&[2, 3, 4], 2) {
        let handover = Handover { subject, givers, target: LIAR };
        let mut terms = Vec::new();
        for &giver in &handover.givers {
            let given = scene.ask(giver, HandoverStep::Give, Frame::of(&handover)).await.unwrap();
            terms.push(given.content[given.head::<usize>()..].to_vec());
        }
        let (mut body, mut shares) = (Vec::<u8>::new(), Vec::<u8>::new());
        add_terms(&[&terms[0], &terms[1]], terms[0].len(), &mut body).unwrap();
        let _ = handover.take(&scene.liar, &[], &body, &mut shares).unwrap();
        learned.push(shares);
    }
    assert!(learned.iter().all(|shares| *shares == learned[0]));

    let mixed_rows = Subject::Step { attempt: history, step: 0 };
    for (subject, givers, why) in [
        (subject, vec![2], "T + 1 nodes"),
        (subject, vec![2, 2], "T + 1 nodes"),
        (subject, vec![LIAR, 2], "T + 1 nodes"),
        (mixed_rows, vec![2, 3], "cannot be asked for"),
    ] {
        let request = Frame::of(&Handover { subject, givers, target: LIAR });
        assert_refused(scene.ask(2, HandoverStep::Give, request).await, why);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn running_an_attempt_again_after_it_is_evicted() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    let ids = scene.stage(4).await;
    let first = scene.commit_until(RoundStep::Accept, &[]).await;
    let second = scene.certificate(&[]).await;
    let mut calls = first.asked();
    calls.retain(|call| call.mix_number().is_some());
    assert_eq!(calls.len(), 4 * 6);
    for mut call in calls {
        // An attempt's id has no ballot, so a new one would not change its pads.
        let mut why = "under a higher ballot";
        if call.is(RoundStep::Propose) {
            call.request.head["ballot"] = serde_json::to_value(second.ballot).unwrap();
            why = ENDED;
        }
        assert_refused(call.send().await, why);
    }
    scene.assert_closes_with(&ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mix_takes_each_call_once_and_in_order_and_ends_with_a_restart() {
    let mut scene = Scene::new(5, SPARSE, 4).await;
    let ids = scene.stage(4).await;
    let is_dead = dying_at(|call| call.mix_number() == Some(2));
    let log = scene
        .fail_to_commit(move |call| {
            let is_dead = is_dead(&call);
            async move { if is_dead { withheld() } else { call.send().await } }
        })
        .await;
    let call = |node, number| log.first(node, |call| call.mix_number() == Some(number));

    // Node 1 has taken its first body, and turned the rows. A tag now would show that order.
    let mut again = call(1, 1);
    let answer = again.send().await.unwrap();
    again.request.tag_rows(|row| row as u32);
    assert!(again.send().await.unwrap() == answer && !answer.content.is_empty());
    let mut early = call(2, 2);
    early.request.head["number"] = 3.into();
    assert_refused(early.send().await, ENDED);
    call(3, 2).send().await.unwrap();
    assert_refused(call(3, 1).send().await, ENDED);
    scene.lab.restart(4).unwrap();
    for number in [2, 0] {
        assert_refused(call(4, number).send().await, ENDED);
    }
    // The spare knows the groups' secrets only for attempts that name it.
    assert_refused(scene.ask(5, RoundStep::Propose, call(4, 0).request).await, ENDED);
    scene.assert_closes_with(&ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_check_ends_the_attempt_for_good() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    let ids = scene.stage(4).await;
    let is_dead = dying_at(|call| call.mix_number() == Some(3));
    let log = scene
        .fail_to_commit(move |mut call| {
            let is_dead = is_dead(&call);
            if (call.node, call.mix_number()) == (2, Some(2)) {
                call.request.tag_rows(|row| row as u32);
            }
            async move { if is_dead { withheld() } else { call.send().await } }
        })
        .await;
    let call = |number| log.first(2, |call| call.mix_number() == Some(number));
    assert_refused(call(3).send().await, CHANGED);
    for number in [3, 2, 3, 0] {
        assert_refused(call(number).send().await, ENDED);
    }
    scene.assert_closes_with(&ids).await;
}
