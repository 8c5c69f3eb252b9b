//! Mending a node's envelope with the seeds that other nodes hold.
//!
//! A trainer or a carrier can spoil one envelope, and a round without a mix can be decided without
//! that node. If a liar then refuses to apply the round, too few nodes are left to heal it. But each
//! of its seeds is with some honest node that has endorsed the round, and the header shows which
//! one is right.

use super::{SealedUpdate, envelope, envelope_len, seed_hash};
use crate::{
    guarded::{
        Dimensions, Lie,
        keys::Member,
        sharing::{held_by, sets},
    },
    ids::Secret,
    pairs::KeyUse,
};

/// The bytes of one node's relay for one update.
pub fn relay_len(dimensions: &Dimensions) -> usize {
    32 * held_by(dimensions, 1, sets(dimensions)).len()
}

fn xor(a: &[u8; 32], b: &Secret) -> [u8; 32] {
    std::array::from_fn(|at| a[at] ^ b.expose()[at])
}

impl SealedUpdate<'_> {
    /// The pad for the seed of `set` on its way between two nodes, of which `member` is one. The id
    /// fixes that seed, so the pad covers no other.
    fn relay_pad(
        &self,
        member: &Member,
        [giver, target]: [u32; 2],
        set: &[u32],
    ) -> Result<Secret, Lie> {
        let other = if member.node() == giver { target } else { giver };
        if giver == target || !member.committee.are_distinct_nodes(&[other]) {
            return Err(Lie::Malformed("seeds go from one node to another"));
        }
        let context = member.scope().transcript("relay").bytes(&self.id.0);
        let context = context.words(&[giver, target]).words(set).finish();
        Ok(member.pairs.key(other, KeyUse::ForTarget, &context))
    }

    /// The seeds in the envelope of `target`, padded for it. Those that `member` lacks are zeros.
    pub fn relay(&self, member: &Member, target: u32) -> Result<Vec<u8>, Lie> {
        let dimensions = member.dimensions();
        let own_sets = held_by(dimensions, member.node(), sets(dimensions));
        let seeds = self.seeds(member)?;
        let mut relay = Vec::new();
        for set in held_by(dimensions, target, sets(dimensions)) {
            let pad = self.relay_pad(member, [member.node(), target], &set)?;
            let place = own_sets.iter().position(|own| *own == set);
            relay.extend(place.map_or([0; 32], |place| xor(seeds[place].expose(), &pad)));
        }
        Ok(relay)
    }

    /// The file with the envelope that `member` should have had, from other nodes' `relays`.
    ///
    /// This shows nothing about who sealed it, so it is only for an update of a decided round.
    pub fn mended(&self, member: &Member, relays: &[(u32, &[u8])]) -> Result<Vec<u8>, Lie> {
        let (dimensions, node) = (member.dimensions(), member.node());
        let own_sets = held_by(dimensions, node, sets(dimensions));
        let mut seeds = Vec::new();
        for (place, (set, hash)) in own_sets.iter().zip(self.seed_hashes(member)).enumerate() {
            let seed_from = |&(giver, relay): &(u32, &[u8])| {
                let pad = self.relay_pad(member, [giver, node], set).ok()?;
                let seed = Secret::new(xor(relay.as_chunks().0.get(place)?, &pad));
                (seed_hash(&seed).0 == *hash).then_some(seed)
            };
            seeds.push(relays.iter().find_map(seed_from).ok_or(Lie::BadEnvelope)?);
        }
        let key = member.envelope_key(&self.header.trainer);
        let mut file = [self.start, self.envelopes, self.body].concat();
        let len = envelope_len(dimensions);
        let start = self.start.len() + (node as usize - 1) * len;
        file[start..start + len].copy_from_slice(&envelope(&key, self.id, seeds.iter()));
        Ok(file)
    }
}
