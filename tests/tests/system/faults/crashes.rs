//! A kill, a full disk and an I/O error at each call that changes the disk, one after the other.

use std::{fs, time::Duration};

use pruw_client::{CreateOptions, Error, Owner, Scheme};
use pruw_tests::{Lab, Model, guarded_options, random_weights, scheme_options};

use super::{
    LEN,
    disk::{Armed, Fault, faulty_lab, on_faulty_disk},
    findings, lose, mend, setting, sled_of, small, spike, step, wipe,
};

impl Armed {
    /// [`Armed::clear`] for node 1. It is started again only after a kill, and must then serve by itself.
    async fn recover(&self, lab: &mut Lab, error: Option<&Error>) -> bool {
        let struck = self.clear();
        let cause = match self.fault {
            Fault::Kill => "node 1",
            Fault::Full => "disk is full",
            Fault::Broken | Fault::Glitch => "disk failed (Input/output error",
            Fault::Hang => "for its disk",
        };
        let text = error.map(Error::to_string);
        assert!(
            text.as_ref().is_none_or(|text| struck && text.contains(cause)),
            "{:?} after {}: {text:?}",
            self.fault,
            self.spared
        );
        if self.fault == Fault::Kill {
            lab.restart(1).unwrap();
        }
        self.await_ready(lab).await;
        struck
    }

