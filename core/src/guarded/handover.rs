//! The checked handover, which gives a node its shares of something that 2T + 1 others hold.
//!
//! T + 1 givers each send the conductor a padded term. It adds them into one body, from which the
//! target takes its pads off. The body's hash then goes into a challenge, for which each holder
//! signs a [`Check`]. The target keeps the shares only if they lie on the holders' polynomial.

use std::io;

use serde::{Deserialize, Serialize};

use super::{
    Lie, Scope,
    check::{self, Check, Combinations},
    keys::{Committee, Member},
    paged::{Fault, PAGE, Source, Tape, append_symbols, expect_size, pages, pieces, symbols_in},
    scope::Transcript,
    sharing::{self, MINUS_ONE, Pad},
};
use crate::{field::Gf, ids::Digest, pairs::KeyUse};

/// What is handed over. Within a scope, it fixes every honest holder's shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[allow(missing_docs)]
pub enum Subject {
    /// The rows of a mix, after the turn of this step.
    Step { attempt: Digest, step: u32 },
    /// What a closed round added.
    Sum { round: u64, history: Digest },
    /// The whole model at a version, with the records of the rounds after `since`.
    Storage { since: u64, version: u64, history: Digest },
}

/// One handover.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Handover {
    /// What it is of.
    pub subject: Subject,
    /// T + 1 holders, in increasing order.
    pub givers: Vec<u32>,
    /// The node that gets its shares.
    pub target: u32,
}

/// Why the givers' terms could not be added up.
#[derive(Debug)]
pub struct BadTerm {
    /// The place of the term that was being read.
    pub place: usize,
    /// What went wrong.
    pub fault: Fault,
}

/// Fills the empty `body` with the sum of the givers' `terms`, of `size` bytes each. Returns its hash.
pub fn add_terms(
    terms: &[&dyn Source],
    size: usize,
    body: &mut dyn Tape,
) -> Result<Digest, BadTerm> {
    for (place, &term) in terms.iter().enumerate() {
        expect_size(term, size).map_err(|lie| BadTerm { place, fault: lie.into() })?;
    }
    let unwritable = |error: io::Error| BadTerm { place: 0, fault: error.into() };
    body.reserve(size);
    for range in pieces(0..size, 4 * PAGE) {
        let mut sum = vec![0; range.len() / 4];
        for (place, &term) in terms.iter().enumerate() {
            let page = symbols_in(term, range.clone()).map_err(|fault| BadTerm { place, fault })?;
            Gf::combine(&mut sum, &[(1, &page)]);
        }
        append_symbols(body, &sum).map_err(unwritable)?;
    }
    hash_of(body).map_err(unwritable)
}

fn hash_of(body: &dyn Source) -> io::Result<Digest> {
    Ok(Transcript::new("body").paged(body, 0..body.size())?.finish())
}

/// The hash of a body as it is sent.
pub fn body_hash(body: &[u8]) -> Digest {
    hash_of(&body).expect("memory can be read")
}

impl Handover {
    /// Names all that fixes a term, so that no pad covers two different values.
    fn context(&self, scope: &Scope) -> Digest {
        let subject = match self.subject {
            Subject::Step { attempt, step } => {
                scope.transcript("handover-step").digest(&attempt).number(step.into())
            }
            Subject::Sum { round, history } => {
                scope.transcript("handover-sum").number(round).digest(&history)
            }
            Subject::Storage { since, version, history } => {
                scope.transcript("handover-storage").number(since).number(version).digest(&history)
            }
        };
        subject.words(&self.givers).words(&[self.target]).finish()
    }

    /// With fewer givers, the pads between them would not hide a term from a colluding target.
    fn validate(&self, committee: &Committee) -> Result<(), Lie> {
        let is_valid = self.givers.len() == committee.dimensions.givers()
            && committee.are_distinct_nodes(&self.givers)
            && committee.are_distinct_nodes(&[self.target])
            && !self.givers.contains(&self.target);
        let expected = Lie::Malformed("a handover goes from T + 1 nodes to one other");
        if is_valid { Ok(()) } else { Err(expected) }
    }

