//! A private database for federated learning with sparse updates.

pub mod plan;
