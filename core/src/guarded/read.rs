//! The published read: one file that is the same for all trainers, and that anybody may carry.
//!
//! Nodes add their shares of a [random vector](super::sharing) to their shares of the values. The
//! conductor decodes the sum from T + 1 of them, which is the body. Then 2T + 1 nodes each sign a
//! [`Check`] of their padded shares, under a challenge from the outline and the body.
//!
//! Checking the file takes no secret, so an honest conductor never publishes a wrong one. Taking the
//! pad off takes all the read secrets, which trainers have and no T nodes do.

use std::{io, ops::Range};

use super::{
    Dimensions, Lie, ROW, Scope,
    check::{self, Check, Combinations},
    handover::body_hash,
    keys::{Committee, Member, PublicKey},
    outline::Outline,
    paged::{Fault, PAGE, Source, Tape, append_symbols, pieces},
    reader::Reader,
    scope::{Transcript, derive},
    sharing::{self, Pad},
};
use crate::{
    ids::{Digest, InstanceId, Secret},
    wire,
};

/// An outline has the scope, the version and the rows, so it fixes every value that its pad covers.
fn pad_seeds(read_secrets: &[Secret], outline: &[u8]) -> Vec<Secret> {
    let context = Transcript::new("read-pad").bytes(outline).finish();
    read_secrets.iter().map(|secret| derive(secret, &context)).collect()
}

fn challenge(outline: &[u8], body: &Digest) -> Digest {
    Transcript::new("read-challenge").bytes(outline).digest(body).finish()
}

/// The bytes of a read of the whole model that lists no round.
pub fn whole_len(dimensions: &Dimensions) -> usize {
    Outline::LEAST_LEN + 4 * ROW * dimensions.rows() as usize + dimensions.checkers() * Check::LEN
}

/// Adds to `padded` the node's padded shares of the `rows` that its own `outline` calls for.
pub fn pad<'a>(
    member: &Member,
    outline: &[u8],
    mut rows: impl Iterator<Item = &'a [u32; ROW]>,
    padded: &mut dyn Tape,
) -> io::Result<()> {
    let seeds = pad_seeds(member.read_secrets(), outline);
    let mut pad = Pad::share(member.dimensions(), member.node(), &seeds);
    loop {
        let mut page = Vec::from_iter(rows.by_ref().take(PAGE / ROW).copied()).into_flattened();
        if page.is_empty() {
            return Ok(());
        }
        pad.add_to(&mut page);
        append_symbols(padded, &page)?;
    }
}

/// The node's check of its `padded` shares, for the body with the hash `body`.
pub fn check(
    member: &Member,
    outline: &[u8],
    padded: &dyn Source,
    body: &Digest,
) -> Result<Check, Fault> {
    let challenge = challenge(outline, body);
    Ok(Check::new(member, &challenge, check::combine(&challenge, padded)?))
}

/// A read that the conductor has decoded, and that lacks its checks.
pub struct Unsigned {
    /// The outline and the body.
    file: Vec<u8>,
    challenge: Digest,
    combinations: Combinations,
    /// What the checks are to be for.
    pub body_hash: Digest,
}

impl Unsigned {
    /// Decodes the `answers` of T + 1 nodes, each an outline and then padded shares.
    pub fn decode(dimensions: &Dimensions, answers: &[(u32, &[u8])]) -> Result<Self, Lie> {
        let (outline, outline_bytes, _) = Outline::split(dimensions, answers[0].1)?;
        let (outline_len, body_len) = (outline_bytes.len(), 4 * outline.values_len(dimensions));
        let mut padded = Vec::new();
        for &(node, answer) in answers {
            let shares = answer.strip_prefix(outline_bytes).ok_or(Lie::Contradiction("a read"))?;
            wire::expect_len(shares, body_len)?;
            padded.push((node, shares));
        }
        let checks_len = dimensions.checkers() * Check::LEN;
        let mut file = Vec::with_capacity(outline_len + body_len + checks_len);
        file.extend(outline_bytes);
        for page in pieces(0..body_len, 4 * PAGE) {
            wire::put_symbols(&decode_page(dimensions, &padded, page)?, &mut file);
        }
        let body_hash = body_hash(&file[outline_len..]);
        let challenge = challenge(outline_bytes, &body_hash);
        let combinations = check::combine_held(&challenge, &file[outline_len..]);
        Ok(Self { combinations, file, challenge, body_hash })
    }

