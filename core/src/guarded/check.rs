//! Checks: a node's signed share of five random combinations of a long vector.
//!
//! If 2T + 1 of them lie on one polynomial of degree T, the honest T + 1 among them fix it. So they
//! show the combinations of the true vector, and whoever holds another vector fails to match.

use serde::{Deserialize, Serialize};

use super::{
    Lie,
    keys::{Committee, Member, Signature, Signed},
    paged::{Fault, PAGE, Source, pages},
    reader::Reader,
    scope::Transcript,
    stream::Stream,
};
use crate::{
    field::Q,
    ids::Digest,
    kernel::dot,
    wire::{self, WireError},
};

/// Each misses a change with a chance of 2 in 2^31, so all do with one of 2^-150. That must be tiny,
/// since a liar can try changes in private until one passes.
pub const COMBINATIONS: usize = 5;
/// A coefficient is the product of one for the symbol's block and one for its place in the block.
const BLOCK: usize = 4096;
const _: () = assert!(PAGE.is_multiple_of(BLOCK));

/// The combinations of a vector, or a node's shares of them.
pub type Combinations = [u32; COMBINATIONS];

/// The combinations of `symbols` under the coefficients that `challenge` draws.
pub(super) fn combine(challenge: &Digest, symbols: &dyn Source) -> Result<Combinations, Fault> {
    let mut stream = Stream::new(&challenge.0);
    let blocks = (symbols.size() / 4).div_ceil(BLOCK);
    let within: [_; COMBINATIONS] = std::array::from_fn(|_| stream.symbols(BLOCK));
    let across: [_; COMBINATIONS] = std::array::from_fn(|_| stream.symbols(blocks));
    let mut sums: [Vec<u32>; COMBINATIONS] = Default::default();
    for page in pages(symbols) {
        for block in page?.chunks(BLOCK) {
            for (sums, within) in sums.iter_mut().zip(&within) {
                sums.push(dot(block, &within[..block.len()]));
            }
        }
    }
    Ok(std::array::from_fn(|combination| dot(&sums[combination], &across[combination])))
}

/// The same for `symbols` that are in memory, and below the modulus.
pub(super) fn combine_held(challenge: &Digest, symbols: &[u8]) -> Combinations {
    combine(challenge, &symbols).expect("they have been read as symbols")
}

/// One node's check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Check {
    /// Its shares of the combinations.
    pub shares: Combinations,
    /// Of those and the challenge.
    pub signed: Signed,
}

fn statement(challenge: &Digest, shares: &Combinations) -> Digest {
    Transcript::new("check").digest(challenge).words(shares).finish()
}

impl Check {
    pub(super) const LEN: usize = 4 + 4 * COMBINATIONS + 64;

    pub(super) fn new(member: &Member, challenge: &Digest, shares: Combinations) -> Self {
        Self { shares, signed: member.sign(&statement(challenge, &shares)) }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.signed.node.to_le_bytes());
        wire::put_symbols(&self.shares, out);
        out.extend(self.signed.signature.0);
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Lie> {
        let node = reader.u32()?;
        let mut shares = [0; COMBINATIONS];
        for share in &mut shares {
            *share = reader.u32()?;
        }
        Ok(Self { shares, signed: Signed { node, signature: Signature(reader.array()?) } })
    }
}

/// The shares in `checks`, if at least 2T + 1 different nodes have signed them for `challenge`.
pub(super) fn signed_shares<'a>(
    committee: &Committee,
    challenge: &Digest,
    checks: &'a [Check],
) -> Result<Vec<(u32, &'a [u32])>, Lie> {
    let nodes = checks.iter().map(|check| check.signed.node);
    committee.expect_signers(nodes, committee.dimensions.checkers(), "a check")?;
    for check in checks {
        committee.verify(&statement(challenge, &check.shares), &check.signed)?;
        if check.shares.iter().any(|&share| share >= Q) {
            return Err(WireError::BadSymbol.into());
        }
    }
    Ok(checks.iter().map(|check| (check.signed.node, &check.shares[..])).collect())
}
