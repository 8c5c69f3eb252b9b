//! `pruw bench`: whole rounds on real node processes, with HTTP and fsync on.

use std::time::Instant;

use anyhow::ensure;
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::future::try_join_all;
use pruw_client::{CreateOptions, DType, Plan, PlanOptions, Tensor, Trainer, Weights, plan};
use rand::{RngExt, rngs::SmallRng};
use serde::Serialize;

use crate::{
    local::{LocalCluster, Program},
    output::{note, print, until_interrupted, with_progress},
    plan::ModelFlags,
    simulation::Simulation,
};

/// The most random values drawn for a round. Past it, the clients' updates overlap in one pool.
const POOL_VALUES: usize = 1 << 28;

#[derive(Debug, clap::Args)]
pub(crate) struct BenchArgs {
    /// Parameters in the model
    #[arg(long, value_name = "L")]
    parameters: usize,
    /// Nodes in the cluster
    #[arg(long, value_name = "N")]
    nodes: u32,
    /// Trainers in every round, all at once
    #[arg(long, value_name = "C", value_parser = clap::value_parser!(u32).range(1..=20_000))]
    clients: u32,
    /// Rounds to time, after one to warm up
    #[arg(long, value_name = "R", default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Use TLS
    #[arg(long)]
    tls: bool,
    #[command(flatten)]
    model: ModelFlags,
    /// Print one JSON value
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    /// The median.
    round_s: f64,
    round_mean_s: f64,
    /// The medians of a round's three parts.
    submit_s: f64,
    commit_s: f64,
    read_s: f64,
    /// A trainer's processor time in a round, without HTTP.
    per_client_s: f64,
    /// One client, one round, all nodes.
    upload_bytes: u64,
    download_bytes: u64,
    /// Starting the nodes and creating the model.
    create_s: f64,
    max_abs_difference: f64,
    /// The largest node's, and that of this process with all its trainers. Only Linux tells.
    node_peak_bytes: Option<u64>,
    clients_peak_bytes: Option<u64>,
    plan: Plan,
}

pub(crate) async fn run(args: BenchArgs, program: Program) -> anyhow::Result<()> {
    until_interrupted(bench(args, program)).await
}

/// `count` dense tensors of `len` fresh random values each.
fn random_weights(count: usize, len: usize) -> anyhow::Result<Vec<Weights>> {
    let total = (count * len).min(POOL_VALUES.max(len + count));
    let mut rng = rand::make_rng::<SmallRng>();
    let pool: Bytes = (0..total)
        .map(|_| ((rng.random::<f32>() - rng.random::<f32>()) / 64.0).to_le_bytes())
        .collect::<Vec<_>>()
        .into_flattened()
        .into();
    let weights = |client: usize| {
        let start = (total - len) / (count - 1).max(1) * client;
        let tensor =
            Tensor::from_bytes(DType::F32, &[len], pool.slice(4 * start..4 * (start + len)))?;
        Ok(Weights::from_iter([("weights", tensor)]))
    };
    (0..count).map(weights).collect()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2].midpoint(values[(values.len() - 1) / 2])
}

fn peak_bytes(pid: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim().strip_suffix(" kB")?;
    Some(kib.parse::<u64>().ok()? << 10)
}

/// One round. Returns the seconds to submit, to commit and to read.
async fn round(
    run: &mut Simulation,
    trainers: &mut Vec<Trainer>,
    parameters: usize,
) -> anyhow::Result<[f64; 3]> {
    let count = trainers.len();
    let deltas = random_weights(trainers.len(), parameters)?;
    let start = Instant::now();
    let submit = |(mut trainer, delta): (Trainer, &Weights)| {
        let delta = delta.clone();
        tokio::spawn(async move {
            trainer.submit(&delta, 1.0 / count as f64).await.map(|sent| (trainer, sent.receipt))
        })
    };
    for submitted in try_join_all(trainers.drain(..).zip(&deltas).map(submit)).await? {
        let (trainer, receipt) = submitted?;
        run.record(&trainer, &receipt);
        trainers.push(trainer);
    }
    let submitted = start.elapsed();
    run.commit(count).await?;
    let committed = start.elapsed();
    let read = |mut trainer: Trainer| {
        tokio::spawn(async move {
            trainer.sync_top().await.and_then(|_| trainer.weights()).map(|_| trainer)
        })
    };
    *trainers =
        try_join_all(trainers.drain(..).map(read)).await?.into_iter().collect::<Result<_, _>>()?;
    Ok([submitted, committed - submitted, start.elapsed() - committed]
        .map(|part| part.as_secs_f64()))
}

