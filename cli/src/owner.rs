//! The owner's commands.

use std::{
    fmt::Write,
    fs::DirBuilder,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use pruw_client::{
    Cluster, CreateOptions, Created, ErrorKind, Finding, Key, Owner, Plan, PlanOptions,
    RotateOptions, Weights,
};
use serde_json::json;

use crate::{
    output::{ClientArgs, KeyArgs, note, warn},
    plan::ModelFlags,
};

const UNGUARDED: &str = "note: this model trusts the conductor and the nodes to follow the protocol, \
    and one that breaks it can read single updates; --guarded trusts neither";
const TO_ENROLL: &str =
    "note: trainer.key only reads; `pruw enroll NAME` writes a key that can push";
const UNMIXED: &str = "note: a node can link trainers who write the same positions, and with any \
    trainer's key it can read those positions; --mix prevents both";

fn parse_range(text: &str) -> Result<(String, f64), &'static str> {
    let pair = text
        .rsplit_once('=')
        .and_then(|(name, range)| Some((name.to_owned(), range.trim().parse().ok()?)));
    pair.ok_or("give a tensor's name and a number, such as fc.weight=1024")
}

fn parse_tie(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').map(|(name, target)| (name.to_owned(), target.to_owned()));
    pair.ok_or("give two tensors' names, such as head.weight=embed.weight")
}

/// What `create` and `rotate` both take.
#[derive(Debug, clap::Args)]
struct Shape {
    #[command(flatten)]
    model: ModelFlags,
    /// The largest magnitude that a tensor may reach; `*` matches any text. Repeatable
    #[arg(long, value_name = "TENSOR=LIMIT", value_parser = parse_range)]
    range: Vec<(String, f64)>,
    /// A tensor whose changes go into every update, as BatchNorm's statistics do. Repeatable
    #[arg(long, value_name = "TENSOR")]
    always: Vec<String>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct CreateArgs {
    /// The model's name
    name: String,
    /// The nodes: a cluster.toml
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// The initial weights: safetensors or .npz, or the folder or index of a checkpoint in shards
    #[arg(long, value_name = "PATH")]
    weights: PathBuf,
    /// The folder for owner.key, trainer.key and conductor.key
    #[arg(long, value_name = "KEYS")]
    out: PathBuf,
    #[command(flatten)]
    shape: Shape,
    /// A tensor that is not trained, and comes back unchanged; `*` matches any text. Repeatable
    #[arg(long, value_name = "TENSOR")]
    frozen: Vec<String>,
    /// A tensor that shares its values with another. Repeatable
    #[arg(long, value_name = "TENSOR=OTHER", value_parser = parse_tie)]
    tie: Vec<(String, String)>,
    #[command(flatten)]
    client: ClientArgs,
}

/// Some statistics are recognised by their shapes and values alone, so the owner gets to see which.
fn note_always(key: &Key) {
    const SHOWN: usize = 6;
    let marked = key.tensors().into_iter().filter(|tensor| tensor.always);
    let names: Vec<String> = marked.map(|tensor| tensor.name).collect();
    let mut list = names[..names.len().min(SHOWN)].join(", ");
    if names.len() > SHOWN {
        list += &format!(" and {} more", names.len() - SHOWN);
    }
    if !names.is_empty() {
        note(format_args!("note: treated as running statistics: {list}"));
    }
}

fn announce(client: &ClientArgs, verb: &str, created: &Created, out: &Path) -> anyhow::Result<()> {
    warn(&created.warnings);
    let Plan { rules, params, .. } = created.plan;
    if !rules.guarded {
        note(UNGUARDED);
    }
    if !rules.mix && params.written < params.subpackets() {
        note(UNMIXED);
    }
    note_always(created.owner.key());
    let text = format!(
        "{verb} {}: {}\n  keys: {}",
        created.owner.key().model(),
        created.plan,
        out.display()
    );
    client.print(&created.plan, text)
}

pub(crate) async fn create(args: CreateArgs) -> anyhow::Result<()> {
    let cluster = Cluster::load(&args.cluster)?;
    let weights = Weights::load(&args.weights)?;
    let mut options = CreateOptions::default();
    options.plan = args.shape.model.apply(PlanOptions::default());
    options.client = args.client.options();
    options.tensors.frozen = args.frozen;
    options.tensors.always = args.shape.always;
    options.tensors.ranges.extend(args.shape.range);
    options.tensors.tied.extend(args.tie);
    let created = Owner::create(&cluster, &args.name, &weights, &args.out, options).await?;
    if created.plan.rules.guarded {
        note(TO_ENROLL);
    }
    announce(&args.client, "created", &created, &args.out)
}

#[derive(Debug, clap::Args)]
pub(crate) struct RotateArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The folder for the new keys
    #[arg(long, value_name = "KEYS", required_unless_present = "abort")]
    out: Option<PathBuf>,
    #[command(flatten)]
    shape: Shape,
    /// Weights that take the place of the model's, and may have other tensors or shapes
    #[arg(long, value_name = "PATH")]
    weights: Option<PathBuf>,
    /// Another tensor among those weights that is not trained. Repeatable
    #[arg(long, value_name = "TENSOR", requires = "weights")]
    frozen: Vec<String>,
    /// Another tensor among those weights that shares its values with one. Repeatable
    #[arg(long, value_name = "TENSOR=OTHER", value_parser = parse_tie, requires = "weights")]
    tie: Vec<(String, String)>,
    /// Go on although the open round holds updates, which are then dropped
    #[arg(long)]
    drop_staged: bool,
    /// Give up an interrupted rotation, and go on with the old keys
    #[arg(long, conflicts_with = "out")]
    abort: bool,
}

