//! A trainer's link to `pruw conduct`.

use std::time::Duration;

use pruw_core::api::Role;

use super::Link;
use crate::{
    Error, Key, Result,
    cluster::{Endpoint, is_loopback},
    error::SERVICE,
};

/// The link to the service at `url`. The system's roots decide on its certificate.
pub(super) fn link(key: &Key, url: &str, timeout: Duration) -> Result<Link> {
    const ACTION: &str = "go through the conductor";
    key.expect(Role::Trainer, &[])?;
    key.expect_guarded(ACTION)?;
    let refused = |why: String| Error::Input(format!("cannot {ACTION}: {why}"));
    let token = key.guard().via_token.clone();
    let mut endpoint = Endpoint { url: url.to_owned(), certificate: None, token };
    let parsed = endpoint.parsed_url().map_err(refused)?;
    endpoint.url = parsed.as_str().trim_end_matches('/').to_owned();
    if parsed.scheme() == "http" && !is_loopback(&parsed) && !key.file().allow_plain_http {
        return Err(refused(format!(
            "{} is plain HTTP and not loopback, which would show the trainers' token: use https",
            endpoint.url
        )));
    }
    Link::to(&endpoint, key.file(), SERVICE, timeout).map_err(refused)
}
