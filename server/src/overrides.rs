//! Settings from the command line or the environment, which go before those of `node.toml`.

use std::{net::SocketAddr, path::Path};

use pruw_core::ids::Digest;
use pruw_http::TlsFiles;
use serde_json::json;

use crate::{Config, Error, Limits};

/// Each field that is set replaces the one of that name in [`Config`].
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    pub listen: Option<SocketAddr>,
    pub admin_token_sha256: Option<Digest>,
    /// Serves no TLS, whatever the file says, and allows that off loopback.
    pub plain_http: bool,
    pub tls: Option<TlsFiles>,
    /// By their names under `[limits]`.
    pub limits: Vec<(String, u32)>,
}

impl Overrides {
    /// The settings of the node in `folder`, with these in their place.
    pub(crate) fn load(&self, folder: &Path) -> Result<Config, Error> {
        let mut config = Config::load(folder)?;
        config.listen = self.listen.unwrap_or(config.listen);
        config.admin_token_sha256 = self.admin_token_sha256.unwrap_or(config.admin_token_sha256);
        config.allow_plain_http |= self.plain_http;
        config.tls = self.tls.clone().or(config.tls).filter(|_| !self.plain_http);
        config.limits = self.replace_limits(config.limits).map_err(Error::Limit)?;
        Ok(config)
    }

    /// Goes through serde, so that the limits have the same names here as in the file.
    fn replace_limits(&self, limits: Limits) -> Result<Limits, String> {
        let mut table = json!(limits);
        for (name, value) in &self.limits {
            table[name] = json!(value);
        }
        let limits: Limits = serde_json::from_value(table).map_err(|error| error.to_string())?;
        limits.check().map(|()| limits)
    }
}
