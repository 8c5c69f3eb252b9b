//! A node's settings: `node.toml` in its folder.

use std::{fs, net::SocketAddr, path::Path};

use pruw_core::{
    ids::{Digest, NodeId},
    plan::disk::Retention,
    round::capacity::DEFAULT_STAGED_MIB,
    text,
};
use pruw_http::{ListenOptions, TlsFiles};
use serde::{Deserialize, Serialize};

use crate::Error;

pub(crate) const FILE: &str = "node.toml";

/// What `node.toml` says.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// Tells this node from every other.
    pub id: NodeId,
    /// The address to listen on.
    pub listen: SocketAddr,
    /// The SHA-256 of the token that the owner uses here.
    pub admin_token_sha256: Digest,
    /// Whether plain HTTP is allowed off loopback.
    #[serde(default)]
    pub allow_plain_http: bool,
    /// The certificate and its key. In the file, relative paths start at the node's folder.
    pub tls: Option<TlsFiles>,
    /// What the node takes on.
    #[serde(default)]
    pub limits: Limits,
}

/// What a node takes on at most.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// Memory for the matrices of all models together. The rest is read from disk when needed.
    pub matrix_cache_mib: u32,
    /// The shares and matrices of one model.
    pub max_model_mib: u32,
    /// The updates staged in one round of one model.
    pub max_staged_mib: u32,
    /// Connections open at once.
    pub max_connections: u32,
    /// Models and uploads kept in memory while nobody uses them. Others are opened when needed.
    pub max_open_models: u32,
    /// The rounds of each model that can be undone.
    pub kept_rounds: u32,
    /// The disk space for one model's kept rounds. Past it, fewer are kept.
    pub max_kept_mib: u32,
    /// How long one call to the disk may take before `/health` fails.
    pub max_stall_seconds: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            matrix_cache_mib: 1024,
            max_model_mib: 4096,
            max_staged_mib: DEFAULT_STAGED_MIB,
            max_connections: ListenOptions::MAX_CONNECTIONS as u32,
            max_open_models: 128,
            kept_rounds: Retention::DEFAULT.rounds,
            max_kept_mib: Retention::DEFAULT.mib,
            max_stall_seconds: 60,
        }
    }
}

impl Limits {
    pub(crate) fn retention(&self) -> Retention {
        Retention { rounds: self.kept_rounds, mib: self.max_kept_mib }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if self.max_connections == 0 {
            return Err("max_connections must be at least 1".into());
        }
        if self.max_open_models == 0 {
            return Err("max_open_models must be at least 1".into());
        }
        if self.max_stall_seconds == 0 {
            return Err("max_stall_seconds must be at least 1".into());
        }
        Ok(())
    }
}

pub(crate) fn mib(count: u32) -> u64 {
    u64::from(count) << 20
}

impl Config {
    /// Reads the settings of the node in `folder`.
    pub fn load(folder: &Path) -> Result<Self, Error> {
        let path = folder.join(FILE);
        let invalid = |cause: String| Error::Config { path: path.clone(), cause };
        let bytes = fs::read(&path).map_err(|error| {
            invalid(format!(
                "{error}; `pruw node init` or `pruw cluster init` makes a node's folder"
            ))
        })?;
        let mut config: Self = text::toml(&bytes).map_err(|error| invalid(error.to_string()))?;
        config.limits.check().map_err(invalid)?;
        if let Some(TlsFiles { certificate, private_key }) = &mut config.tls {
            *certificate = folder.join(&certificate);
            *private_key = folder.join(&private_key);
        }
        Ok(config)
    }

    pub(crate) fn listen_options(&self) -> ListenOptions {
        let mut options = ListenOptions::new(self.listen);
        options.tls = self.tls.clone();
        options.allow_plain_http = self.allow_plain_http;
        options.max_connections = self.limits.max_connections as usize;
        options
    }
}