    /// Adds to `term` a giver's term, from its own `shares` of the subject.
    pub fn give(
        &self,
        member: &Member,
        shares: &dyn Source,
        term: &mut dyn Tape,
    ) -> Result<(), Fault> {
        self.validate(&member.committee)?;
        let node = member.node();
        if !self.givers.contains(&node) {
            return Err(Lie::Malformed("this node is not among the handover's givers").into());
        }
        let context = self.context(member.scope());
        let mut pad = Pad::default();
        // This hides the sum of the terms from the conductor.
        pad.include(1, &member.pairs.key(self.target, KeyUse::ForTarget, &context));
        // These cancel in the sum, and hide the single terms from the target too.
        for &other in self.givers.iter().filter(|&&other| other != node) {
            let sign = if node < other { 1 } else { MINUS_ONE };
            pad.include(sign, &member.pairs.key(other, KeyUse::Cancelling, &context));
        }
        let factor = member.dimensions().code().factor(node, self.target, &self.givers);
        term.reserve(shares.size());
        for page in pages(shares) {
            let mut page = sharing::scaled(factor, &page?);
            pad.add_to(&mut page);
            append_symbols(term, &page)?;
        }
        Ok(())
    }

    /// A holder's check, from its own `notes` and `shares`, for the body with the hash `body`.
    ///
    /// Notes are what goes with the shares in the clear, such as their positions.
    pub fn check(
        &self,
        member: &Member,
        body: &Digest,
        notes: &[u8],
        shares: &dyn Source,
    ) -> Result<Check, Fault> {
        self.validate(&member.committee)?;
        let Unverified { challenge, own } =
            self.masked_combinations(member, body, notes, shares)?;
        Ok(Check::new(member, &challenge, own))
    }

    /// Fills the empty `shares` with the target's, from the `body`. They count only once the result
    /// is verified.
    pub fn take(
        &self,
        member: &Member,
        notes: &[u8],
        body: &dyn Source,
        shares: &mut dyn Tape,
    ) -> Result<Unverified, Fault> {
        self.validate(&member.committee)?;
        if self.target != member.node() {
            return Err(Lie::Malformed("this node is not the handover's target").into());
        }
        let context = self.context(member.scope());
        let mut pad = Pad::default();
        for &giver in &self.givers {
            pad.include(MINUS_ONE, &member.pairs.key(giver, KeyUse::ForTarget, &context));
        }
        shares.reserve(body.size());
        for page in pages(body) {
            let mut page = page?;
            pad.add_to(&mut page);
            append_symbols(shares, &page)?;
        }
        // The challenge comes from what has arrived, so it is drawn after any change to that.
        self.masked_combinations(member, &hash_of(body)?, notes, shares)
    }

    /// For the conductor: 2T + 1 of the holders' `checks` that agree, of a body of `len` symbols.
    pub fn agreeing_checks(
        &self,
        committee: &Committee,
        body: &Digest,
        notes: &[u8],
        len: usize,
        checks: &[Check],
    ) -> Option<Vec<Check>> {
        let challenge = self.challenge(&committee.scope, body, notes, len);
        sharing::choices(checks, committee.dimensions.checkers()).find(|chosen| {
            let shares = check::signed_shares(committee, &challenge, chosen);
            shares.is_ok_and(|shares| committee.dimensions.code().is_codeword(&shares))
        })
    }

    fn challenge(&self, scope: &Scope, body: &Digest, notes: &[u8], len: usize) -> Digest {
        let transcript = Transcript::new("handover-challenge").digest(&self.context(scope));
        transcript.digest(body).bytes(notes).number(len as u64).finish()
    }

    fn masked_combinations(
        &self,
        member: &Member,
        body: &Digest,
        notes: &[u8],
        shares: &dyn Source,
    ) -> Result<Unverified, Fault> {
        let challenge = self.challenge(member.scope(), body, notes, shares.size() / 4);
        let mut own = check::combine(&challenge, shares)?;
        // The conductor sees 2T + 1 of these, and could decode the combinations without the mask.
        let seeds = member.mask_seeds(&challenge);
        Pad::share(member.dimensions(), member.node(), &seeds).add_to(&mut own);
        Ok(Unverified { challenge, own })
    }
}

/// What a target needs to verify the shares that it has taken.
#[must_use]
pub struct Unverified {
    challenge: Digest,
    own: Combinations,
}

impl Unverified {
    /// Passes only if the shares and the notes are those that the honest holders' call for.
    pub fn verify(&self, member: &Member, checks: &[Check]) -> Result<(), Lie> {
        let mut shares = check::signed_shares(&member.committee, &self.challenge, checks)
            // Holders sign the challenge of the true body, so a changed one shows up here first.
            .or(Err(Lie::ChangedShares))?;
        if shares.iter().any(|&(node, _)| node == member.node()) {
            return Err(Lie::Malformed("a target cannot check its own handover"));
        }
        shares.push((member.node(), &self.own));
        let is_consistent = member.dimensions().code().is_codeword(&shares);
        if is_consistent { Ok(()) } else { Err(Lie::ChangedShares) }
    }
}
