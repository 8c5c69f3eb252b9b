//! The conductor's part in a handover, which is to add up the givers' terms.

use pruw_core::{
    guarded::{
        handover::{BadTerm, add_terms},
        paged::Source,
    },
    ids::Digest,
};
use pruw_spool::Blob;

use crate::{Cause, net::spooling};

/// The hash of the body and the body, from each giver's term of `size` bytes. The error names the
/// giver whose term was of no use.
pub(super) fn add_up(terms: &[(u32, Blob)], size: usize) -> Result<(Digest, Blob), (u32, Cause)> {
    let sources = Vec::from_iter(terms.iter().map(|(_, term)| term as &dyn Source));
    let mut body = spooling::spool();
    match add_terms(&sources, size, &mut body) {
        Ok(hash) => Ok((hash, body.finish())),
        Err(BadTerm { place, fault }) => Err((terms[place].0, spooling::cause_of_fault(fault))),
    }
}
