//! Reaching pinned nodes through the proxy that the environment names.
//!
//! A client sends nothing for loopback through a proxy. So the nodes have a name that only these
//! proxies know, and they connect it to loopback.

use std::{fs, io, path::Path, sync::Arc};

use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::TlsAcceptor;

use super::{CREATE, Service, init_node, run_with, save_weights};

const HOST: &str = "node.invalid";

/// Answers `CONNECT HOST:PORT`.
async fn tunnel(client: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    let mut client = BufReader::new(client);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && client.read_line(&mut head).await? > 0 {}
    let Some(rest) = head.strip_prefix(&format!("CONNECT {HOST}:")) else { return Ok(()) };
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    client.flush().await?;
    relay(client, rest.split(' ').next().unwrap().parse().unwrap()).await
}

/// Answers a SOCKS5 request for a host by its name, with no authentication.
async fn socks(mut client: TcpStream) -> io::Result<()> {
    client.read_exact(&mut [0; 3]).await?;
    client.write_all(&[5, 0]).await?;
    let mut request = [0; 5 + HOST.len()];
    client.read_exact(&mut request).await?;
    assert_eq!(&request[5..], HOST.as_bytes());
    let port = client.read_u16().await?;
    client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await?;
    relay(client, port).await
}

async fn relay(mut client: impl AsyncRead + AsyncWrite + Unpin, port: u16) -> io::Result<()> {
    let mut node = TcpStream::connect(("127.0.0.1", port)).await?;
    tokio::io::copy_bidirectional(&mut client, &mut node).await.map(drop)
}

fn acceptor(holder: &Path) -> TlsAcceptor {
    let chain = vec![CertificateDer::from_pem_file(holder.join("certificate.pem")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(holder.join("private-key.pem")).unwrap();
    #[allow(deprecated, reason = "it is the provider that pruw uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = rustls::ServerConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    Arc::new(builder.with_no_client_auth().with_single_cert(chain, key).unwrap()).into()
}

/// Starts a proxy of this scheme, and returns its URL.
async fn proxy(scheme: &'static str, folder: &Path) -> String {
    let tls = acceptor(&folder.join("proxy"));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("{scheme}://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let tls = tls.clone();
            tokio::spawn(async move {
                match scheme {
                    "http" => tunnel(client).await,
                    "https" => tunnel(tls.accept(client).await?).await,
                    _ => socks(client).await,
                }
            });
        }
    });
    url
}

/// Two nodes, and `roots.pem` with their certificates and the proxy's.
fn nodes() -> (TempDir, [Service; 2]) {
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path();
    let entries = ["a", "b"].map(|name| init_node(folder, name, HOST));
    fs::write(folder.join("cluster.toml"), entries.concat()).unwrap();
    init_node(folder, "proxy", "127.0.0.1");
    let roots = ["a", "b", "proxy"].map(|name| certificate(folder, name));
    fs::write(folder.join("roots.pem"), roots.concat()).unwrap();
    save_weights(folder);
    let nodes = ["serve a", "serve b"].map(|line| Service::start(folder, &[], line));
    (temporary, nodes)
}

fn certificate(folder: &Path, holder: &str) -> String {
    fs::read_to_string(folder.join(holder).join("certificate.pem")).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_proxy_carries_the_links_and_the_pin_still_holds() {
    let (folder, _nodes) = nodes();
    let folder = folder.path();
    // Node 2 shows a certificate that is under the roots, but is not the one pinned here.
    let cluster = fs::read_to_string(folder.join("cluster.toml")).unwrap();
    let wrong = cluster.replace(&certificate(folder, "b"), &certificate(folder, "proxy"));
    fs::write(folder.join("wrong.toml"), wrong).unwrap();
    for scheme in ["http", "https", "socks5h"] {
        let url = proxy(scheme, folder).await;
        let environment = [("HTTPS_PROXY", &*url), ("SSL_CERT_FILE", "roots.pem")];
        run_with(folder, &environment, &CREATE.replace("cluster.toml", "wrong.toml"))
            .fails(&["node 2", "not the pinned one"]);
        for line in [CREATE, "verify --key keys/owner.key", "delete --key keys/owner.key"] {
            run_with(folder, &environment, line).ok();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_proxy_outside_the_roots_is_named_as_the_cause() {
    let (folder, _nodes) = nodes();
    let url = proxy("https", folder.path()).await;
    let environment = [("HTTPS_PROXY", &*url), ("SSL_CERT_FILE", "a/certificate.pem")];
    run_with(folder.path(), &environment, CREATE).fails(&["proxy's certificate is not trusted"]);
}
