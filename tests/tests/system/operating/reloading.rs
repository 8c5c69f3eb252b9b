//! SIGHUP at a node and at the conductor.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    path::Path,
    sync::Arc,
};

use pruw_core::ids::Token;
use pruw_tests::{Lab, http_client};
use rustls::pki_types::{CertificateDer, pem::PemObject};

use super::{CREATE, Service, create, init_node};

/// Whether the service completes a handshake under the certificate in the folder `holder`.
fn shows_certificate(service: &Service, holder: &Path) -> bool {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(holder.join("certificate.pem")).unwrap()).unwrap();
    #[allow(deprecated, reason = "it is the provider that pruw uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = rustls::ClientConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(builder.with_root_certificates(roots).with_no_client_auth());
    let mut tls = rustls::ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
    let mut stream = TcpStream::connect(service.url.strip_prefix("https://").unwrap()).unwrap();
    tls.complete_io(&mut stream).is_ok()
}

#[test]
fn both_services_take_up_a_new_certificate_and_keep_the_old_one_if_it_is_half_written() {
    let lab = Lab::new(2);
    create(&lab);
    for name in ["old", "new", "used"] {
        init_node(lab.dir(), name, "localhost");
    }
    let install = |from: &str, file: &str| {
        fs::copy(lab.path(from).join(file), lab.path("used").join(file)).unwrap();
    };
    let conduct = "conduct --key keys/conductor.key --listen 127.0.0.1:0 \
        --tls-certificate used/certificate.pem --tls-private-key used/private-key.pem";
    for line in ["serve used", conduct] {
        install("old", "certificate.pem");
        install("old", "private-key.pem");
        let service = Service::start(lab.dir(), &[], line);
        install("new", "certificate.pem");
        assert!(service.reload().unwrap_err().contains("private-key.pem"));
        assert!(shows_certificate(&service, &lab.path("old")));
        install("new", "private-key.pem");
        service.reload().unwrap();
        assert!(shows_certificate(&service, &lab.path("new")));
        assert!(!shows_certificate(&service, &lab.path("old")));
    }
}

#[tokio::test]
async fn a_node_takes_up_its_limits_and_admin_token_whole_or_not_at_all() {
    let mut lab = Lab::new(2);
    lab.kill(1);
    let node = Service::start(lab.dir(), &[], "serve node-1");
    let path = lab.node_dir(1).join("node.toml");
    let first = fs::read_to_string(&path).unwrap();
    let reload_with = |settings: String| {
        fs::write(&path, settings).unwrap();
        node.reload()
    };
    let no_room = format!("{first}max_model_mib = 0\n");
    assert!(reload_with(format!("{no_room}kept = 1\n")).unwrap_err().contains("kept"));
    let moved = no_room.replace("127.0.0.1", "127.0.0.2");
    assert!(reload_with(moved).unwrap_err().contains("takes a restart"));
    create(&lab);
    reload_with(no_room).unwrap();
    lab.run(&CREATE.replace("create m", "create n").replace("keys", "n")).fails(&["max_model_mib"]);

    let old_hash = pruw_server::Config::load(&lab.node_dir(1)).unwrap().admin_token_sha256;
    let new_hash = Token::hash_text(b"another");
    reload_with(first.replace(&old_hash.to_string(), &new_hash.to_string())).unwrap();
    lab.run("delete --key keys/owner.key").fails(&["not the node's admin token"]);
    let ask = async || {
        let request = http_client().get(format!("{}/v1/node", node.url));
        request.bearer_auth("another").send().await.unwrap().status()
    };
    assert_eq!(ask().await, 200);

    // Once it has had an answer, this connection surely takes the one place.
    let mut open = TcpStream::connect(node.url.strip_prefix("http://").unwrap()).unwrap();
    open.write_all(b"GET /health HTTP/1.1\r\nhost: node\r\n\r\n").unwrap();
    open.read_exact(&mut [0]).unwrap();
    reload_with(format!("{first}max_connections = 1\n")).unwrap();
    assert_eq!(ask().await, 503);
}
