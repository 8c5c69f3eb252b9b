//! What the demo and the benchmark share: a model on a temporary cluster, and the same updates
//! added up in the clear to check it.

use std::path::Path;

use anyhow::ensure;
use pruw_client::{Cluster, Conductor, CreateOptions, Key, Owner, Plan, Receipt, Trainer, Weights};

pub(crate) struct Simulation {
    pub plan: Plan,
    owner: Owner,
    key: Key,
    conductor: Conductor,
    /// The model's values, in steps, as they must be.
    clear: Vec<i32>,
}

impl Simulation {
    /// Creates the model `name` on `cluster`, with its keys in `folder/name`.
    pub async fn create(
        cluster: &Cluster,
        folder: &Path,
        name: &str,
        weights: &Weights,
        options: CreateOptions,
    ) -> anyhow::Result<Self> {
        let created = Owner::create(cluster, name, weights, folder.join(name), options).await?;
        let key = created.owner.trainer_key();
        let conductor = Conductor::new(&created.owner.conductor_key())?;
        let mut clear = Vec::new();
        for (info, (_, tensor)) in key.tensors().iter().zip(weights.iter()) {
            let step = info.step.expect("every tensor is trained");
            let values = tensor.to_vec::<f32>().expect("every tensor is f32");
            clear.extend(
                values.iter().map(|&value| (f64::from(value) / step).round_ties_even() as i32),
            );
        }
        Ok(Self { plan: created.plan, owner: created.owner, key, conductor, clear })
    }

    /// Trainers that each have connections of their own, and have read the whole model.
    pub async fn trainers(&self, count: usize) -> anyhow::Result<Vec<Trainer>> {
        let mut trainers = Vec::new();
        for number in 0..count {
            let key = if self.plan.rules.guarded || self.plan.rules.privacy.is_some() {
                self.owner.enroll(&format!("trainer-{number}")).await?
            } else {
                self.key.clone()
            };
            let mut trainer = Trainer::new(&key)?;
            trainer.sync().await?;
            trainers.push(trainer);
        }
        Ok(trainers)
    }

    pub fn conductor_key(&self) -> &Key {
        self.conductor.key()
    }

    /// Adds an update that is in flight to the clear sum.
    pub fn record(&mut self, trainer: &Trainer, receipt: &Receipt) {
        trainer
            .sent(receipt)
            .into_iter()
            .flatten()
            .for_each(|(place, steps)| self.clear[place] += steps);
    }

    /// Closes the round, which must include all `expected` updates.
    pub async fn commit(&self, expected: usize) -> anyhow::Result<()> {
        let included = self.conductor.commit().await?.included.len();
        ensure!(included == expected, "the round included {included} of {expected} updates");
        Ok(())
    }

    /// The largest difference between a full read of the nodes and the clear sum.
    pub async fn difference(&self) -> anyhow::Result<f64> {
        let reader = self.trainers(1).await?.remove(0);
        let mut gaps = reader
            .fixed_point()?
            .iter()
            .zip(&self.clear)
            .map(|(&read, &clear)| read.abs_diff(clear));
        let of_tensor = |info: pruw_client::TensorInfo| {
            let largest = gaps.by_ref().take(info.shape.iter().product()).max().unwrap_or(0);
            f64::from(largest) * info.step.unwrap_or_default()
        };
        Ok(self.key.tensors().into_iter().map(of_tensor).fold(0.0, f64::max))
    }
}
