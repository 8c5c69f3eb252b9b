//! What a trainer warns of while it trains, and that it does so once.

use pruw_client::{Base, ErrorKind, Scheme, SubmitOptions, Tensor, Trainer, Warning, Weights};
use pruw_tests::{Lab, Model, scheme_options, vector};
use rand::{RngExt, SeedableRng, rngs::StdRng};

async fn create(lab: &Lab, name: &str, weights: &Weights, write_rate: f64) -> Model {
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.write_rate = write_rate;
    options.plan.settings.min_updates = 1;
    lab.create(name, weights, options).await
}

/// Fifteen weights, and one value that no rule knows as a statistic.
fn with_spread(weight: f32, spread: f32) -> Weights {
    let mut weights = vector(&[weight; 15]);
    weights.insert("spread", Tensor::new(&[1], &[spread]).unwrap());
    weights
}

async fn read(trainer: &mut Trainer, name: &str) -> f32 {
    trainer.sync().await.unwrap();
    trainer.weights().unwrap().get(name).unwrap().to_vec().unwrap()[0]
}

/// Closes `rounds` rounds in which nothing changes.
async fn idle(model: &Model, rounds: usize) {
    for _ in 0..rounds {
        model.trainer().submit(&vector(&[0.0]), 1.0).await.unwrap();
        model.conductor().commit().await.unwrap();
    }
}

#[tokio::test]
async fn some_trainer_warns_before_the_residuals_turn_a_tensor_negative() {
    let lab = Lab::new(2);
    for seed in 0..4 {
        let mut rng = StdRng::seed_from_u64(seed);
        let model = create(&lab, &format!("m{seed}"), &with_spread(0.0, 0.5), 0.25).await;
        let share = rng.random_range(0.1..0.9);
        let mut trainers = [share, 1.0 - share]
            .map(|share| (model.trainer(), share, rng.random_range(0.0..0.2f32), 0));
        let mut least = 0.5f32;
        for round in 0..7 {
            // The weights' changes crowd the other out of the first updates.
            let change = if round < 3 { 1.0 } else { 0.0 };
            for (trainer, share, target, warned) in &mut trainers {
                let spread = read(trainer, "spread").await;
                least = least.min(spread);
                let submitted =
                    trainer.submit(&with_spread(change, *target - spread), *share).await;
                let turns = |warning: &&Warning| matches!(warning, Warning::TurnsNegative { tensor, .. } if tensor == "spread");
                let count = submitted.unwrap().warnings.iter().filter(turns).count();
                assert!(count == 0 || spread > 0.0, "too late, at {spread}");
                *warned += count;
            }
            model.conductor().commit().await.unwrap();
        }
        let counts = trainers.map(|(.., warned)| warned);
        assert!(least < 0.0, "seed {seed} shows no overshoot");
        assert_eq!(counts.into_iter().max(), Some(1), "seed {seed}");
    }
}

#[tokio::test]
async fn a_change_of_sign_that_is_meant_or_harmless_gets_no_warning() {
    let lab = Lab::new(2);
    for (name, start, changes) in [
        ("meant", 0.5, [-0.75, 0.0, 0.0]),
        ("stays", 0.5, [-0.125, -0.125, -0.25]),
        ("bias", 0.0, [3.0, -2.0, -2.0]),
    ] {
        let model = create(&lab, name, &with_spread(0.0, start), 0.25).await;
        let mut trainer = model.trainer();
        for (round, change) in changes.into_iter().enumerate() {
            trainer.sync().await.unwrap();
            let crowd = if round == 0 { 0.0 } else { 8.0 };
            let submitted = trainer.submit(&with_spread(crowd, change), 1.0).await.unwrap();
            assert_eq!(submitted.warnings, [], "{name}");
            model.conductor().commit().await.unwrap();
        }
    }
}

#[test]
fn a_loop_of_pushes_warns_once_of_a_turning_sign_and_names_a_remedy_that_works() {
    let lab = Lab::new(2);
    with_spread(0.0, 0.5).save(lab.path("in")).unwrap();
    let create = "create m --cluster cluster.toml --weights in --out . --scheme direct";
    lab.run(&format!("{create} --write-rate 0.25 --min-updates 1")).ok();
    let train = |keys: &str| {
        with_spread(1.0, -0.375).save(lab.path("delta")).unwrap();
        let pushed =
            lab.run(&format!("push --key {keys}/trainer.key --delta delta --state {keys}/s"));
        lab.run(&format!("commit --key {keys}/conductor.key")).ok();
        pushed.ok().stderr.contains("`pruw rotate --always 'spread'`")
    };
    assert_eq!([train("."), train("."), train(".")], [false, true, false]);
    lab.run("rotate --key owner.key --out new --always spread").ok();
    assert!(!train("new"));
    lab.run("pull --key new/trainer.key --out out").ok();
    let pulled = Weights::load(lab.path("out")).unwrap();
    assert_eq!(pulled.get("spread").unwrap().to_f64(), [0.125]);
}