pub(crate) async fn rotate(args: RotateArgs) -> anyhow::Result<()> {
    let owner = args.key.open(Owner::with_options)?;
    let Some(out) = args.out else {
        owner.abort_rotation().await?;
        return args
            .key
            .client
            .print(&json!({ "aborted": true }), "no rotation is under way, and these keys hold");
    };
    let mut options = RotateOptions::default();
    options.plan = Some(args.shape.model.apply(owner.plan_options()));
    options.drop_staged = args.drop_staged;
    options.ranges.extend(args.shape.range);
    options.always = args.shape.always;
    options.weights = args.weights.map(Weights::load).transpose()?;
    options.frozen = args.frozen;
    options.tied.extend(args.tie);
    let created = owner.rotate(&out, options).await?;
    note(
        "Hand out the new keys; those of enrolled trainers are in the folder `enrolled`. Earlier \
         keys have ended, but an old owner.key still holds the nodes' admin tokens: keep it \
         secret.",
    );
    if created.plan.rules.guarded && !owner.key().is_guarded() {
        note(TO_ENROLL);
    }
    announce(&args.key.client, "rotated", &created, &out)
}

fn list(findings: &[Finding]) -> String {
    findings.iter().map(|finding| format!("\n  {finding}")).collect()
}

pub(crate) async fn verify(args: KeyArgs) -> anyhow::Result<()> {
    let verified = args.open(Owner::with_options)?.verify().await?;
    if !verified.shares_compared {
        note(
            "note: too few nodes hold this version to compare their shares, so only checksums were checked",
        );
    }
    let verdict = match (&verified.findings[..], &verified.out_of_range[..]) {
        ([], []) => "every node is sound and consistent",
        ([], _) => "the nodes agree, but values are out of range",
        _ => "not every node is sound",
    };
    args.client.print(&verified, format_args!("version {}: {verdict}", verified.version))?;
    let mut troubles: Vec<_> = verified.out_of_range.iter().map(ToString::to_string).collect();
    if !verified.findings.is_empty() {
        let nodes = list(&verified.findings);
        troubles.push(format!("`pruw repair` rebuilds those of these nodes that are up:{nodes}"));
    }
    ensure!(troubles.is_empty(), "{}", troubles.join("\n"));
    Ok(())
}

