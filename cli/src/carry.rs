//! `pruw stage` and `publish`, and writing the files that a platform carries.

use std::{
    fs::{self, File},
    io::{Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use pruw_client::{Conductor, Key, Receipt};
use pruw_core::guarded::outline::Extent;
use serde_json::json;
use tempfile::NamedTempFile;

use crate::output::KeyArgs;

#[derive(Debug, clap::Args)]
pub(crate) struct StageArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The files that `push --out` wrote. Staging one twice changes nothing
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

pub(crate) async fn stage(args: StageArgs) -> anyhow::Result<()> {
    let conductor = args.key.open(Conductor::with_options)?;
    let (mut lines, mut staged) = (Vec::new(), Vec::new());
    let (mut troubles, mut refused) = (Vec::new(), Vec::new());
    // One trainer's bad file must not keep the others out of the round.
    for path in &args.files {
        let file = path.display().to_string();
        match stage_file(&conductor, path).await {
            Ok(Receipt { round, id, .. }) => {
                lines.push(format!("staged update {id:.12} in round {round}: {file}"));
                staged.push(json!({ "file": file, "round": round, "id": id }));
            }
            Err(error) => {
                troubles.push(format!("{file}: {error:#}"));
                refused.push(json!({ "file": file, "error": format!("{error:#}") }));
            }
        }
    }
    let text = if lines.is_empty() { "staged nothing".into() } else { lines.join("\n") };
    args.key.client.print(&json!({ "staged": staged, "refused": refused }), text)?;
    ensure!(troubles.is_empty(), "{}", troubles.join("\n"));
    Ok(())
}

async fn stage_file(conductor: &Conductor, path: &Path) -> anyhow::Result<Receipt> {
    // The file is a stranger's, and one byte too many shows that it is no update.
    let most = conductor.key().plan().upload_bytes + 1;
    let mut sealed = Vec::new();
    File::open(path)?.take(most).read_to_end(&mut sealed)?;
    Ok(conductor.stage(&sealed).await?)
}

#[derive(Debug, clap::Args)]
pub(crate) struct PublishArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// Only for trainers who have this version or a later one, which can make the file smaller
    #[arg(long, value_name = "VERSION")]
    since: Option<u64>,
    /// The file to write, for `pull --from`
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub(crate) async fn publish(args: PublishArgs) -> anyhow::Result<()> {
    let conductor = args.key.open(Conductor::with_options)?;
    let output = Output::prepare(&args.out, [])?;
    let (newest, file) = conductor.publish_extent(args.since, Extent::Changes).await?;
    output.write(&file)?;
    let (version, size) = (newest.version, ByteSize(file.len() as u64));
    let text = format!("published version {version} in {}: {size}", args.out.display());
    args.key.client.print(&json!({ "version": version, "bytes": file.len() }), text)
}

/// A file that appears whole or not at all, since whatever carries it may be watching for it.
pub(crate) struct Output<'a> {
    path: &'a Path,
    temporary: NamedTempFile,
}

impl<'a> Output<'a> {
    /// Finds out whether `path` can be written, before any work is done for it.
    pub fn prepare(
        path: &'a Path,
        inputs: impl IntoIterator<Item = &'a Path>,
    ) -> anyhow::Result<Self> {
        check_overwrite(path, inputs)?;
        ensure!(!path.is_dir(), "{} is a folder: give the name of a file", path.display());
        let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let mut builder = tempfile::Builder::new();
        // Nothing in it is secret, and another user's process may be the one that carries it.
        builder.prefix(".pruw-").permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let temporary = builder.tempfile_in(folder.unwrap_or(Path::new(".")));
        let temporary = temporary.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { path, temporary })
    }

    pub fn write(self, bytes: &[u8]) -> anyhow::Result<()> {
        let Self { path, mut temporary } = self;
        let written = temporary.write_all(bytes).and_then(|()| temporary.as_file().sync_all());
        let moved = written.and_then(|()| temporary.persist(path).map_err(Into::into));
        moved.map(drop).with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Refuses an output that is a key, or one of the command's `inputs`.
pub(crate) fn check_overwrite<'a>(
    out: &Path,
    inputs: impl IntoIterator<Item = &'a Path>,
) -> anyhow::Result<()> {
    ensure!(!is_key(out), "{} is a key, which --out would overwrite", out.display());
    let real = |path: &Path| fs::canonicalize(path).or_else(|_| std::path::absolute(path)).ok();
    let is_input = inputs.into_iter().any(|input| real(input) == real(out));
    ensure!(!is_input, "{} is also an input, which --out would overwrite", out.display());
    Ok(())
}

/// Whether `path` holds a key. Only a file that starts like JSON is read in full.
fn is_key(path: &Path) -> bool {
    let mut start = [0; 2];
    let read = File::open(path).and_then(|mut file| file.read_exact(&mut start));
    read.is_ok() && start[0] == b'{' && Key::load(path).is_ok()
}
