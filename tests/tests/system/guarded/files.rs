//! Trainers that have no network, and whose files the platform carries.

use pruw_client::{DropReason, ErrorKind, Outcome};
use pruw_tests::{Lab, guarded_options, random_weights};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{LEN, small};

#[tokio::test]
async fn trainers_seal_and_receive_across_restarts_and_send_nothing_themselves() {
    let lab = Lab::new(4);
    let mut model = small(&lab, "m", 0.1, 1, 0).await;
    let conductor = model.conductor();
    let mut expected = [None; 3];
    for round in 1..=4u64 {
        let published = conductor.publish(round.checked_sub(2)).await.unwrap();
        let before = model.clear.clone();
        for number in 0..3 {
            let start = || {
                let mut trainer = model.writer(number);
                trainer.keep_state(lab.path(&format!("{number}.state"))).unwrap();
                trainer
            };
            let mut trainer = start();
            assert_eq!(trainer.since(), round.checked_sub(2));
            let synced = trainer.receive(&published).unwrap();
            assert_eq!(synced.settled.first().map(|settled| settled.1), expected[number as usize]);
            assert_eq!((synced.version, trainer.fixed_point().unwrap()), (round - 1, &before[..]));
            let delta = random_weights(LEN, number);
            let sealed = trainer.seal(&delta, 0.25).unwrap();
            drop(trainer);

            let mut trainer = start();
            assert_eq!(trainer.seal(&delta, 0.25).unwrap().bytes, sealed.bytes);
            assert_eq!(trainer.seal(&delta, 0.5).unwrap_err().kind(), ErrorKind::Conflict);
            assert_eq!((trainer.usage().sent_bytes, trainer.usage().received_bytes), (0, 0));
            // The platform loses one file.
            if number == round % 3 {
                expected[number as usize] =
                    Some(Outcome::Dropped { reason: Some(DropReason::Late) });
                continue;
            }
            for _ in 0..2 {
                assert_eq!(conductor.stage(&sealed.bytes).await.unwrap(), sealed.submitted.receipt);
            }
            model.add(&trainer.sent(&sealed.submitted.receipt).unwrap());
            expected[number as usize] = Some(Outcome::Included);
        }
        conductor.commit().await.unwrap();
    }
    model.check().await;
}

#[tokio::test]
async fn a_file_that_is_changed_foreign_or_old_is_refused_and_changes_nothing() {
    let lab = Lab::new(4);
    let mut model = small(&lab, "m", 0.1, 1, 0).await;
    let other = small(&lab, "other", 0.1, 1, 0).await;
    let conductor = model.conductor();
    let first = conductor.publish(None).await.unwrap();
    model.round(1).await;
    let changes = conductor.publish(Some(0)).await.unwrap();
    let mut trainer = model.writer(0);
    assert!(trainer.receive(&changes).unwrap_err().to_string().contains("needs the whole model"));
    let mut trainer = model.writer(0);
    trainer.receive(&first).unwrap();
    let state = trainer.export_state();
    for place in 0..changes.len() {
        let mut changed = changes.clone();
        changed[place] ^= 1 << (place % 8);
        trainer.receive(&changed).unwrap_err();
    }
    for file in [&changes[..changes.len() - 1], &[&changes[..], &[0]].concat(), &[]] {
        assert_eq!(trainer.receive(file).unwrap_err().kind(), ErrorKind::Inconsistent);
    }
    let foreign = other.conductor().publish(None).await.unwrap();
    assert_eq!(trainer.receive(&foreign).unwrap_err().kind(), ErrorKind::Key);
    assert!(trainer.export_state() == state);
    trainer.receive(&changes).unwrap();
    assert!(trainer.receive(&first).unwrap_err().to_string().contains("has seen version 1"));
    assert_eq!(trainer.fixed_point().unwrap(), model.clear);

    let sealed = trainer.seal(&random_weights(LEN, 1), 1.0).unwrap().bytes;
    assert_eq!(other.conductor().stage(&sealed).await.unwrap_err().kind(), ErrorKind::Input);
    let mut rng = StdRng::seed_from_u64(1);
    // The header and the body. A changed envelope is refused by its own node alone.
    for place in (0..40)
        .map(|turn| if turn % 2 == 0 { rng.random_range(0..300) } else { sealed.len() - turn })
    {
        let mut changed = sealed.clone();
        changed[place] ^= 1;
        conductor.stage(&changed).await.unwrap_err();
    }
    assert_eq!(conductor.status().await.unwrap().staged, 0);
}

#[tokio::test]
async fn files_are_as_large_as_the_plan_says_and_hardly_larger_than_their_values() {
    const PARAMETERS: usize = 200_000;
    let lab = Lab::new(5);
    let weights = random_weights(PARAMETERS, 1);
    for (write_rate, most) in [(0.05, 0.065), (1.0, 1.01)] {
        let options = guarded_options(write_rate, 1, 1);
        let mut model = lab.create(&format!("m{most}"), &weights, options).await;
        let plan = model.owner.key().plan();
        let whole = model.conductor().publish(None).await.unwrap();
        let mut trainer = model.writer(7);
        trainer.receive(&whole).unwrap();
        let sealed = trainer.seal(&weights, 0.1).unwrap().bytes;
        assert_eq!(
            (sealed.len() as u64, whole.len() as u64),
            (plan.upload_bytes, plan.download_bytes)
        );
        let share = |file: &[u8]| file.len() as f64 / (4 * PARAMETERS) as f64;
        assert!(share(&sealed) <= most, "{}", share(&sealed));

        model.round(1).await;
        let changes = model.conductor().publish(Some(0)).await.unwrap();
        assert!(share(&changes) <= (2.1 * write_rate + 0.01).min(1.01), "{}", share(&changes));
    }
}