#[derive(Debug, clap::Args)]
pub(crate) struct RepairArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// If rounds cannot be recovered, go on from the last version that can. Stop conductors first
    #[arg(long)]
    accept_loss: bool,
}

pub(crate) async fn repair(
    RepairArgs { key: args, accept_loss }: RepairArgs,
) -> anyhow::Result<()> {
    let owner = args.open(Owner::with_options)?;
    let done =
        if accept_loss { owner.repair_accepting_loss().await? } else { owner.repair().await? };
    let mut text = format!("version {}: rebuilt {} node(s)", done.version, done.repaired.len());
    for finding in &done.repaired {
        write!(text, "\n  node {} ({}), which was {}", finding.node, finding.url, finding.state)?;
    }
    if !done.paired.is_empty() {
        write!(text, "\ndealt pair secrets to {} node(s)", done.paired.len())?;
    }
    match &done.lost {
        Some(lost) => write!(text, "\nlost: {lost}")?,
        None if accept_loss => write!(text, "\nnothing was lost")?,
        None => {}
    }
    args.client.print(&done, text)?;
    ensure!(
        done.remaining.is_empty(),
        "repair again when these are back:{}",
        list(&done.remaining)
    );
    Ok(())
}

#[derive(Debug, clap::Args)]
pub(crate) struct EnrollArgs {
    /// The trainer's name
    #[arg(required_unless_present = "names")]
    name: Option<String>,
    /// A file with one name on each line, to enroll many trainers at once
    #[arg(long, value_name = "FILE", conflicts_with = "name", requires = "out")]
    names: Option<PathBuf>,
    #[command(flatten)]
    key: KeyArgs,
    /// The key file to write (default: NAME.key); with --names, the folder for each NAME.key
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    /// In a guarded model: the cohort to join, whose members a round includes all or not at all
    #[arg(long, value_name = "COHORT", requires = "cohort_size")]
    cohort: Option<String>,
    /// How many members the cohort must have before it can take part
    #[arg(long, value_name = "N", requires = "cohort")]
    cohort_size: Option<u32>,
}

pub(crate) async fn enroll(args: EnrollArgs) -> anyhow::Result<()> {
    let owner = args.key.open(Owner::with_options)?;
    let cohort = args.cohort.as_deref().zip(args.cohort_size);
    if let (Some(list), Some(folder)) = (&args.names, &args.out) {
        let names = read_names(list)?;
        let files = names.iter().map(|name| (name.as_str(), folder.join(format!("{name}.key"))));
        let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
        made.with_context(|| format!("cannot make {}", folder.display()))?;
        enroll_into(&owner, files.collect(), cohort).await?;
        let text = format!("enrolled {} trainers: {}", names.len(), folder.display());
        return args.key.client.print(&json!({ "names": names }), text);
    }
    let name = args.name.expect("clap asks for a name or a list");
    let out = args.out.unwrap_or_else(|| format!("{name}.key").into());
    enroll_into(&owner, vec![(&name, out.clone())], cohort).await?;
    let text = format!("enrolled {name}: {}", out.display());
    args.key.client.print(&json!({ "name": name }), text)
}

fn read_names(list: &Path) -> anyhow::Result<Vec<String>> {
    let unreadable = || format!("cannot read {}", list.display());
    let bytes = std::fs::read(list).with_context(unreadable)?;
    let text = pruw_core::text::decode(&bytes).with_context(unreadable)?;
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let names: Vec<String> = lines.map(str::to_owned).collect();
    ensure!(!names.is_empty(), "{} lists no name", list.display());
    Ok(names)
}

