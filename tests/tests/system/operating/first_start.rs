//! A node that sets itself up, with its settings from the environment.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use pruw::local::free_port;
use pruw_core::ids::Token;

use super::{CREATE, Service, run_with, save_weights};

/// Starts the node in the folder `name`, with `more` variables than every node needs.
fn start(folder: &Path, name: &str, port: u16, more: &[(&str, &str)]) -> Service {
    let listen = format!("127.0.0.1:{port}");
    let url = format!("https://{listen}");
    let environment = [&[("PRUW_LISTEN", &*listen), ("PRUW_INIT_URL", &url)], more].concat();
    Service::start(folder, &environment, &format!("serve {name}"))
}

#[test]
fn nodes_set_themselves_up_once_and_serve_a_model() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let ports = [(); 2].map(|()| free_port().unwrap());
    let token = "5e".repeat(32);
    let hash = format!("{}\n", Token::hash_text(token.as_bytes()));
    let chosen = [("PRUW_ADMIN_TOKEN_SHA256", &*hash), ("PRUW_PLAIN_HTTP", "false")];
    fs::create_dir_all(folder.join("a/lost+found")).unwrap();
    let nodes = [start(folder, "a", ports[0], &[]), start(folder, "b", ports[1], &chosen)];

    let paths = ["a", "b"].map(|name| folder.join(name).join("entry.toml"));
    assert_eq!(fs::metadata(&paths[0]).unwrap().permissions().mode() & 0o777, 0o600);
    let entries = paths.each_ref().map(|path| fs::read_to_string(path).unwrap());
    let drawn = entries[0].split('"').nth(3).unwrap();
    assert!(drawn.len() >= 32 && !nodes[0].log().contains(drawn));
    fs::write(folder.join("cluster.toml"), entries.concat().replace("YOUR TOKEN", &token)).unwrap();
    save_weights(folder);
    run_with(folder, &[], CREATE).ok();

    drop(nodes);
    fs::remove_file(&paths[0]).unwrap();
    let limit = [("PRUW_LIMITS", "kept_rounds=3, max_model_mib=0")];
    let _nodes = [start(folder, "a", ports[0], &limit), start(folder, "b", ports[1], &chosen)];
    assert!(!paths[0].exists());
    run_with(folder, &[], "verify --key keys/owner.key").ok();
    run_with(folder, &[], "rotate --key keys/owner.key --out keys").fails(&["max_model_mib"]);
}

#[test]
fn a_start_that_was_cut_short_is_made_again_and_other_files_are_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, node) = (folder.path(), folder.path().join("a"));
    fs::create_dir_all(node.join(".setting-up")).unwrap();
    for name in [".setting-up/node.toml", "certificate.pem"] {
        fs::write(node.join(name), "half").unwrap();
    }
    drop(start(folder, "a", free_port().unwrap(), &[]));
    assert!(!node.join(".setting-up").exists());

    let certificate = fs::read(node.join("certificate.pem")).unwrap();
    fs::remove_file(node.join("node.toml")).unwrap();
    let line = "serve a --listen 127.0.0.1:0 --init-url https://127.0.0.1:1";
    run_with(folder, &[], line).fails(&["has no node.toml, and is not empty"]);
    assert_eq!(fs::read(node.join("certificate.pem")).unwrap(), certificate);
}

#[test]
fn a_bad_setting_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let line = "serve a --listen 127.0.0.1:0";
    let url = ("PRUW_INIT_URL", "https://127.0.0.1:1");
    for (variable, value, words) in [
        ("PRUW_INIT_URL", "localhost:7400", "https://HOST:PORT"),
        ("PRUW_INIT_URL", "http://localhost:7400", "needs --plain-http"),
        ("PRUW_LIMITS", "kept_round=1", "unknown field `kept_round`"),
        ("PRUW_LIMITS", "kept_rounds=-1", "whole number"),
        ("PRUW_LIMITS", "max_connections=0", "at least 1"),
        ("PRUW_TLS_CERTIFICATE", "a.pem", "--tls-private-key"),
        ("PRUW_ADMIN_TOKEN_SHA256", "the-token-itself", "64 hexadecimal digits"),
    ] {
        let ran = run_with(folder.path(), &[url, (variable, value)], line).fails(&[words]);
        assert!(!ran.stderr.contains("the-token-itself"));
    }
    let both = format!("{line} --tls-certificate a --tls-private-key b --plain-http");
    assert_eq!(run_with(folder.path(), &[], &both).fails(&["cannot be used with"]).code, Some(2));
}
