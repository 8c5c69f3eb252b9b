//! Ways of getting a second set decided in a round, with a node that signs anything.

use pruw_client::RotateOptions;
use pruw_core::{
    guarded::{
        attempt::{Attempt, Change},
        decision::{Certificate, Decided, Proven, Statement},
        keys::Signed,
        lock::Choice,
        messages::{Proposal, RoundStep},
    },
    round::Ballot,
};
use pruw_tests::{guarded_options, random_weights};

use super::{
    DENSE, LIAR, SPARSE,
    keys::Holder,
    scene::{Scene, assert_refused, ballot},
    wire::{Call, Frame, Log},
};
use crate::guarded::{LEN, assert_sound, wipe};

const LOCKED: &str = "locked on another attempt";
const OUTBID: &str = "higher ballot";

fn choice(scene: &Scene, ballot: Ballot, proven: &Proven) -> Choice {
    Choice { ballot, attempt: proven.attempt.id(&scene.liar.committee.scope) }
}

/// Asserts that no honest node opens or applies `proven` for these signatures.
async fn assert_undecided(scene: &Scene, ballot: Ballot, proven: &Proven, signed: &[Signed]) {
    let forged = Decided { attempt: proven.attempt.clone(), ballot, acceptances: signed.into() };
    for node in 2..=4 {
        for step in [RoundStep::Open, RoundStep::Apply] {
            assert_refused(scene.ask(node, step, Frame::of(&forged)).await, "signature");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_decision_no_other_set_gets_a_certificate() {
    for write_rate in [SPARSE, DENSE] {
        let mut scene = Scene::new(4, write_rate, 4).await;
        let ids = scene.stage(5).await;
        let (rival, chosen) = (scene.certificate(&ids[..1]).await, scene.certificate(&[]).await);
        // Node 4 hears nothing of it, and the liar ignores its lock.
        let decided = scene.decide(&[1, 2, 3], ballot(100), &chosen.proven).await;

        let (later, proven) = (ballot(101), &rival.proven);
        let postdated = Certificate { ballot: later, ..rival.clone() };
        for node in [2, 3] {
            assert_refused(scene.vote(node, later, proven, None).await, LOCKED);
            assert_refused(scene.vote(node, later, proven, Some(&rival)).await, LOCKED);
            for forged in [&postdated, &chosen] {
                assert_refused(scene.vote(node, later, proven, Some(forged)).await, "signature");
            }
            // Reopening a round does not undo its lock.
            scene.ask(node, RoundStep::Reopen, Frame::of(&later)).await.unwrap();
            scene.lab.restart(node).unwrap();
            assert_refused(scene.vote(node, later, proven, None).await, LOCKED);
            assert_refused(scene.accept(node, &rival).await, OUTBID);
        }
        let lie = Statement::Vote(choice(&scene, later, proven)).sign(&scene.liar);
        let unaware = scene.vote(4, later, proven, None).await.unwrap();
        for votes in [
            vec![lie, unaware],
            vec![lie, lie, unaware],
            vec![lie, Signed { node: 2, ..lie }, unaware],
            vec![lie, rival.votes[1], unaware],
        ] {
            let forged = Certificate { proven: proven.clone(), ballot: later, votes };
            assert_refused(scene.accept(4, &forged).await, "signature");
        }
        assert_undecided(&scene, decided.ballot, proven, &decided.acceptances).await;
        scene.assert_closes_with(&ids).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_liars_among_seven_nodes_get_no_second_set_either() {
    let options = guarded_options(SPARSE, 2, 0);
    let mut scene = Scene::with(7, &random_weights(LEN, 7), options).await;
    let ids = scene.stage(3).await;
    let (rival, chosen) = (scene.certificate(&ids[..1]).await, scene.certificate(&[]).await);
    scene.decide(&[1, 2, 3, 4, 5], ballot(100), &chosen.proven).await;

    let (later, proven) = (ballot(101), rival.proven);
    let owner = Holder::of(scene.model.owner.key());
    let lie = Statement::Vote(choice(&scene, later, &proven));
    let mut votes = Vec::from([1, 2].map(|liar| lie.sign(&owner.member(liar))));
    for node in 3..=7 {
        votes.extend(scene.vote(node, later, &proven, None).await);
    }
    assert_eq!(votes.len(), 4);
    let forged = Certificate { proven, ballot: later, votes };
    assert_refused(scene.accept(7, &forged).await, "5 different nodes");
    scene.assert_closes_with(&ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_quorums_acceptances_under_one_ballot_are_a_decision() {
    let mut scene = Scene::new(5, SPARSE, 4).await;
    let ids = scene.stage(5).await;
    let other = scene.certificate(&ids[..1]).await.proven;
    let certificate = scene.certificate(&[]).await;
    let Certificate { proven, ballot: first, votes } = &certificate;
    assert_undecided(&scene, *first, proven, votes).await;
    assert_undecided(&scene, *first, proven, &proven.endorsements).await;
    assert_refused(scene.vote(2, *first, &other, None).await, "another attempt under this ballot");

    // Three of five are a majority, but two of those need have only the liar in common.
    let mut acceptances = Vec::new();
    for node in 1..=3 {
        acceptances.push(scene.accept(node, &certificate).await.unwrap());
    }
    assert_undecided(&scene, *first, proven, &acceptances).await;
    let second = scene.decide(&[1, 2, 3, 4], ballot(100), proven).await;
    acceptances.push(second.acceptances[3]);
    assert_undecided(&scene, *first, proven, &acceptances).await;
    scene.assert_closes_with(&ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn votes_count_only_with_the_endorsement_of_every_node_of_the_mix() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    let ids = scene.stage(4).await;
    let certificate = scene.certificate(&[]).await;
    // That node may be the only one whose check has failed.
    for missing in 0..4 {
        let mut unproven = certificate.clone();
        unproven.proven.endorsements.remove(missing);
        let why = "the proof of an attempt";
        assert_refused(scene.vote(2, ballot(100), &unproven.proven, None).await, why);
        assert_refused(scene.accept(2, &unproven).await, why);
    }
    scene.assert_closes_with(&ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_decision_is_good_for_one_round_and_a_rollback_is_the_owners() {
    let mut scene = Scene::new(4, DENSE, 2).await;
    let ids = scene.stage(2).await;
    let proven = scene.certificate(&[]).await.proven;
    let decided = scene.decide(&[1, 2, 3], ballot(100), &proven).await;
    let before = scene.assert_closes_with(&ids).await.history;
    assert_refused(scene.ask(2, RoundStep::Apply, Frame::of(&decided)).await, "closed");

    let change = Change::Rollback { to: 0 };
    let attempt = Attempt { round: 2, before, change, dropped: Vec::new(), decided_at_ms: 0 };
    let proposal = Proposal { ballot: ballot(100), attempt: attempt.clone(), evidence: Vec::new() };
    let lie = Statement::Endorse(attempt.id(&scene.liar.committee.scope)).sign(&scene.liar);
    let proven = Proven { attempt, endorsements: vec![lie] };
    for node in 2..=4 {
        assert_refused(scene.ask(node, RoundStep::Propose, Frame::of(&proposal)).await, "owner");
        assert_refused(scene.vote(node, ballot(100), &proven, None).await, "signature");
    }
    assert_eq!(scene.model.check().await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rebuilt_node_takes_no_certificate_that_it_may_have_forgotten() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    let ids = scene.stage(5).await;
    let held_back = scene.certificate(&ids[..1]).await;
    // Only the node that loses its disk has heard of this ballot.
    scene.vote(2, ballot(1 << 20), &held_back.proven, None).await.unwrap();
    wipe(&mut scene.lab, 2);
    scene.model.owner.repair().await.unwrap();
    for node in 2..=4 {
        assert_refused(scene.accept(node, &held_back).await, OUTBID);
    }
    assert_refused(scene.vote(2, ballot(1 << 20), &held_back.proven, None).await, OUTBID);
    scene.assert_closes_with(&ids).await;
}

/// Its trainers would send their updates again, and the old nodes could still open the decided set.
#[tokio::test(flavor = "multi_thread")]
async fn a_decision_cannot_be_held_back_across_a_rotation() {
    let mut scene = Scene::new(4, SPARSE, 4).await;
    let ids = scene.stage(4).await;
    let proven = scene.certificate(&[]).await.proven;
    scene.decide(&[1, 2, 3], ballot(100), &proven).await;
    Log::default().intercept(&scene.lab, async |call: Call| {
        let mut answer = call.send().await?;
        if call.node == LIAR && call.is_for_inventory() {
            answer.censor(&[]);
        }
        Ok(answer)
    });
    let mut options = RotateOptions::default();
    options.drop_staged = true;
    let rotated = scene.model.owner.rotate(scene.lab.path("m"), options).await.unwrap();
    scene.model.owner = rotated.owner;
    scene.note_closed(&ids);
    assert_sound(&scene.model).await;
}