/// Enrolls each name, and writes its key to its path.
async fn enroll_into(
    owner: &Owner,
    files: Vec<(&str, PathBuf)>,
    cohort: Option<(&str, u32)>,
) -> anyhow::Result<()> {
    for (name, path) in files.iter().filter(|(_, path)| path.exists()) {
        let is_own = Key::load(path).is_ok_and(|old| {
            old.model() == owner.key().model()
                && old.holder().is_some_and(|holder| holder.as_str() == *name)
        });
        if !is_own {
            bail!("{} exists and is not this trainer's key: choose another --out", path.display());
        }
    }
    let (names, paths): (Vec<_>, Vec<_>) = files.into_iter().unzip();
    let (keys, warnings) = match cohort {
        Some((cohort, size)) => owner.enroll_in_cohort(&names, cohort, size).await?,
        None => (owner.enroll_all(&names).await?, Vec::new()),
    };
    warn(&warnings);
    for (key, path) in keys.zip(paths) {
        key.save(path)?;
    }
    Ok(())
}

#[derive(Debug, clap::Args)]
pub(crate) struct RevokeArgs {
    /// An enrolled trainer's name, or `trainer` for the shared key
    name: String,
    #[command(flatten)]
    key: KeyArgs,
}

pub(crate) async fn revoke(args: RevokeArgs) -> anyhow::Result<()> {
    args.key.open(Owner::with_options)?.revoke(&args.name).await?;
    note("Its holder still knows the permutations, until `pruw rotate`.");
    args.key.client.print(&json!({ "name": args.name }), format_args!("revoked {}", args.name))
}

pub(crate) async fn keys(args: KeyArgs) -> anyhow::Result<()> {
    let keys = args.open(Owner::with_options)?.keys().await?;
    let lines: Vec<_> = keys
        .iter()
        .map(|(name, &revoked)| format!("{name}{}", if revoked { " (revoked)" } else { "" }))
        .collect();
    let value: Vec<_> =
        keys.iter().map(|(name, revoked)| json!({ "name": name, "revoked": revoked })).collect();
    args.client.print(&value, lines.join("\n"))
}

#[derive(Debug, clap::Args)]
pub(crate) struct ReissueArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The folder for owner.key, trainer.key and conductor.key
    #[arg(long, value_name = "KEYS")]
    out: PathBuf,
    /// A cluster.toml with the nodes' new addresses, certificates or admin tokens
    #[arg(long, value_name = "FILE")]
    cluster: Option<PathBuf>,
}

pub(crate) async fn reissue(args: ReissueArgs) -> anyhow::Result<()> {
    let cluster = args.cluster.map(Cluster::load).transpose()?;
    let key = args.key.open(Owner::with_options)?.reissue(&args.out, cluster.as_ref()).await?;
    if cluster.is_some() {
        note(
            "Hand out these keys; `pruw enroll` writes an enrolled trainer's again. If a node has a \
             new operator, run `pruw repair` and then `pruw rotate`.",
        );
    }
    let model = key.model();
    let text = format!("wrote the keys of {model}: {}", args.out.display());
    args.key.client.print(&json!({ "reissued": model }), text)
}

#[derive(Debug, clap::Args)]
pub(crate) struct DeleteArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The number of a node that is gone for good, and is not asked. Repeatable
    #[arg(long, value_name = "NODE", value_delimiter = ',')]
    without: Vec<u32>,
}

pub(crate) async fn delete(DeleteArgs { key: args, without }: DeleteArgs) -> anyhow::Result<()> {
    let owner = args.open(Owner::with_options)?;
    match owner.delete_without(&without).await {
        Err(error) if error.kind() == ErrorKind::Unavailable && error.code().is_none() => {
            bail!("{error}\nIf a node is gone for good, `--without NODE` finishes on the rest.")
        }
        outcome => outcome?,
    }
    for node in without {
        note(format_args!("note: node {node} was not asked, so any disk of it keeps its shares"));
    }
    args.client.print(
        &json!({ "deleted": owner.key().model() }),
        format_args!("deleted {}", owner.key().model()),
    )
}
