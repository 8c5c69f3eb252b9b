//! The documents in openapi/ are the ones that the code generates.

use std::{fs, path::Path};

#[test]
fn the_stored_documents_have_not_drifted() {
    for (name, generated) in
        [("node", pruw_server::openapi()), ("conductor", pruw_conductor::openapi())]
    {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../openapi/{name}.json"));
        if std::env::var_os("PRUW_WRITE_OPENAPI").is_some() {
            fs::write(&path, &generated).unwrap();
        }
        assert!(
            fs::read_to_string(&path).unwrap() == generated,
            "openapi/{name}.json is out of date: run \
             `PRUW_WRITE_OPENAPI=1 tests/cargo test openapi`"
        );
    }
}
