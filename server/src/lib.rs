//! A pruw node: coded model shares in sled, served over HTTP.
