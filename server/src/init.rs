//! Setting up a node's folder.

use std::{
    fmt::Write as _,
    fs::{DirBuilder, File, OpenOptions},
    io::{self, Write as _},
    net::SocketAddr,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
};

use pruw_core::{
    field::fresh_rng,
    ids::{NodeId, Secret, Token},
};
use pruw_migrations::folder::sync_tree;
use rand::RngExt;

use crate::{Error, Limits, config};

/// How a new node will listen.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InitOptions {
    /// The address to listen on.
    pub listen: SocketAddr,
    /// The host name or address to make a self-signed certificate for; `None` for plain HTTP.
    pub tls_host: Option<String>,
    /// Whether plain HTTP is allowed off loopback.
    pub allow_plain_http: bool,
}

impl InitOptions {
    /// Plain HTTP at `listen`.
    pub fn new(listen: SocketAddr) -> Self {
        Self { listen, tls_host: None, allow_plain_http: false }
    }
}

/// What an operator hands to the owner, besides the node's address. The node keeps no copy of
/// the token.
#[derive(Debug)]
#[non_exhaustive]
pub struct Contact {
    /// The admin token.
    pub admin_token: Token,
    /// The certificate to pin, in PEM form.
    pub certificate: Option<String>,
}

/// Writes the settings of a new node into `folder`, which must not hold a node yet.
pub fn init(folder: &Path, options: &InitOptions) -> Result<Contact, Error> {
    if folder.join(config::FILE).exists() {
        return Err(Error::Exists(folder.to_owned()));
    }
    let admin_token = Token::from_secret(&Secret::random());
    let certified = options.tls_host.clone().map(|host| rcgen::generate_simple_self_signed([host]));
    let certified = certified.transpose().map_err(|error| Error::Certificate(error.to_string()))?;
    let new_folders = folder.ancestors().take_while(|up| !up.exists()).count();
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        if let Some(certified) = &certified {
            write_new(&folder.join("certificate.pem"), &certified.cert.pem())?;
            write_new(&folder.join("private-key.pem"), &certified.signing_key.serialize_pem())?;
        }
        write_new(&folder.join(config::FILE), &settings(options, &admin_token))?;
        sync_tree(folder)?;
        // The folder's own name, and that of each folder that was made above it.
        let above = folder.canonicalize()?;
        let mut readable =
            above.ancestors().skip(1).take(new_folders).filter_map(|up| File::open(up).ok());
        readable.try_for_each(|up| up.sync_all())
    };
    write().map_err(|cause| Error::Io { path: folder.to_owned(), cause })?;
    Ok(Contact { admin_token, certificate: certified.map(|certified| certified.cert.pem()) })
}

fn write_new(path: &Path, text: &str) -> io::Result<()> {
    OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?
        .write_all(text.as_bytes())
}

fn settings(options: &InitOptions, admin_token: &Token) -> String {
    let id = NodeId(fresh_rng().random());
    let listen = options.listen;
    let hash = admin_token.hash();
    let mut text =
        format!("id = \"{id}\"\nlisten = \"{listen}\"\nadmin_token_sha256 = \"{hash}\"\n");
    if options.allow_plain_http {
        text.push_str("allow_plain_http = true\n");
    }
    if options.tls_host.is_some() {
        text.push_str(
            "\n[tls]\ncertificate = \"certificate.pem\"\nprivate_key = \"private-key.pem\"\n",
        );
    }
    text.push_str("\n[limits]\n");
    let Limits {
        matrix_cache_mib,
        max_model_mib,
        max_staged_mib,
        max_connections,
        max_open_models,
        kept_rounds,
        max_kept_mib,
        max_stall_seconds,
    } = Limits::default();
    for (name, value) in [
        ("matrix_cache_mib", matrix_cache_mib),
        ("max_model_mib", max_model_mib),
        ("max_staged_mib", max_staged_mib),
        ("max_connections", max_connections),
        ("max_open_models", max_open_models),
        ("kept_rounds", kept_rounds),
        ("max_kept_mib", max_kept_mib),
        ("max_stall_seconds", max_stall_seconds),
    ] {
        let _ = writeln!(text, "# {name} = {value}");
    }
    text
}
