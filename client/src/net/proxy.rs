//! A forward proxy that is itself reached over TLS, as `HTTPS_PROXY=https://…` names one.
//!
//! reqwest has one verifier for the proxy's certificate and for the node's inside the tunnel. The
//! two handshakes can be told apart only by the name that they ask for.

use hyper_util::client::proxy::matcher::Matcher;
use rustls::pki_types::ServerName;
use url::Url;

/// The name of the `https://` proxy on the way to `node`, if there is one.
///
/// A proxy on the node's own host counts as none: trusting the system's roots for that name would
/// undo the node's pin.
pub(super) fn tls_name(node: &Url) -> Option<ServerName<'static>> {
    // The same rules by which reqwest chooses the proxy.
    let proxy = Matcher::from_system().intercept(&node.as_str().parse().ok()?)?;
    if proxy.uri().scheme_str() != Some("https") {
        return None;
    }
    let name = server_name(proxy.uri().host()?)?;
    (name != server_name(node.host_str()?)?).then_some(name)
}

fn server_name(host: &str) -> Option<ServerName<'static>> {
    ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).ok()
}
