//! Settings and keys as people save them. Nothing here opens a connection.

use std::fs;

use pruw_client::{Cluster, Key};
use pruw_server::Config;
use tempfile::TempDir;

use super::edit;

/// A cluster of two nodes with TLS that does not run.
fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    pruw::local::init(folder.path(), &[7401, 7402], true).unwrap();
    folder
}

fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{FEFF}{}", text.replace('\n', " \r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    let indented = text.lines().map(|line| format!("\t{line}\n")).collect::<String>();
    vec![
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        windows.into(),
        indented.into(),
        text.replace('\n', "\r").into(),
        text.trim_end().into(),
    ]
}

#[test]
fn files_are_read_with_any_mark_and_line_end() {
    let folder = folder();
    let (cluster, node) = (folder.path().join("cluster.toml"), folder.path().join("node-1"));
    let read = || {
        let urls: Vec<_> = Cluster::load(&cluster).unwrap().urls().map(str::to_owned).collect();
        (urls, format!("{:?}", Config::load(&node).unwrap()))
    };
    let expected = read();
    edit(&cluster, ":7401\"", ":7401/\"");
    for path in [cluster.clone(), node.join("node.toml")] {
        for form in saved_forms(&fs::read_to_string(&path).unwrap()) {
            fs::write(&path, form).unwrap();
            assert_eq!(read(), expected);
        }
    }
    let tensors = Key::from_bytes(pruw_fuzz::KEY.as_bytes()).unwrap().tensors();
    for form in saved_forms(pruw_fuzz::KEY) {
        assert_eq!(Key::from_bytes(&form).unwrap().tensors(), tensors);
    }
}

#[test]
fn a_misspelt_node_setting_is_named_with_its_line() {
    for (old, new, words) in [
        ("listen", "lisen", "line 2: unknown field `lisen`"),
        ("admin_token_sha256", "adminTokenSha256", "line 3: unknown field `adminTokenSha256`"),
        ("# max_model_mib", "max_model_mb", "unknown field `max_model_mb`"),
        ("listen =", "listen\u{A0}=", "holds U+00A0"),
        ("listen", "\u{200B}listen", "holds U+200B"),
        ("[tls]", "[ssl]", "unknown field `ssl`"),
        ("# max_connections = 8192", "max_connections = 0", "at least 1"),
    ] {
        let folder = folder();
        let node = folder.path().join("node-1");
        edit(&node.join("node.toml"), old, new);
        let error = Config::load(&node).unwrap_err().to_string();
        assert!(error.contains("node.toml") && error.contains(words), "{error}");
    }
}

fn entry(url: &str, token: char, more: &str) -> String {
    format!("[[node]]\nurl = '{url}'\nadmin_token = '{}'\n{more}\n", token.to_string().repeat(64))
}

#[test]
fn a_cluster_that_is_misspelt_or_unsafe_is_refused() {
    let folder = folder();
    let pinned = "certificate = 'node-1/certificate.pem'";
    let load = |top: &str, second: String| {
        let path = folder.path().join("cluster.toml");
        fs::write(&path, [top, &entry("https://localhost", 'a', pinned), &second].concat())
            .unwrap();
        Cluster::load(path).map(drop).map_err(|error| error.to_string())
    };
    for (url, token, more, words) in [
        ("https://LOCALHOST:443/", 'b', "", "nodes 1 and 2 have the same url"),
        ("https://127.0.0.1", 'b', "", "nodes 1 and 2 have the same url"),
        ("https://b.invalid", 'a', "", "nodes 1 and 2 have the same token"),
        ("https://b.invalid", 'b', pinned, "nodes 1 and 2 have the same certificate"),
        ("http://b.invalid", 'b', "", "node 2: refusing plain HTTP"),
        ("http://localhost.b.invalid", 'b', "", "node 2: refusing plain HTTP"),
        ("http://127.0.0.1@b.invalid", 'b', "", "no user"),
        ("http://[::1]", 'b', "certificate = 'node-2/certificate.pem'", "must start with https"),
        ("b.invalid:7400", 'b', "", "https://HOST:PORT"),
        ("https://b.invalid", 'b', "cert = 'x'", "line 8: unknown field `cert`"),
        ("https://b.invalid", 'b', "certificate = 'absent.pem'", "absent.pem"),
        ("https://b.invalid", 'b', "certificate = 'node-2/private-key.pem'", "private key"),
    ] {
        let error = load("", entry(url, token, more)).unwrap_err();
        assert!(error.contains(words), "{url}: {error}");
    }
    assert_eq!(load("", entry("http://[::1]:7400", 'b', "")), Ok(()));
    assert_eq!(load("allow_plain_http = true\n", entry("http://b.invalid", 'b', "")), Ok(()));
    let key = pruw_fuzz::KEY.replace("127.0.0.1", "b.invalid");
    assert!(Key::from_bytes(key.as_bytes()).unwrap_err().to_string().contains("plain HTTP"));
}
