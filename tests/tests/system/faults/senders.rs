//! The names of the keys behind each round's updates, through drops, lost disks and a rotation.

use std::time::{SystemTime, UNIX_EPOCH};

use pruw_client::{DropReason, Key, Owner, RotateOptions, Scheme, Trainer, UpdateId};
use pruw_tests::{Lab, quick, random_weights, scheme_options};
use serde_json::json;

use super::{LEN, Raw, lose, wipe};

async fn submit(key: &Key) -> UpdateId {
    let mut trainer = Trainer::with_options(key, quick()).unwrap();
    // An update that reaches too few nodes fails, and is in flight all the same.
    let _ = trainer.submit(&random_weights(LEN, 2), 0.1).await;
    trainer.in_flight()[0].id
}

/// Each update of round 1 with its key's name and why it was dropped, in the order of the names.
async fn listed(owner: &Owner) -> Vec<(String, UpdateId, Option<DropReason>)> {
    let updates = owner.rounds(Some(2), 1).await.unwrap().remove(0).updates.unwrap().into_iter();
    let mut listed: Vec<_> = updates
        .map(|update| (update.key.unwrap().to_string(), update.id, update.dropped))
        .collect();
    listed.sort();
    listed
}

#[tokio::test(flavor = "multi_thread")]
async fn rounds_name_the_keys_of_included_and_dropped_updates() {
    for mix in [false, true] {
        let mut lab = Lab::proxied(4).await;
        let mut options = scheme_options(Scheme::Case1, 0);
        options.plan.settings.mix = mix;
        let model = lab.create("m", &random_weights(LEN, 1), options).await;
        assert_eq!(lab.run("rounds --key m/owner.key --json").json(), json!([]));
        let ada = submit(&model.owner.enroll("ada").await.unwrap()).await;
        let shared = submit(&model.owner.trainer_key()).await;
        let eve = model.owner.enroll("eve").await.unwrap();
        lose(&lab, |request| request.node != 3 && request.path.ends_with("/updates"));
        let eve = submit(&eve).await;
        lab.stop_intercepting();

        let said = lab.run("commit --key m/conductor.key").ok().stdout;
        assert!(said.contains(&format!("dropped {eve:.12} from eve: it did not")), "{said}");
        let expected = [
            ("ada".to_owned(), ada, None),
            ("eve".to_owned(), eve, Some(DropReason::Incomplete)),
            ("trainer".to_owned(), shared, None),
        ];
        assert_eq!(listed(&model.owner).await, expected);
        let keys = model.conductor().rounds(None, 5).await.unwrap().remove(0).keys;
        assert_eq!([ada, eve, shared].map(|id| keys[&id].as_str()), ["ada", "eve", "trainer"]);
        let said = lab.run("rounds --key m/conductor.key").ok().stdout;
        let names = "2 included, 1 dropped\n  included from ada, trainer\n  dropped from eve: ";
        assert!(said.starts_with("round 1, 2") && said.contains(names), "{said}");

        let seen = lab.run("rounds --key m/trainer.key --json").json();
        let time = seen[0]["decided_at_ms"].as_u64().unwrap();
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
        assert!((now - 3_600_000..=now).contains(&time));
        assert_eq!([&seen[0]["included"], &seen[0]["dropped"]], [2, 1]);
        let answer =
            Raw::new(&model.owner.trainer_key()).call("GET", 3, "/summaries", vec![]).await;
        let answer: serde_json::Value = serde_json::from_slice(&answer).unwrap();
        assert_eq!(answer["rounds"], seen);
        assert!(seen[0]["updates"].is_null());

        wipe(&mut lab, 1);
        model.owner.repair().await.unwrap();
        let rotated = model.owner.rotate(lab.path("new"), RotateOptions::default()).await.unwrap();
        lab.restart_all();
        // Each call starts with another node, among them the one that knows no name.
        for _ in 0..8 {
            assert_eq!(listed(&rotated.owner).await, expected);
        }
    }
}
