//! The stored form of a model's rules and pair secrets.
//!
//! It is JSON, so that a later rule needs no new format.

use pruw_core::{
    api::{ErrorCode, Problem, Setup, Spec},
    guarded::Dimensions,
};

use crate::{
    records::SETUP,
    store::{Store, damaged},
};

/// The record for a setup that fits `spec`.
pub(crate) fn encode(spec: &Spec, setup: &Setup) -> Result<Vec<u8>, Problem> {
    setup.rules.validate(&spec.params)?;
    if setup.pairs.len() != spec.params.nodes as usize {
        return Err(ErrorCode::BadRequest.because("a node has one pair secret for each node"));
    }
    let fits = match (Dimensions::of(&spec.params, setup.rules), &setup.guard) {
        (Some(dimensions), Some(guard)) => guard.fits(&dimensions, spec.node),
        (dimensions, guard) => dimensions.is_none() && guard.is_none(),
    };
    if !fits {
        return Err(ErrorCode::BadRequest.because("the guard's keys do not fit the model's rules"));
    }
    Ok(serde_json::to_vec(setup).expect("a setup is plain data"))
}

/// `None` for a model that release 1 created or repaired.
pub(crate) fn load(store: &Store) -> Result<Option<Setup>, Problem> {
    let decode = |record: Vec<u8>| {
        serde_json::from_slice(&record).map_err(|_| damaged("the setup cannot be decoded"))
    };
    store.get_bytes(SETUP)?.map(decode).transpose()
}
