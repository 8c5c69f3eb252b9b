//! The stored fixtures of a guarded model. Each has a published read too, which opens only while
//! the streams and hashes stay as they were.

use std::{fs, path::Path};

use pruw_client::{Conductor, Outcome, Owner, Trainer};
use pruw_tests::{Lab, guarded_options, quick, vector};

use super::{KEYS, LEN, NODES, current_fixture, expect_fixture, lose, pack, spike, unpack};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../migrations/guarded");

/// Two closed rounds under a norm bound, and a third that is decided and not applied. Its trainer
/// has a copy, a residual and the sealed update.
async fn write_fixture(out: &Path) {
    let mut lab = Lab::proxied(NODES).await;
    let mut options = guarded_options(0.25, 1, 1);
    options.plan.settings.min_updates = 1;
    options.plan.settings.max_norm = Some(16.0);
    let initial: Vec<f32> = (0..LEN).map(|place| place as f32).collect();
    let model = lab.create("m", &vector(&initial), options).await;
    let (owner, conductor) = (&model.owner, model.conductor());
    let enrolled = owner.enroll("enrolled").await.unwrap();
    let mut trainer = Trainer::with_options(&enrolled, quick()).unwrap();
    for round in 0..2 {
        trainer.submit(&spike(LEN, round, 0.5), 1.0).await.unwrap();
        conductor.commit().await.unwrap();
        trainer.sync().await.unwrap();
    }
    let published = conductor.publish(None).await.unwrap();
    let delta: Vec<f32> = (0..LEN).map(|place| place.saturating_sub(7) as f32).collect();
    conductor.stage(&trainer.seal(&vector(&delta), 1.0).unwrap().bytes).await.unwrap();
    lose(&lab, |request| request.path.ends_with("/apply"));
    conductor.commit().await.unwrap_err();

    fs::create_dir_all(out).unwrap();
    let keys = [owner.key().clone(), owner.trainer_key(), owner.conductor_key(), enrolled];
    KEYS.iter().zip(keys).for_each(|(name, key)| key.save(out.join(name)).unwrap());
    fs::write(out.join("trainer.state"), trainer.export_state()).unwrap();
    fs::write(out.join("published"), published).unwrap();
    pack(&mut lab, out);
}

async fn read_whole(fixture: &Path) {
    let (_lab, [owner, shared, conductor, enrolled]) = unpack(fixture).await;
    let values = |trainer: &Trainer| trainer.weights().unwrap().get("w").unwrap().to_f64();
    let mut expected: Vec<f64> =
        (0..LEN).map(|place| place as f64 + if place < 2 { 0.5 } else { 0.0 }).collect();
    let mut trainer = Trainer::new(&enrolled).unwrap();
    trainer.restore_state(&fs::read(fixture.join("trainer.state")).unwrap()).unwrap();
    assert_eq!(values(&trainer), expected);
    let mut reader = Trainer::new(&shared).unwrap();
    reader.receive(&fs::read(fixture.join("published")).unwrap()).unwrap();
    assert_eq!(values(&reader), expected);

    let conductor = Conductor::new(&conductor).unwrap();
    assert_eq!(conductor.commit().await.unwrap().version, 3);
    assert_eq!(trainer.sync().await.unwrap().settled[0].1, Outcome::Included);
    trainer.submit(&vector(&[0.0; LEN]), 1.0).await.unwrap();
    conductor.commit().await.unwrap();
    (8..LEN).for_each(|place| expected[place] += place as f64 - 7.0);
    reader.sync().await.unwrap();
    assert_eq!(values(&reader), expected);
    conductor.heal().await.unwrap();
    assert_eq!(Owner::new(&owner).unwrap().verify().await.unwrap().findings, []);
}

#[tokio::test]
async fn the_guarded_fixtures_of_every_format_are_read_whole() {
    expect_fixture(&current_fixture(FIXTURES), write_fixture).await;
    for fixture in fs::read_dir(FIXTURES).unwrap() {
        read_whole(&fixture.unwrap().path()).await;
    }
}
