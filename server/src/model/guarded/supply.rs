//! Getting the updates of a decided round to a node that could not take them before.

use pruw_core::{
    api::Problem,
    guarded::{
        Lie,
        messages::{RelayRequest, Supply},
        update::{SealedUpdate, relay_len, sealed_len},
    },
};
use pruw_spool::Blob;

use super::{Guarded, open_round::admit};
use crate::store::{damaged, io_problem};

impl Guarded<'_> {
    /// This node's relays for another, end to end. They hold only seeds that the target may have.
    pub fn relay(&self, round: u64, request: &RelayRequest) -> Result<Vec<u8>, Problem> {
        let mut relays = Vec::new();
        for key in self.recent_keys(round, &request.ids)? {
            let file = self.stored_update(key)?;
            let update = SealedUpdate::parse(self.dimensions(), &file).map_err(damaged)?;
            relays.extend(update.relay(&self.member, request.target)?);
        }
        Ok(relays)
    }

    /// Takes those updates of a decided round that this node lacks.
    ///
    /// Honest nodes have checked them before the decision. So no limit or revocation that only
    /// this node knows of may keep one out, and a spoiled envelope may be mended.
    pub fn supply(&self, supply: &Supply, content: &Blob) -> Result<(), Problem> {
        supply.decided.verify(&self.member.committee)?;
        let attempt = &supply.decided.attempt;
        if !self.member.committee.are_distinct_nodes(&supply.givers) {
            return Err(Lie::Malformed("a supply's givers are different nodes").into());
        }
        let dimensions = self.dimensions();
        let (file_len, relay_len) = (sealed_len(dimensions), relay_len(dimensions));
        for item in content.chunks(file_len + supply.givers.len() * relay_len) {
            let item = item.load().map_err(io_problem)?;
            let (file, relays) = item.split_at(file_len.min(item.len()));
            let update = SealedUpdate::parse(dimensions, file)?;
            if attempt.included().binary_search(&update.id).is_err() {
                return Err(Lie::Malformed("a supply has an update that was not decided").into());
            }
            let mut locked = self.lock_unpaused(attempt.round)?;
            if locked.open.held(&update.id).is_some() {
                continue;
            }
            let relays = supply.givers.iter().copied().zip(relays.chunks(relay_len));
            let file = update.mended(&self.member, &Vec::from_iter(relays))?;
            let held = admit(&self.member, &SealedUpdate::parse(dimensions, &file)?)?;
            let key = locked.open.next_key();
            self.store().append(key, &file)?;
            locked.open.insert(key, held);
        }
        Ok(self.store().sync()?)
    }
}