/// The trainers' bytes up, bytes down and seconds of work, added up.
fn usage(trainers: &[Trainer]) -> [f64; 3] {
    let parts = trainers.iter().map(Trainer::usage).map(|usage| {
        [usage.sent_bytes as f64, usage.received_bytes as f64, usage.work.as_secs_f64()]
    });
    parts.fold([0.0; 3], |sum, parts| std::array::from_fn(|part| sum[part] + parts[part]))
}

async fn bench(args: BenchArgs, program: Program) -> anyhow::Result<()> {
    let BenchArgs { parameters, nodes, clients, .. } = args;
    let mut base = PlanOptions::default();
    base.settings.min_updates = base.settings.min_updates.min(clients);
    let mut options = CreateOptions::default();
    options.plan = args.model.apply(base);
    options.client = with_progress();
    note(plan::choose(parameters as u64, nodes, &options.plan)?);
    let allowed = options.plan.settings.dp_rounds.unwrap_or(u32::MAX);
    let rounds = args.rounds.min(allowed);
    if rounds < args.rounds {
        note(format_args!("note: --dp-rounds allows only {rounds} round(s)"));
    }
    let weights = random_weights(1, parameters)?.remove(0);
    let start = Instant::now();
    let cluster = LocalCluster::temporary(nodes, args.tls, program)?;
    let mut run =
        Simulation::create(&cluster.cluster()?, cluster.dir(), "model", &weights, options).await?;
    let create_s = start.elapsed().as_secs_f64();
    drop(weights);

    let mut trainers = run.trainers(clients as usize).await?;
    // A round to warm up, if the privacy budget has one to spare.
    if rounds < allowed {
        round(&mut run, &mut trainers, parameters).await?;
    }
    let before = usage(&trainers);
    let mut times = Vec::new();
    for number in 1..=rounds {
        times.push(round(&mut run, &mut trainers, parameters).await?);
        note(format_args!(
            "round {number} of {rounds}: {:.3} s",
            times[times.len() - 1].iter().sum::<f64>()
        ));
    }
    let after = usage(&trainers);
    drop(trainers);
    let [up, down, per_client_s] = std::array::from_fn(|part| {
        (after[part] - before[part]) / f64::from(clients) / f64::from(rounds)
    });
    let [submit_s, commit_s, read_s] =
        std::array::from_fn(|part| median(times.iter().map(|parts| parts[part]).collect()));
    let report = Report {
        round_s: median(times.iter().map(|parts| parts.iter().sum()).collect()),
        round_mean_s: times.iter().flatten().sum::<f64>() / f64::from(rounds),
        submit_s,
        commit_s,
        read_s,
        per_client_s,
        upload_bytes: up.round() as u64,
        download_bytes: down.round() as u64,
        create_s,
        max_abs_difference: run.difference().await?,
        node_peak_bytes: cluster.nodes().filter_map(|node| peak_bytes(cluster.pid(node)?)).max(),
        clients_peak_bytes: peak_bytes(std::process::id()),
        plan: run.plan.clone(),
    };
    ensure!(
        report.max_abs_difference == 0.0,
        "the model on the nodes differs from the sum in the clear"
    );
    print(args.json, &report, describe(&report))
}

fn describe(report: &Report) -> String {
    let Report { round_s, round_mean_s, submit_s, commit_s, read_s, create_s, .. } = report;
    let size = |bytes: Option<u64>| {
        bytes.map_or("unknown".into(), |bytes| ByteSize(bytes).display().si().to_string())
    };
    format!(
        "round: {round_s:.3} s (mean {round_mean_s:.3}; submit {submit_s:.3}, commit {commit_s:.3}, read {read_s:.3})\n\
         one client, one round: {:.2} ms of its own work, {} up, {} down\n\
         create: {create_s:.1} s\n\
         peak memory: {} for a node, {} for all clients together\n\
         the final model equals the sum in the clear",
        1e3 * report.per_client_s,
        size(Some(report.upload_bytes)),
        size(Some(report.download_bytes)),
        size(report.node_peak_bytes),
        size(report.clients_peak_bytes),
    )
}
