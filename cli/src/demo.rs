//! `pruw demo`: federated learning on handwritten digits through real nodes, beside dense FedAvg.

mod linking;
mod lying;
pub(crate) mod sample;
mod tap;
mod tensors;
mod view;

use std::fmt::Write;

use bytesize::ByteSize;
use pruw_client::{CreateOptions, Receipt, Scheme, Trainer, WriteRate};
use pruw_core::{
    guarded::{Dimensions, ROW},
    wire,
};
use pruw_digits::{Image, Mlp};
use rand::{SeedableRng, rngs::StdRng};
use serde::Serialize;

use self::{
    linking::Linking,
    lying::Lying,
    tensors::{mlp_of, weights_of},
};
use crate::{
    local::{LocalCluster, Program},
    output::{note, print, until_interrupted},
    simulation::Simulation,
};

const TRAINERS: usize = 10;
/// Just under 5%, so that rounding to whole subpackets stays within it.
const WRITE_RATE: f64 = 0.049;
const READ_RATE: f64 = 0.1;
const SEGMENTS: u32 = 37;
const REPORT_EVERY: u32 = 10;
const SHOWN: usize = 4;

#[derive(Debug, clap::Args)]
pub(crate) struct DemoArgs {
    /// How positions are hidden: case1, case2 or direct (without this, --mix or segments, the
    /// model is guarded)
    #[arg(long, value_name = "S")]
    scheme: Option<Scheme>,
    /// Mix each round's updates, so that no node can tell who wrote where, but do not guard the
    /// model
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    mix: Option<bool>,
    /// Rounds to train
    #[arg(long, value_name = "R", default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The number of segments (37, or 1 for direct)
    #[arg(long, value_name = "B")]
    segments: Option<u32>,
    /// The fraction of the model in every update
    #[arg(long, value_name = "RATE", default_value_t = WRITE_RATE)]
    write_rate: f64,
    /// Write the same number of subpackets in every segment, so that their counts leak nothing
    #[arg(long)]
    balanced: bool,
    /// Fixes the data split and the training, never the protocol's own randomness
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print one JSON value
    #[arg(long)]
    json: bool,
}

impl DemoArgs {
    /// Whether the model that is trained is guarded.
    fn is_guarded(&self) -> bool {
        self.scheme.is_none() && self.mix.is_none() && self.segments.is_none() && !self.balanced
    }

    fn guarded_model(&self) -> CreateOptions {
        let mut options = CreateOptions::default();
        options.plan.guard();
        options.plan.set_write_rate(WriteRate::Fraction(self.write_rate));
        options
    }

    /// The model to create unless it is guarded, and the number of nodes to put either on.
    fn model(&self) -> (CreateOptions, u32) {
        let wants_segments = self.segments.is_some() || self.balanced;
        let named = self.scheme.or(wants_segments.then_some(Scheme::Case1));
        let scheme = named.unwrap_or(Scheme::Direct);
        let mut options = CreateOptions::default();
        options.plan.scheme = Some(scheme);
        options.plan.segments = self.segments.or((scheme != Scheme::Direct).then_some(SEGMENTS));
        let settings = &mut options.plan.settings;
        settings.write_rate = self.write_rate;
        settings.read_rate = READ_RATE;
        settings.balanced = self.balanced;
        settings.mix = self.mix.unwrap_or(named.is_none());
        // The fewest nodes on which `direct` has subpackets of two values.
        let fewest = if settings.mix { 4 } else { 3 };
        (options, scheme.quorum(1, 1).max(fewest) as u32)
    }
}

#[derive(Serialize)]
struct Report {
    scheme: Scheme,
    mix: bool,
    guarded: bool,
    nodes: u32,
    rounds: u32,
    write_rate: f64,
    accuracy: f64,
    dense_accuracy: f64,
    max_abs_difference: f64,
    /// One trainer, one round, all nodes.
    upload_bytes: u64,
    download_bytes: u64,
    /// One trainer, one round, each way.
    dense_bytes: u64,
    linking: Linking,
    /// Only if the model is guarded.
    lying: Option<Lying>,
}

pub(crate) async fn run(args: DemoArgs, program: Program) -> anyhow::Result<()> {
    until_interrupted(demo(args, program)).await
}

/// One round of FedAvg with whole updates in the clear.
fn dense_round(model: &Mlp, shards: &[(Vec<Image>, f64)], rng: &mut StdRng) -> Mlp {
    let mut mean = vec![0.0; model.0.len()];
    for (images, weight) in shards {
        mean.iter_mut()
            .zip(model.trained(images, rng).0)
            .for_each(|(sum, value)| *sum += *weight as f32 * value);
    }
    Mlp(mean)
}