    pub async fn await_ready(&self, lab: &Lab) {
        for _ in 0..1000 {
            let ready = pruw_tests::http_client().get(format!("{}/ready", lab.url(1))).send().await;
            if ready.unwrap().status().is_success() {
                return;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        panic!("{:?} after {} calls: the node does not come back", self.fault, self.spared);
    }
}

/// The long sweeps try every fifth call, unless `PRUW_STRIDE` says otherwise.
fn stride() -> u8 {
    setting("PRUW_STRIDE", 5) as u8
}

/// Runs `attempt` with the fault ever later, until that no longer strikes. An I/O error and a full
/// disk take the same path, so they take turns.
pub async fn at_every_call(least: u8, stride: u8, mut attempt: impl AsyncFnMut(Fault, u8) -> bool) {
    for faults in [[Fault::Kill; 2], [Fault::Full, Fault::Broken]] {
        let mut spared = 0;
        while attempt(faults[usize::from(spared % 2)], spared).await {
            spared += stride;
        }
        println!("{faults:?}: no longer strikes after {spared} calls");
        assert!(spared >= least, "{faults:?} struck only up to call {spared}");
    }
}

#[tokio::test]
async fn during_the_first_start() {
    let mut lab = faulty_lab(2);
    at_every_call(5, 1, async |fault, spared| {
        lab.kill(1);
        fs::remove_dir_all(lab.node_dir(1).join("data")).unwrap();
        let armed = Armed::new(&lab.node_dir(1), fault, spared);
        let started = lab.restart(1);
        let struck = armed.clear();
        assert_eq!(started.is_err(), struck);
        lab.restart(1).unwrap();
        small(&lab, Scheme::Direct, 0).await.owner.delete().await.unwrap();
        struck
    })
    .await;
}

#[tokio::test]
async fn during_a_later_start() {
    let mut lab = faulty_lab(2);
    let mut model = small(&lab, Scheme::Direct, 0).await;
    at_every_call(8, 1, async |fault, spared| {
        model.round(spared.into()).await;
        lab.kill(1);
        let armed = Armed::new(&lab.node_dir(1), fault, spared);
        let error = match lab.restart(1) {
            Ok(()) => model.trainer().sync().await.err(),
            Err(_) => None,
        };
        // A node that cannot even open its folder says so and ends, for its supervisor to retry.
        if error.is_none() && fault != Fault::Kill {
            let struck = armed.clear();
            lab.restart(1).unwrap();
            return struck;
        }
        let struck = armed.recover(&mut lab, error.as_ref()).await;
        model.check().await;
        struck
    })
    .await;
    assert_eq!(findings(&model).await, []);
}

#[tokio::test]
async fn during_a_create() {
    let (mut lab, weights) = (faulty_lab(4), random_weights(LEN, 1));
    let (cluster, keys) = (lab.cluster().unwrap(), lab.path("keys"));
    let create = || Owner::create(&cluster, "m", &weights, &keys, scheme_options(Scheme::Case1, 0));
    at_every_call(20, stride(), async |fault, spared| {
        let armed = Armed::new(&lab.node_dir(1), fault, spared);
        let first = create().await;
        let struck = armed.recover(&mut lab, first.as_ref().err()).await;
        let owner = match first {
            Ok(created) => created.owner,
            Err(_) => match create().await {
                Ok(created) => created.owner,
                // Only the last answer was lost: the model is whole, and its keys are written.
                Err(error) => {
                    assert!(error.to_string().contains("already exists"), "{error}");
                    Owner::new(&pruw_client::Key::load(keys.join("owner.key")).unwrap()).unwrap()
                }
            },
        };
        let model = Model::new(owner, &weights);
        model.check().await;
        model.owner.delete().await.unwrap();
        assert_eq!(fs::read_dir(lab.node_dir(1).join("data/store")).unwrap().count(), 1);
        struck
    })
    .await;
}

#[tokio::test]
async fn during_a_round() {
    during_a_round_of(LEN, dense(Scheme::Case1), 12).await;
}

#[tokio::test]
async fn during_a_round_whose_records_are_files() {
    during_a_round_of(8_000, dense(Scheme::Direct), 30).await;
}

#[tokio::test]
async fn during_a_guarded_round() {
    during_a_round_of(8_000, guarded_options(0.5, 1, 0), 40).await;
}

/// Updates this large make the node write a new image after every round.
fn dense(scheme: Scheme) -> CreateOptions {
    let mut options = scheme_options(scheme, 0);
    options.plan.settings.write_rate = 1.0;
    options
}

async fn during_a_round_of(len: usize, mut options: CreateOptions, least_calls: u8) {
    let mut lab = faulty_lab(4);
    options.plan.settings.min_updates = 1;
    let mut model = lab.create("m", &random_weights(len, 1), options).await;
    let (mut trainer, mut round) = (model.writer(2), model.round(0).await.version);
    at_every_call(least_calls, stride(), async |fault, spared| {
        round += 1;
        let delta = spike(len, round as usize % len, step(&model));
        let armed = Armed::new(&lab.node_dir(1), fault, spared);
        let submitted = trainer.submit(&delta, 1.0).await;
        let unsent = submitted.is_err();
        let committed = match submitted {
            Ok(_) => model.conductor().commit().await,
            Err(error) => Err(error),
        };
        // This waits for the image.
        let _ = model.owner.verify().await.is_ok();
        let struck = armed.recover(&mut lab, committed.as_ref().err()).await;
        if unsent {
            trainer.submit(&delta, 1.0).await.unwrap();
        }
        model.conductor().commit_round(round).await.unwrap();
        model.add(&[(round as usize % len, 1)]);
        assert_eq!(model.check().await, round);
        struck
    })
    .await;
    assert_eq!(findings(&model).await, []);
}

#[tokio::test]
async fn one_failed_call_among_good_ones_does_not_hang_a_commit() {
    let mut lab = faulty_lab(2);
    let mut model = small(&lab, Scheme::Direct, 0).await;
    for spared in 0..12 {
        for seed in 0..2 {
            let (_, sent) = model.push(seed).await;
            model.add(&sent);
        }
        let round = u64::from(spared) + 1;
        let armed = Armed::new(&lab.node_dir(1), Fault::Glitch, spared);
        let error = model.conductor().commit_round(round).await.err();
        // A commit is three durable steps, of at least three calls each.
        assert!(armed.recover(&mut lab, error.as_ref()).await || spared >= 9);
        model.conductor().commit_round(round).await.unwrap();
        assert_eq!(model.check().await, round);
    }
    assert_eq!(findings(&model).await, []);
}

#[tokio::test]
async fn during_a_repair() {
    let mut lab = faulty_lab(3).behind_proxies().await;
    // A repair hands over each kept round, so every try would be longer than the one before.
    lab.set_limit("kept_rounds", 1);
    let mut model = small(&lab, Scheme::Direct, 1).await;
    at_every_call(20, stride(), async |fault, spared| {
        lose(&lab, |request| request.node == 1);
        model.round(spared.into()).await;
        lab.stop_intercepting();
        if [5, 15].contains(&spared) {
            wipe(&mut lab, 1);
        }
        let armed = Armed::new(&lab.node_dir(1), fault, spared);
        let _ = model.owner.repair().await;
        let struck = armed.recover(&mut lab, None).await;
        mend(&model).await;
        struck
    })
    .await;
}

#[tokio::test]
async fn during_a_push_that_keeps_its_state() {
    let lab = Lab::new(2);
    let mut model = small(&lab, Scheme::Direct, 0).await;
    spike(LEN, 0, step(&model)).save(lab.path("one.npz")).unwrap();
    let push = || {
        let line = "push --key direct/trainer.key --delta one.npz --state state";
        on_faulty_disk().command().current_dir(lab.dir()).args(line.split(' ')).output().unwrap()
    };
    let (mut twice, mut last_kill) = (Vec::new(), 0);
    at_every_call(6, 1, async |fault, spared| {
        let armed = Armed::new(&lab.path("state"), fault, spared);
        let first = push();
        let struck = armed.clear();
        assert!(first.status.success() || struck && push().status.success());
        let included = model.round(1).await.included.len() as i32 - 2;
        model.add(&[(0, included)]);
        if included != 1 {
            assert_eq!((fault, included), (Fault::Kill, 2), "after {spared} calls");
            twice.push(spared);
        }
        last_kill = if fault == Fault::Kill && struck { spared } else { last_kill };
        model.check().await;
        struck
    })
    .await;
    // A push that is killed in its last sync is done, and the same push again is a new one.
    assert_eq!(twice, [last_kill]);
    let names = fs::read_dir(lab.dir()).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().contains("pruw-")).count(), 0);
}

#[tokio::test]
async fn between_the_pages_of_an_update() {
    let mut lab = Lab::new(2);
    let mut model =
        lab.create("m", &random_weights(2_000, 1), scheme_options(Scheme::Direct, 0)).await;
    for resent in [true, false] {
        for seed in 0..2 {
            let (_, sent) = model.push(seed).await;
            model.add(&sent);
        }
        let mut trainer = model.trainer();
        let receipt = trainer.submit(&random_weights(2_000, 2), 0.5).await.unwrap().receipt;
        lab.kill(1);
        let db = sled_of(&lab, 1);
        let (last, _) = db.scan_prefix([3]).next_back().unwrap().unwrap();
        assert!(!last.ends_with(&[0; 4]), "the update has several pages");
        db.remove(last).unwrap();
        db.flush().unwrap();
        drop(db);
        lab.restart(1).unwrap();
        if resent {
            trainer.resume().await.unwrap();
            model.add(&trainer.sent(&receipt).unwrap());
        }
        let committed = model.conductor().commit().await.unwrap();
        assert_eq!(committed.included.contains(&receipt.id), resent);
        lab.restart(1).unwrap();
        model.check().await;
        assert_eq!(findings(&model).await, []);
    }
}