    /// 2T + 1 of the nodes' `checks` that bear the body out, if there are so many.
    pub fn good_checks(
        &self,
        committee: &Committee,
        checks: &[(u32, Check)],
    ) -> Option<Vec<Check>> {
        let checks = Vec::from_iter(checks.iter().map(|&(_, check)| check));
        sharing::choices(&checks, committee.dimensions.checkers()).find(|chosen| {
            verify_checks(committee, &self.challenge, &self.combinations, chosen).is_ok()
        })
    }

    /// The whole file, with good `checks`.
    pub fn finish(mut self, checks: &[Check]) -> Vec<u8> {
        checks.iter().for_each(|check| check.write(&mut self.file));
        self.file
    }
}

/// The values that the bytes `page` of the nodes' `padded` shares stand for.
fn decode_page(
    dimensions: &Dimensions,
    padded: &[(u32, &[u8])],
    page: Range<usize>,
) -> Result<Vec<u32>, Lie> {
    let mut symbols = Vec::new();
    for &(node, shares) in padded {
        symbols.push((node, wire::symbols(&shares[page.clone()], page.len() / 4)?));
    }
    let shares = Vec::from_iter(symbols.iter().map(|(node, shares)| (*node, &shares[..])));
    sharing::agreed_values(dimensions, &shares).ok_or(Lie::Contradiction("a read"))
}

/// Checks that the signed shares are of the body whose combinations are `own`.
fn verify_checks(
    committee: &Committee,
    challenge: &Digest,
    own: &[u32],
    checks: &[Check],
) -> Result<(), Lie> {
    let shares = check::signed_shares(committee, challenge, checks).or(Err(Lie::ChangedValues))?;
    let signed = sharing::agreed_values(&committee.dimensions, &shares);
    if signed.is_some_and(|signed| signed == own) { Ok(()) } else { Err(Lie::ChangedValues) }
}

/// A read that T + 1 honest nodes have signed.
pub struct Published<'a> {
    /// Its public part.
    pub outline: Outline,
    outline_bytes: &'a [u8],
    body: Vec<u32>,
}

impl<'a> Published<'a> {
    /// Checks a file of `instance`, in whichever epoch it is.
    pub fn verify(
        dimensions: &Dimensions,
        instance: InstanceId,
        public_keys: &[PublicKey],
        file: &'a [u8],
    ) -> Result<Self, Lie> {
        let scope: Scope = Outline::scope_of(file)?;
        if scope.instance != instance {
            return Err(Lie::OtherInstance);
        }
        let committee =
            Committee { dimensions: *dimensions, scope, public_keys: public_keys.into() };
        let (outline, outline_bytes, rest) = Outline::split(dimensions, file)?;
        let mut reader = Reader(rest);
        let body_bytes = reader.bytes(4 * outline.values_len(dimensions))?;
        let checks = (0..dimensions.checkers()).map(|_| Check::read(&mut reader));
        let checks = checks.collect::<Result<Vec<_>, _>>()?;
        reader.finish()?;

        let body = wire::symbols(body_bytes, body_bytes.len() / 4)?;
        let challenge = challenge(outline_bytes, &body_hash(body_bytes));
        let combinations = check::combine_held(&challenge, body_bytes);
        verify_checks(&committee, &challenge, &combinations, &checks)?;
        Ok(Self { outline, outline_bytes, body })
    }

    /// The outline, and the values of its rows in permuted order.
    pub fn open(mut self, read_secrets: &[Secret]) -> (Outline, Vec<u32>) {
        sharing::subtract_vector(&mut self.body, &pad_seeds(read_secrets, self.outline_bytes));
        (self.outline, self.body)
    }
}