#[tokio::test]
async fn a_stale_base_is_pointed_out_once_until_the_trainer_catches_up() {
    let lab = Lab::new(2);
    let model = create(&lab, "m", &vector(&[1.0]), 1.0).await;
    let mut trainer = model.trainer();
    let mut staleness = Vec::new();
    for (syncs, missed) in [(true, 9), (false, 0), (true, 0), (true, 1), (true, 2)] {
        if syncs {
            trainer.sync().await.unwrap();
        }
        idle(&model, missed).await;
        staleness.push(match trainer.submit(&vector(&[0.0]), 1.0).await.unwrap().warnings[..] {
            [Warning::StaleBase { rounds, .. }] => Some(rounds),
            [] => None,
            ref other => panic!("{other:?}"),
        });
        model.conductor().commit().await.unwrap();
    }
    assert_eq!(staleness, [Some(9), None, None, None, Some(2)]);
}

#[tokio::test]
async fn a_delta_beyond_the_limit_is_refused_and_leaves_nothing_behind() {
    let lab = Lab::new(2);
    let model = create(&lab, "m", &vector(&[1.0]), 1.0).await;
    let mut trainer = model.trainer();
    trainer.set_max_staleness(Some(2));
    let unread = trainer.submit(&vector(&[100.0]), 1.0).await.unwrap_err();
    assert!(unread.to_string().contains("sync first"), "{unread}");

    trainer.sync().await.unwrap();
    idle(&model, 3).await;
    let refused = trainer.submit(&vector(&[100.0]), 1.0).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Conflict);
    assert!(refused.to_string().contains("version 0, which is 3 round(s) old"), "{refused}");

    let mut options = SubmitOptions::default();
    options.base = Base::Version(1);
    let submitted = trainer.submit_with(&vector(&[0.5]), 1.0, options).await.unwrap();
    assert_eq!(submitted.warnings, []);
    model.conductor().commit().await.unwrap();
    assert_eq!(read(&mut trainer, "w").await, 1.5);
}

#[tokio::test]
async fn push_judges_the_base_that_it_is_given() {
    let lab = Lab::new(2);
    let model = create(&lab, "m", &vector(&[1.0]), 1.0).await;
    vector(&[0.25]).save(lab.path("delta")).unwrap();
    let push = |flags: &str| lab.run(&format!("push --key m/trainer.key --delta delta {flags}"));
    push("--state state").ok();
    idle(&model, 3).await;
    for quiet in ["--state state --no-sync", "--base 2", "--base 0 --max-staleness 3"] {
        assert_eq!(push(quiet).ok().stderr, "", "{quiet}");
    }
    assert!(push("--base 0").ok().stderr.contains("stale base, version 0, which is 3"));
    push("--base 2 --max-staleness 0").fails(&["the limit is 0", "not taken"]);
    push("--base 4").fails(&["the model is at version 3"]);
    push("--max-staleness 0").fails(&["--base"]);
    model.conductor().commit().await.unwrap();
    assert_eq!(read(&mut model.trainer(), "w").await, 2.25);
}

#[test]
fn a_loop_of_pushes_warns_once_for_each_range_that_is_half_used() {
    let lab = Lab::new(2);
    vector(&[3.0]).save(lab.path("in")).unwrap();
    vector(&[0.25]).save(lab.path("delta")).unwrap();
    let create = "create m --cluster cluster.toml --weights in --out . --scheme direct";
    lab.run(&format!("{create} --write-rate 1 --min-updates 1 --range w=4")).ok();
    let warnings = |keys: &str| {
        let round = |_| {
            let pushed = lab.run(&format!("push --key {keys}/trainer.key --delta delta --state s"));
            lab.run(&format!("commit --key {keys}/conductor.key")).ok();
            pushed.ok().stderr.matches("has used over half").count()
        };
        [0, 1, 2].map(round)
    };
    assert_eq!(warnings("."), [1, 0, 0]);
    lab.run("rotate --key owner.key --out wide --range w=8").ok();
    assert_eq!(warnings("wide"), [0, 1, 0]);
}

#[tokio::test]
async fn a_residual_that_keeps_outgrowing_the_updates_gets_one_warning() {
    let lab = Lab::new(3);
    let mut rng = StdRng::seed_from_u64(5);
    let values: Vec<f32> = (0..2000).map(|_| rng.random_range(-0.01..0.01)).collect();
    for (name, write_rate, expected) in [("low", 0.01, 1), ("enough", 0.5, 0)] {
        let model = create(&lab, name, &vector(&values), write_rate).await;
        let mut said = Vec::new();
        for _ in 0..12 {
            // A new process for each push, as on the command line.
            let mut trainer = model.trainer();
            trainer.keep_state(lab.path(&format!("{name}.state"))).unwrap();
            said.extend(trainer.submit(&vector(&values), 0.5).await.unwrap().warnings);
        }
        assert_eq!(said.len(), expected, "{said:?}");
        assert!(said.iter().all(|warning| warning.to_string().contains("--write-rate auto")));
    }
}
