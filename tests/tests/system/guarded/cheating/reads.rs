//! What the conductor can learn from reads and checks, and what it can make a trainer believe.

use pruw_client::{ErrorCode, ErrorKind, Outcome};
use pruw_core::{
    guarded::{
        check::Check,
        handover::{Handover, Subject},
        messages::{CheckRequest, HandoverStep, ReadRequest, ReadStep},
        outline::{Extent, Outline},
        read::{self, Unsigned},
        sharing::agreed_values,
    },
    ids::Digest,
    wire,
};
use pruw_tests::{guarded_options, random_weights, vector};

use super::{
    LIAR, SPARSE,
    scene::Scene,
    wire::{Call, Frame, Log, Route, shift_last},
};
use crate::guarded::{LEN, assert_sound};

fn whole(version: u64) -> ReadRequest {
    ReadRequest { version, since: None, extent: Extent::Whole }
}

/// Every combination of its values is 0, so whatever is not 0 is a pad or a mask.
async fn all_zero(nodes: u32) -> Scene {
    Scene::with(nodes, &vector(&[0.0; LEN]), guarded_options(SPARSE, 1, 0)).await
}

/// What the checks of all honest nodes for one request decode to.
async fn decoded_checks(scene: &Scene, route: impl Into<Route> + Copy, request: Frame) -> Vec<u32> {
    let mut checks = Vec::new();
    for node in scene.lab.nodes().filter(|&node| node != LIAR) {
        checks.push(scene.ask(node, route, request.clone()).await.unwrap().head::<Check>());
    }
    let shares = Vec::from_iter(checks.iter().map(|own| (own.signed.node, &own.shares[..])));
    agreed_values(&scene.dimensions(), &shares).expect("all nodes have shares of one mask")
}

fn assert_unrelated(lists: &[Vec<u32>]) {
    for (place, list) in lists.iter().enumerate() {
        for earlier in &lists[..place] {
            assert!(list.iter().zip(earlier).all(|(a, b)| a != b), "{list:?} and {earlier:?}");
        }
    }
}

/// Masks that depended on the choice of holders could be solved against each other.
#[tokio::test(flavor = "multi_thread")]
async fn the_checks_of_a_handover_have_one_mask_for_all_nodes_and_another_for_each_challenge() {
    let scene = all_zero(5).await;
    let history = scene.conductor.report(2).await.history;
    let subject = Subject::Storage { since: 0, version: 0, history };
    let mut decoded = vec![vec![0; 5]];
    for (givers, body) in [([2, 3], 0), ([2, 3], 1), ([2, 4], 0)] {
        let handover = Handover { subject, givers: givers.into(), target: LIAR };
        let request = CheckRequest { handover, body: Digest([body; 32]) };
        decoded.push(decoded_checks(&scene, HandoverStep::Check, Frame::of(&request)).await);
    }
    assert_unrelated(&decoded);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_versions_cannot_be_subtracted_by_their_reads_or_their_checks() {
    let scene = all_zero(4).await;
    let (conductor, dimensions) = (scene.model.conductor(), scene.dimensions());
    let mut files = vec![conductor.publish(None).await.unwrap()];
    for number in 0..2 {
        scene.model.writer(number).submit(&vector(&[0.0; LEN]), 1.0).await.unwrap();
    }
    conductor.commit().await.unwrap();
    files.push(conductor.publish(None).await.unwrap());
    assert_eq!(scene.model.check().await, 1);

    let (mut bodies, mut checks) = (vec![vec![0; LEN]], vec![vec![0; 5]]);
    for (version, file) in (0..).zip(&files) {
        let (_, _, rest) = Outline::split(&dimensions, file).unwrap();
        bodies.push(wire::symbols(&rest[..4 * LEN], LEN).unwrap());
        let request = Frame::of(&(whole(version), Digest([0; 32])));
        checks.push(decoded_checks(&scene, ReadStep::Check, request).await);
    }
    assert_unrelated(&bodies);
    assert_unrelated(&checks);
}

/// A read that is decoded from node 2 and from the liar, which adds `offset` to its last share.
async fn read_signed_by(scene: &Scene, signers: [u32; 3], offset: u32) -> Vec<u8> {
    let dimensions = scene.dimensions();
    let shares = async |node| scene.ask(node, ReadStep::Shares, Frame::of(&whole(0))).await;
    let (mut lie, honest) = (shares(LIAR).await.unwrap().content, shares(2).await.unwrap().content);
    shift_last(&mut lie, offset);
    let unsigned = Unsigned::decode(&dimensions, &[(LIAR, &lie), (2, &honest)]).unwrap();
    let (_, outline, padded) = Outline::split(&dimensions, &lie).unwrap();
    let padded = wire::symbols(padded, padded.len() / 4).unwrap();
    let mut checks = Vec::new();
    for node in signers {
        // Honest nodes cannot tell a wrong body by its hash, and sign their own shares for it.
        let request = Frame::of(&(whole(0), unsigned.body_hash));
        checks.push(match node {
            LIAR => read::check(&scene.liar, outline, &padded, &unsigned.body_hash).unwrap(),
            _ => scene.ask(node, ReadStep::Check, request).await.unwrap().head(),
        });
    }
    unsigned.finish(&checks)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trainer_refuses_values_that_a_node_and_the_conductor_have_changed() {
    let scene = Scene::new(4, SPARSE, 2).await;
    let mut trainer = scene.model.writer(0);
    for signers in [[1, 2, 3], [2, 3, 4], [1, 2, 2], [1, 1, 2]] {
        let forged = read_signed_by(&scene, signers, 1).await;
        assert_eq!(trainer.receive(&forged).unwrap_err().kind(), ErrorKind::Inconsistent);
    }
    trainer.receive(&read_signed_by(&scene, [1, 2, 3], 0).await).unwrap();
    assert_eq!(trainer.fixed_point().unwrap(), scene.model.clear);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_counts_once_after_a_false_late() {
    let mut scene = Scene::new(4, SPARSE, 2).await;
    let other = scene.stage(1).await[0];
    let (conductor, log) = (scene.model.conductor(), Log::default());
    // The node takes the update, waits for its round to include it, and says that it was late.
    log.intercept(&scene.lab, move |call: Call| {
        let conductor = conductor.clone();
        async move {
            let answer = call.send().await?;
            if !call.is(Route::Upload) {
                return Ok(answer);
            }
            conductor.commit_round(1).await.unwrap();
            // The time that an upload takes must leave the trainer its patience.
            tokio::time::sleep(pruw_tests::quick().patience).await;
            Err(ErrorCode::RoundClosed.because("the update is late"))
        }
    });
    let mut options = pruw_tests::quick();
    options.timeout *= 6;
    let mut trainer =
        pruw_client::Trainer::with_options(&scene.model.enrolled[1], options).unwrap();
    let receipt = trainer.submit(&random_weights(LEN, 1), 0.5).await.unwrap().receipt;
    assert_eq!((receipt.round, trainer.wait(&receipt).await.unwrap()), (1, Outcome::Included));
    assert_eq!((log.granted(Route::Upload).len(), trainer.in_flight()), (1, Vec::new()));

    // The update is no longer in flight, but a new trainer makes the same one of that delta.
    let mut twin = scene.model.writer(1);
    twin.sync().await.unwrap();
    let same = twin.seal(&random_weights(LEN, 1), 0.5).unwrap().submitted.receipt;
    scene.sent.insert(receipt.id, twin.sent(&same).unwrap());
    scene.note_closed(&[other, receipt.id]);
    assert_sound(&scene.model).await;
}
