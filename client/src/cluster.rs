//! The nodes that a model can be created on: `cluster.toml`.

use std::{fs, path::Path};

use pruw_core::{
    ids::Token,
    params::MAX_NODES,
    text::{self, redact},
};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::{Error, Result};

/// How to reach one node, and the token to show it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Endpoint {
    pub url: String,
    /// The PEM certificate that the node must present. Without one, the system's roots decide.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate: Option<String>,
    pub token: Token,
}

impl Endpoint {
    pub fn parsed_url(&self) -> Result<Url, String> {
        let url =
            Url::parse(self.url.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("its url must look like https://HOST:PORT")?;
        let bare = url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none();
        if bare {
            Ok(url)
        } else {
            Err("its url must have no user, password, query or fragment".into())
        }
    }

    pub fn pinned(&self) -> Result<Option<CertificateDer<'static>>, String> {
        let parse = |pem: &String| {
            let lines: Vec<_> = pem.lines().map(str::trim).collect();
            CertificateDer::from_pem_slice(lines.join("\n").as_bytes())
                .map_err(|_| "its certificate is not in PEM form".into())
        };
        self.certificate.as_ref().map(parse).transpose()
    }
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

/// Refuses nodes that cannot be reached safely, or that are not distinct. Puts URLs in one form.
pub(crate) fn check(endpoints: &mut [Endpoint], allow_plain_http: bool) -> Result<(), String> {
    if !(1..=MAX_NODES as usize).contains(&endpoints.len()) {
        return Err(format!("it must list 1 to {MAX_NODES} nodes, and lists {}", endpoints.len()));
    }
    let mut seen = Vec::new();
    for (node, endpoint) in (1..).zip(endpoints) {
        let at_node = |why| format!("node {node}: {why}");
        let url = endpoint.parsed_url().map_err(at_node)?;
        let pinned = endpoint.pinned().map_err(at_node)?;
        endpoint.url = url.as_str().trim_end_matches('/').to_owned();
        if url.scheme() == "http" && pinned.is_some() {
            return Err(at_node(
                "it has a certificate, so its url must start with https://".into(),
            ));
        }
        if url.scheme() == "http" && !is_loopback(&url) && !allow_plain_http {
            return Err(at_node(format!(
                "refusing plain HTTP to {}, which is not loopback: whoever hears the links learns \
                 everything. Use https, or if something else encrypts them, put \
                 `allow_plain_http = true` at the top of the cluster file",
                endpoint.url
            )));
        }
        let marks =
            (endpoint.url.replacen("//localhost", "//127.0.0.1", 1), pinned, endpoint.token.hash());
        for (other, (url, pinned, token)) in (1..).zip(&seen) {
            let same = [
                ("url", *url == marks.0),
                ("certificate", marks.1.is_some() && *pinned == marks.1),
                ("token", marks.2.matches(token)),
            ];
            if let Some((what, _)) = same.into_iter().find(|&(_, same)| same) {
                return Err(format!(
                    "nodes {other} and {node} have the same {what}: one party would hold two shares"
                ));
            }
        }
        seen.push(marks);
    }
    Ok(())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClusterFile {
    #[serde(default)]
    allow_plain_http: bool,
    #[serde(default)]
    node: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    url: String,
    admin_token: Token,
    /// PEM text, or the path of a PEM file.
    certificate: Option<String>,
}

/// The addresses and admin tokens of the nodes, in the order that numbers them.
#[derive(Clone, Debug)]
pub struct Cluster {
    pub(crate) endpoints: Vec<Endpoint>,
    pub(crate) allow_plain_http: bool,
}

impl Cluster {
    /// Reads a cluster file. Paths of certificates start at the file's folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let bytes = zeroize::Zeroizing::new(fs::read(path).map_err(Error::io(path))?);
        Self::parse(&bytes, crate::files::folder_of(path))
            .map_err(|why| Error::Input(format!("{}: {why}", path.display())))
    }

    fn parse(bytes: &[u8], folder: &Path) -> Result<Self, String> {
        let file: ClusterFile = text::toml(bytes).map_err(|error| error.to_string())?;
        let pem = |text: String| {
            if text.contains("-----BEGIN") {
                return Ok(text);
            }
            let unreadable =
                |why: &dyn std::fmt::Display| format!("the certificate {}: {why}", redact(&text));
            let bytes = fs::read(folder.join(text.trim())).map_err(|error| unreadable(&error))?;
            text::decode(&bytes).map(|pem| pem.to_string()).map_err(|error| unreadable(&error))
        };
        let endpoint = |entry: Entry| {
            let certificate = entry.certificate.map(pem).transpose()?;
            // Certificates are copied into every key.
            if certificate.as_ref().is_some_and(|pem| pem.contains("PRIVATE KEY")) {
                return Err(
                    "a certificate comes with a private key, which must stay with its node".into(),
                );
            }
            Ok(Endpoint { url: entry.url, certificate, token: entry.admin_token })
        };
        let mut endpoints =
            file.node.into_iter().map(endpoint).collect::<Result<Vec<_>, String>>()?;
        check(&mut endpoints, file.allow_plain_http)?;
        Ok(Self { endpoints, allow_plain_http: file.allow_plain_http })
    }

    /// The URL of each node.
    pub fn urls(&self) -> impl ExactSizeIterator<Item = &str> {
        self.endpoints.iter().map(|endpoint| endpoint.url.as_str())
    }
}
