//! A model on the nodes, beside what it must be.

use std::time::Duration;

use pruw_client::{
    Committed, Conductor, CreateOptions, Key, Options, Owner, Receipt, Scheme, Tensor, Trainer,
    Weights, WriteRate,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

/// Options for tests that make nodes fail. They leave room for a loaded machine.
pub fn quick() -> Options {
    let mut options = Options::default();
    (options.timeout, options.patience) = (Duration::from_secs(10), Duration::from_secs(2));
    options.grace = Duration::from_secs(5);
    options
}

/// One `f32` tensor named `w`.
pub fn vector(values: &[f32]) -> Weights {
    Weights::from_iter([("w", Tensor::new(&[values.len()], values).unwrap())])
}

pub fn random_weights(len: usize, seed: u64) -> Weights {
    let mut rng = StdRng::seed_from_u64(seed);
    vector(&(0..len).map(|_| rng.random_range(-1.0..1.0)).collect::<Vec<_>>())
}

/// Options for a small model: 4 segments, and a quarter of it in every update and top read.
pub fn scheme_options(scheme: Scheme, spare: u32) -> CreateOptions {
    let mut options = CreateOptions::default();
    (options.plan.scheme, options.plan.segments) =
        (Some(scheme), (scheme != Scheme::Direct).then_some(4));
    let settings = &mut options.plan.settings;
    (settings.write_rate, settings.read_rate, settings.spare) = (0.25, 0.25, spare);
    options
}

/// Options for a small guarded model, with this fraction of it in every update.
pub fn guarded_options(write_rate: f64, collusion: u32, spare: u32) -> CreateOptions {
    let mut options = CreateOptions::default();
    options.plan.guard();
    options.plan.set_write_rate(WriteRate::Fraction(write_rate));
    options.plan.settings.collusion = collusion;
    options.plan.settings.spare = spare;
    options
}

pub struct Model {
    pub owner: Owner,
    /// The fixed-point values that the nodes must hold.
    pub clear: Vec<i32>,
    /// For a guarded model, whose shared key cannot submit: the keys of `t0`, `t1` and so on.
    pub enrolled: Vec<Key>,
}

impl Model {
    pub fn new(owner: Owner, weights: &Weights) -> Self {
        let trained = owner
            .key()
            .tensors()
            .into_iter()
            .filter_map(|info| Some((weights.get(&info.name)?.to_f64(), info.step?)));
        let clear = trained.flat_map(|(values, step)| {
            values.into_iter().map(move |value| (value / step).round_ties_even() as i32)
        });
        Self { clear: clear.collect(), owner, enrolled: Vec::new() }
    }

    pub fn trainer(&self) -> Trainer {
        Trainer::with_options(&self.owner.trainer_key(), quick()).unwrap()
    }

    /// Enrolls the trainers of [`Model::writer`], if the model is guarded.
    pub async fn enroll(&mut self) {
        if self.owner.key().is_guarded() {
            let names = ["t0", "t1", "t2", "t3", "t4", "t5", "t6", "t7"];
            self.enrolled = self.owner.enroll_all(&names).await.unwrap().collect();
        }
    }

    /// A new trainer that can submit. In a guarded model, eight in a row have different keys.
    pub fn writer(&self, number: u64) -> Trainer {
        match self.enrolled.len() {
            0 => self.trainer(),
            len => Trainer::with_options(&self.enrolled[number as usize % len], quick()).unwrap(),
        }
    }

    pub fn conductor(&self) -> Conductor {
        Conductor::with_options(&self.owner.conductor_key(), quick()).unwrap()
    }

    /// Adds what [`Trainer::sent`] gave to the clear model.
    pub fn add(&mut self, sent: &[(usize, i32)]) {
        sent.iter().for_each(|&(place, steps)| self.clear[place] += steps);
    }

    /// Submits a random update from a new trainer. The model must have one tensor, `w`.
    pub async fn push(&self, seed: u64) -> (Receipt, Vec<(usize, i32)>) {
        let mut trainer = self.writer(seed);
        let receipt =
            trainer.submit(&random_weights(self.clear.len(), seed), 0.5).await.unwrap().receipt;
        (receipt, trainer.sent(&receipt).unwrap())
    }

    /// A whole round of two random updates, both of which must be included.
    pub async fn round(&mut self, seed: u64) -> Committed {
        let pushed = [self.push(2 * seed).await, self.push(2 * seed + 1).await];
        let committed = self.conductor().commit().await.unwrap();
        for (receipt, sent) in pushed {
            assert!(committed.included.contains(&receipt.id), "{committed:?}");
            self.add(&sent);
        }
        committed
    }

    /// Asserts that a full read gives exactly the clear model, and returns its version.
    pub async fn check(&self) -> u64 {
        let mut reader = self.trainer();
        let version = reader.sync().await.unwrap().version;
        assert!(
            reader.fixed_point().unwrap() == self.clear,
            "version {version} differs from the clear model"
        );
        version
    }
}
