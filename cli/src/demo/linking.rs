//! What one of the demo's nodes can tell about the trainers from one round, with and without mixing.

use std::{collections::BTreeSet, fmt, fs, path::Path};

use pruw_client::{Cluster, CreateOptions, Params, UpdateId};
use pruw_core::{
    ids::{InstanceId, Secret},
    permutation::{Permutation, RealIndex},
    wire::Destination,
};
use pruw_digits::{Image, Mlp, Pair};
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};

use super::{
    tap::Tap,
    tensors::weights_of,
    view::{Guess, NODE, View},
};
use crate::{local::LocalCluster, simulation::Simulation};

/// How many trainers hold each pair of digits.
const ALIKE: usize = 4;

/// For how many trainers the node was right.
#[derive(Serialize)]
struct Score {
    /// With no key, it named another trainer who holds the same digits.
    paired: usize,
    /// With a trainer's key, it named both digits.
    named: usize,
}

#[derive(Serialize)]
pub(super) struct Linking {
    trainers: usize,
    /// What guessing gets on average, for a node that knows which pairs of digits there are.
    paired_by_chance: f64,
    named_by_chance: f64,
    unmixed: Score,
    mixed_by_shares: Score,
    mixed_by_opened_rows: Score,
}

/// What the node takes from a trainer's key file.
#[derive(Deserialize)]
pub(super) struct TrainerKey {
    instance: InstanceId,
    params: Params,
    pub seed: Secret,
}

/// The trainers' data, and the node that is watched.
struct Setting<'a> {
    cluster: Cluster,
    folder: &'a Path,
    tap: Tap,
    model: Mlp,
    /// Images that the node may train on, and that no trainer has.
    public: Vec<Image>,
    shards: Vec<(Pair, Vec<Image>)>,
}

/// One round, with the truth to score guesses against.
struct Round {
    view: View,
    /// Each trainer's update, and the digits that the trainer holds.
    senders: Vec<(UpdateId, Pair)>,
    /// Where the node, given a key, finds that a trainer with each pair of digits would write.
    patterns: Vec<(Pair, BTreeSet<u32>)>,
}

/// The label of the set that has most in common with `positions`.
fn closest<'a>(
    positions: &BTreeSet<u32>,
    labelled: impl Iterator<Item = (Pair, &'a BTreeSet<u32>)>,
) -> Option<Pair> {
    labelled.max_by_key(|(_, other)| other.intersection(positions).count()).map(|(pair, _)| pair)
}

impl Round {
    fn score(&self, guess: &Guess) -> Score {
        let mut score = Score { paired: 0, named: 0 };
        for (id, held) in &self.senders {
            let others = self.senders.iter().filter(|(other, _)| other != id);
            let partner = closest(&guess[id], others.map(|(other, pair)| (*pair, &guess[other])));
            score.paired += usize::from(partner == Some(*held));
            let named = closest(&guess[id], self.patterns.iter().map(|(pair, set)| (*pair, set)));
            score.named += usize::from(named == Some(*held));
        }
        score
    }
}

/// The real subpackets that a trainer would choose for the change from `before` to `after`.
fn largest(params: &Params, before: &Mlp, after: &Mlp) -> Vec<RealIndex> {
    let mut energies = vec![0.0; params.subpackets() as usize];
    for (place, (before, after)) in before.0.iter().zip(&after.0).enumerate() {
        energies[place / params.subpacket_size as usize] += (after - before).powi(2);
    }
    let groups = if params.balanced { params.segments } else { 1 };
    let mut all = Vec::from_iter(0..params.subpackets());
    let best = all.chunks_mut((params.subpackets() / groups) as usize).flat_map(|group| {
        group.sort_by(|&a, &b| energies[b as usize].total_cmp(&energies[a as usize]));
        &group[..(params.written / groups) as usize]
    });
    best.map(|&index| RealIndex(index)).collect()
}

impl Setting<'_> {
    async fn round(
        &self,
        mut options: CreateOptions,
        mix: bool,
        rng: &mut StdRng,
    ) -> anyhow::Result<Round> {
        options.plan.settings.mix = mix;
        let name = if mix { "mixed" } else { "unmixed" };
        let weights = weights_of(&self.model);
        let run = Simulation::create(&self.cluster, self.folder, name, &weights, options).await?;
        let mut trainers = run.trainers(self.shards.len()).await?;
        let mut senders = Vec::new();
        for (trainer, (pair, images)) in trainers.iter_mut().zip(&self.shards) {
            let delta = weights_of(&self.model.trained(images, rng)).minus(&weights)?;
            let sent = trainer.submit(&delta, 1.0 / self.shards.len() as f64).await?;
            senders.push((sent.receipt.id, *pair));
        }
        run.commit(senders.len()).await?;

        let key = fs::read(self.folder.join(name).join("trainer.key"))?;
        let TrainerKey { instance, params, seed } = serde_json::from_slice(&key)?;
        let round = Destination { params: &params, instance, round: 1 };
        let view = View::of(&self.tap.take(), round, run.plan.rules.form(&params), senders.len())?;
        let permutation = Permutation::derive(&params, &seed);
        let pattern = |pair: Pair| {
            let images = self.public.iter().filter(|image| pair.contains(&image.digit));
            let trained = self.model.trained(&Vec::from_iter(images.cloned()), rng);
            let chosen = largest(&params, &self.model, &trained).into_iter();
            (pair, chosen.map(|index| permutation.permuted(index).0).collect())
        };
        Ok(Round { view, senders, patterns: pruw_digits::pairs().map(pattern).collect() })
    }
}

/// Runs one round of two new models on `nodes`, which differ only in that the second is mixed.
pub(super) async fn measure(
    nodes: &LocalCluster,
    options: CreateOptions,
    rng: &mut StdRng,
) -> anyhow::Result<Linking> {
    let tap = Tap::before(nodes.url(NODE)).await?;
    let cluster = nodes.cluster_through(&[(NODE, tap.url.clone())])?;

    let (public, shards) = pruw_digits::split_by_pairs(ALIKE, rng);
    let trainers = shards.len();
    let model = Mlp::random(rng);
    let setting = Setting { cluster, folder: nodes.dir(), tap, model, public, shards };
    let unmixed = setting.round(options.clone(), false, rng).await?;
    let mixed = setting.round(options, true, rng).await?;
    Ok(Linking {
        trainers,
        paired_by_chance: (trainers * (ALIKE - 1)) as f64 / (trainers - 1) as f64,
        named_by_chance: ALIKE as f64,
        unmixed: unmixed.score(&unmixed.view.by_updates()),
        mixed_by_shares: mixed.score(&mixed.view.by_updates()),
        mixed_by_opened_rows: mixed.score(&mixed.view.by_opened_rows()),
    })
}

impl fmt::Display for Linking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { trainers, paired_by_chance, named_by_chance, .. } = self;
        writeln!(
            f,
            "{trainers} new trainers hold two digits each. From the bytes of one round, node {NODE} tries \
             to pair each\nwith one who holds the same digits, and with a trainer's key to name them."
        )?;
        writeln!(f, "  {:<36}{:>6}{:>8}", format!("right, of {trainers}"), "paired", "named")?;
        for (how, Score { paired, named }) in [
            ("without --mix", &self.unmixed),
            ("with --mix, by its index shares", &self.mixed_by_shares),
            ("with --mix, by the opened rows", &self.mixed_by_opened_rows),
        ] {
            writeln!(f, "  {how:<36}{paired:>6}{named:>8}")?;
        }
        write!(f, "  {:<36}{paired_by_chance:>6.0}{named_by_chance:>8.0}", "by guessing")
    }
}