async fn demo(args: DemoArgs, program: Program) -> anyhow::Result<()> {
    let DemoArgs { rounds, seed, json, .. } = args;
    let mut rng = StdRng::seed_from_u64(seed);
    let (test, shards) = pruw_digits::split(TRAINERS, &mut rng);
    let examples: usize = shards.iter().map(Vec::len).sum();
    let shards: Vec<_> = shards
        .into_iter()
        .map(|images| (images.len() as f64 / examples as f64, images))
        .map(|(weight, images)| (images, weight))
        .collect();
    let mut dense = Mlp::random(&mut rng);
    // Both runs see the same images in the same order.
    let [mut private_rng, mut dense_rng] = [seed; 2].map(StdRng::seed_from_u64);

    let (options, nodes) = args.model();
    let trained = if args.is_guarded() { args.guarded_model() } else { options.clone() };
    let cluster = LocalCluster::temporary(nodes, false, program)?;
    let weights = weights_of(&dense);
    let mut run =
        Simulation::create(&cluster.cluster()?, cluster.dir(), "model", &weights, trained).await?;
    let mut trainers = run.trainers(TRAINERS).await?;
    let mut examiner = run.trainers(1).await?.remove(0);
    let before: u64 = trainers.iter().map(|trainer| trainer.usage().received_bytes).sum();
    note(format_args!(
        "{TRAINERS} trainers with {examples} images, {} held out; {} parameters on {nodes} node processes",
        test.len(),
        dense.0.len()
    ));
    note(format_args!("{}\n\nround  private  dense FedAvg", run.plan));

    let mut views = String::new();
    let mut accuracy = 0.0;
    for round in 1..=rounds {
        for (trainer, (images, weight)) in trainers.iter_mut().zip(&shards) {
            let held = trainer.weights()?;
            let delta =
                weights_of(&mlp_of(&held).trained(images, &mut private_rng)).minus(&held)?;
            let receipt = trainer.submit(&delta, *weight).await?.receipt;
            run.record(trainer, &receipt);
            if views.is_empty() {
                views = compare_views(trainer, &receipt)?;
            }
        }
        run.commit(TRAINERS).await?;
        futures_util::future::try_join_all(trainers.iter_mut().map(Trainer::sync_top)).await?;
        dense = dense_round(&dense, &shards, &mut dense_rng);
        if round % REPORT_EVERY == 0 || round == 1 || round == rounds {
            examiner.sync().await?;
            accuracy = mlp_of(&examiner.weights()?).accuracy(&test);
            note(format_args!(
                "{round:>5}  {:>6.1}%  {:>11.1}%",
                100.0 * accuracy,
                100.0 * dense.accuracy(&test)
            ));
        }
    }

    let each = |bytes: u64| bytes / TRAINERS as u64 / u64::from(rounds);
    let report = Report {
        scheme: run.plan.scheme,
        mix: run.plan.rules.mix,
        guarded: args.is_guarded(),
        nodes,
        rounds,
        write_rate: f64::from(run.plan.params.written) / f64::from(run.plan.params.subpackets()),
        accuracy,
        dense_accuracy: dense.accuracy(&test),
        max_abs_difference: run.difference().await?,
        upload_bytes: each(trainers.iter().map(|trainer| trainer.usage().sent_bytes).sum()),
        download_bytes: each(
            trainers.iter().map(|trainer| trainer.usage().received_bytes).sum::<u64>() - before,
        ),
        dense_bytes: 4 * dense.0.len() as u64,
        linking: linking::measure(&cluster, options, &mut rng).await?,
        lying: if args.is_guarded() {
            Some(lying::measure(&cluster, &shards, &mut rng).await?)
        } else {
            None
        },
    };
    print(json, &report, describe(&report, &views))?;
    anyhow::ensure!(
        report.max_abs_difference == 0.0,
        "the model on the nodes differs from the sum in the clear"
    );
    Ok(())
}

/// The index and the first value of each row, as they are in a guarded model's sealed update.
fn sealed_rows(trainer: &Trainer, receipt: &Receipt) -> Option<Vec<(u32, u32)>> {
    let dimensions = Dimensions::of(trainer.key().params(), trainer.key().rules())?;
    let (file, len) = (trainer.sealed(receipt)?, dimensions.rows_len());
    let body = wire::symbols(&file[file.len() - 4 * len..], len).ok()?;
    let rows = body.chunks(dimensions.row_width()).zip(0..);
    Some(rows.map(|(row, place)| (row.get(ROW).copied().unwrap_or(place), row[0])).collect())
}

/// The start of an update as it really is, beside what node 1 was sent.
fn compare_views(trainer: &Trainer, receipt: &Receipt) -> anyhow::Result<String> {
    let step = trainer.key().tensors()[0].step.unwrap_or_default();
    let mut sent = trainer.sent(receipt).unwrap_or_default();
    let seen = trainer.seen_by(1, receipt).or_else(|| sealed_rows(trainer, receipt));
    sent.sort_by_key(|&(_, steps)| std::cmp::Reverse(steps.abs()));
    // Of a mixed update, a node is sent a share in place of each index.
    let is_hidden = trainer.key().rules().mixes(trainer.key().params());
    let hidden = if trainer.key().is_guarded() { "sealed index" } else { "index share" };
    let (label, width) = if is_hidden { (hidden, 10) } else { ("index", 4) };
    let mut text = format!("{:<38}what node 1 saw first", "the largest values of one update");
    for ((place, steps), (index, symbol)) in
        sent.into_iter().zip(seen.unwrap_or_default()).take(SHOWN)
    {
        write!(
            text,
            "\n  {:<22}{:>+10.6}      {label} {index:>width$}: {symbol:>10}",
            Mlp::name_of(place),
            f64::from(steps) * step
        )?;
    }
    Ok(text)
}

fn describe(report: &Report, views: &str) -> String {
    let [up, down, dense] =
        [report.upload_bytes, report.download_bytes, report.dense_bytes].map(ByteSize);
    let lying = report.lying.as_ref().map(|lying| format!("\n\n{lying}")).unwrap_or_default();
    format!(
        "\ntest accuracy: {:.1}% private, writing {:.1}% of the model; {:.1}% with dense FedAvg\n\
         one trainer, one round: {up} up and {down} down, against {dense} each way for dense FedAvg\n\
         largest difference from the same updates added in the clear: {}\n\n{views}\n\n{}{lying}",
        100.0 * report.accuracy,
        100.0 * report.write_rate,
        100.0 * report.dense_accuracy,
        report.max_abs_difference,
        report.linking,
    )
}
