//! What a conductor that lies learns of one trainer, with and without `--guarded`.
//!
//! It has one round opened twice, with and without the victim's update. The difference between the
//! two lists of indices is where the victim wrote.

mod relay;

use std::{fmt, fs, time::Duration};

use anyhow::Context;
use pruw_client::{Conductor, CreateOptions, Key, Options, Scheme, WriteRate};
use pruw_core::{
    guarded::{Dimensions, opening::SIGNED_LEN},
    permutation::Permutation,
    wire::{self, PermutedIndex},
};
use pruw_digits::{Image, Mlp};
use rand::rngs::StdRng;
use serde::Serialize;

use self::relay::Relays;
use super::{WRITE_RATE, linking::TrainerKey, tensors::weights_of};
use crate::{local::LocalCluster, simulation::Simulation};

/// The victim, and enough others to make a round without it.
const TRAINERS: usize = 5;

/// How the attack has gone on one model.
#[derive(Serialize)]
struct Try {
    /// The values that the victim's update changes.
    written: usize,
    /// Those of them whose hidden positions the conductor has learned to be the victim's.
    found: usize,
    /// What a node said in refusing to go on to the second opening.
    refusal: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Lying {
    mixed: Try,
    guarded: Try,
}

/// Commits through the `relays`. Returns the indices of so many `rows`, or why none were opened.
async fn open(key: &Key, relays: &Relays, rows: usize) -> anyhow::Result<Result<Vec<u32>, String>> {
    let mut options = Options::default();
    (options.patience, options.grace) = (Duration::ZERO, options.timeout);
    let error = Conductor::with_options(key, options)?.commit().await.err();
    let error = error.context("the relays have let a round be applied")?;
    let mut shares = Vec::new();
    for (node, opening) in relays.take_openings() {
        // The shares come last, before any signature.
        let end = opening.len().saturating_sub(if key.is_guarded() { SIGNED_LEN } else { 0 });
        shares.push((node, wire::symbols(&opening[end.saturating_sub(4 * rows)..end], rows)?));
    }
    if shares.is_empty() {
        let failure = error.nodes().and_then(|nodes| nodes.failures.first());
        return Ok(Err(failure.map_or_else(|| error.to_string(), |first| first.cause.to_string())));
    }
    let shares = Vec::from_iter(shares.iter().map(|(node, own)| (*node, &own[..])));
    Ok(Ok(key.params().update_code().reconcile(&shares)?.data().swap_remove(0)))
}

/// The indices that `all` has more often than `others`.
fn difference(mut all: Vec<u32>, others: &[u32]) -> Vec<u32> {
    for index in others {
        if let Some(place) = all.iter().position(|own| own == index) {
            all.swap_remove(place);
        }
    }
    all
}

async fn try_on(
    nodes: &LocalCluster,
    name: &str,
    mut options: CreateOptions,
    shards: &[(Vec<Image>, f64)],
    rng: &mut StdRng,
) -> anyhow::Result<Try> {
    options.plan.set_write_rate(WriteRate::Fraction(WRITE_RATE));
    options.plan.settings.min_updates = TRAINERS as u32 - 1;
    let model = Mlp::random(rng);
    let weights = weights_of(&model);
    let relays = Relays::before(nodes)?;
    let cluster = nodes.cluster_through(&relays.urls)?;
    let run = Simulation::create(&cluster, nodes.dir(), name, &weights, options).await?;
    let mut trainers = run.trainers(TRAINERS).await?;
    let mut receipts = Vec::new();
    for (trainer, (images, weight)) in trainers.iter_mut().zip(shards) {
        let delta = weights_of(&model.trained(images, rng)).minus(&weights)?;
        receipts.push(trainer.submit(&delta, *weight).await?.receipt);
    }

    let key = run.conductor_key();
    let dimensions = Dimensions::of(key.params(), key.rules());
    let params = dimensions.map_or(*key.params(), |guarded| guarded.in_rows());
    let rows = params.written as usize;
    let all = open(key, &relays, TRAINERS * rows).await?.map_err(anyhow::Error::msg)?;
    relays.hide(receipts[0].id);
    let others = open(key, &relays, (TRAINERS - 1) * rows).await?;
    let learned = others.as_ref().map_or(Vec::new(), |others| difference(all, others));

    // Only the score takes a trainer's key.
    let trainer_key = fs::read(nodes.dir().join(name).join("trainer.key"))?;
    let TrainerKey { seed, .. } = serde_json::from_slice(&trainer_key)?;
    let permutation = Permutation::derive(&params, &seed);
    let real = Vec::from_iter(learned.iter().map(|&own| permutation.real(PermutedIndex(own)).0));
    let sent = trainers[0].sent(&receipts[0]).unwrap_or_default();
    let subpackets = sent.iter().map(|&(place, _)| place as u32 / params.subpacket_size);
    let found = subpackets.filter(|subpacket| real.contains(subpacket)).count();
    Ok(Try { written: sent.len(), found, refusal: others.err() })
}

/// Tries the attack on two new models, on four `nodes`.
pub(super) async fn measure(
    nodes: &LocalCluster,
    shards: &[(Vec<Image>, f64)],
    rng: &mut StdRng,
) -> anyhow::Result<Lying> {
    let (mut mixed, mut guarded) = (CreateOptions::default(), CreateOptions::default());
    mixed.plan.scheme = Some(Scheme::Direct);
    mixed.plan.settings.mix = true;
    guarded.plan.guard();
    Ok(Lying {
        mixed: try_on(nodes, "trusting", mixed, shards, rng).await?,
        guarded: try_on(nodes, "guarded", guarded, shards, rng).await?,
    })
}

impl fmt::Display for Lying {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Now the conductor lies. It has one round opened twice, with and without one of \
             {TRAINERS} trainers,\nand takes the difference to learn where that trainer wrote."
        )?;
        for (how, tried) in [("with --mix", &self.mixed), ("with --guarded", &self.guarded)] {
            write!(f, "\n  {how:<16}it found {} of {} positions", tried.found, tried.written)?;
            if let Some(refusal) = &tried.refusal {
                write!(f, "\n  {:<16}a node refused: {refusal}", "")?;
            }
        }
        Ok(())
    }
}
