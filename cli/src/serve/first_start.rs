//! `pruw serve --init-url`: a node that sets itself up on an empty volume.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
};

use anyhow::{Context, bail, ensure};
use pruw_server::{Contact, InitOptions, Overrides};
use url::Url;

use crate::local;

const SETTINGS: &str = "node.toml";
/// What the operator sends to the owner, and then deletes.
const ENTRY: &str = "entry.toml";
/// The files are written here first. The folder itself may be a mount, which cannot be replaced.
const DRAFT: &str = ".setting-up";

/// Sets up a node in `folder`, unless it has one. A start that was cut short is made again.
pub(super) fn set_up(folder: &Path, url: &str, overrides: &Overrides) -> anyhow::Result<()> {
    if folder.join(SETTINGS).exists() {
        return Ok(());
    }
    let options = init_options(url, overrides)?;
    let failed = || format!("cannot set up a node in {}", folder.display());
    DirBuilder::new().recursive(true).mode(0o700).create(folder).with_context(failed)?;
    let lock = File::open(folder).with_context(failed)?;
    lock.try_lock().with_context(failed)?;
    clear_draft(folder).with_context(failed)?;

    let draft = folder.join(DRAFT);
    let contact = pruw_server::init(&draft, &options)?;
    write_entry(&draft, url, &contact, overrides).with_context(failed)?;
    move_into_place(&draft, folder).with_context(failed)?;
    let entry = folder.join(ENTRY);
    tracing::warn!(entry = %entry.display(), "set up a new node: send its entry to the owner");
    Ok(())
}

fn init_options(url: &str, overrides: &Overrides) -> anyhow::Result<InitOptions> {
    let listen = overrides.listen.context("--init-url needs --listen")?;
    let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.context("--init-url must look like https://HOST:PORT")?;
    ensure!(
        url.scheme() == "https" || overrides.plain_http,
        "an http:// URL in --init-url needs --plain-http"
    );
    let mut options = InitOptions::new(listen);
    if overrides.tls.is_none() && !overrides.plain_http {
        options.tls_host = url.host_str().map(|host| host.trim_matches(['[', ']']).to_owned());
    }
    Ok(options)
}

/// Removes the draft of an earlier start, and refuses a folder that holds anything else.
fn clear_draft(folder: &Path) -> anyhow::Result<()> {
    let draft = folder.join(DRAFT);
    // Only while the draft still has its settings can files have been moved out of it.
    let was_cut_short = draft.join(SETTINGS).exists();
    let mut moved = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        match name.to_str() {
            Some(DRAFT | "lost+found") => {}
            Some(ENTRY | "certificate.pem" | "private-key.pem") if was_cut_short => {
                moved.push(name)
            }
            _ => bail!("it has no {SETTINGS}, and is not empty: it holds {}", name.display()),
        }
    }
    moved.iter().try_for_each(|name| fs::remove_file(folder.join(name)))?;
    if draft.exists() {
        fs::remove_dir_all(draft)?;
    }
    Ok(())
}

fn write_entry(
    draft: &Path,
    url: &str,
    contact: &Contact,
    overrides: &Overrides,
) -> io::Result<()> {
    let mut entry = local::entry(url, contact);
    if overrides.admin_token_sha256.is_some() {
        // Nobody gets the token that was just drawn, and the node does not know the operator's.
        entry = entry.replace(contact.admin_token.expose(), "YOUR TOKEN");
    }
    let mut file =
        File::options().write(true).create_new(true).mode(0o600).open(draft.join(ENTRY))?;
    file.write_all(entry.as_bytes())?;
    file.sync_all()
}

/// The settings go last, so that a folder which has them has everything.
fn move_into_place(draft: &Path, folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(draft)?.collect::<io::Result<Vec<_>>>()? {
        if entry.file_name() != SETTINGS {
            fs::rename(entry.path(), folder.join(entry.file_name()))?;
        }
    }
    File::open(folder)?.sync_all()?;
    fs::rename(draft.join(SETTINGS), folder.join(SETTINGS))?;
    fs::remove_dir(draft)?;
    File::open(folder)?.sync_all()
}
