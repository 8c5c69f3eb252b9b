//! How many updates a round can hold, when each node's operator sets a limit of their own.

use std::cmp::Reverse;

use super::{Decision, DropReason, Dropped, Inventory};
use crate::params::{MAX_UPDATES, Params};

/// A node's `max_staged_mib`, unless its operator sets another.
pub const DEFAULT_STAGED_MIB: u32 = 1024;

/// The most updates in one round, at a node with this `max_staged_mib`.
pub fn at_node(params: &Params, staged_mib: u32) -> u32 {
    // In memory an update has an index and a symbol for each subpacket.
    let each = 8 * u64::from(params.written);
    ((u64::from(staged_mib) << 20) / each).min(MAX_UPDATES.into()) as u32
}

/// The most updates that `quorum` of these nodes each have room for. `None` if they are fewer.
pub fn of_quorum(capacities: impl IntoIterator<Item = u32>, quorum: usize) -> Option<u32> {
    let mut capacities = Vec::from_iter(capacities);
    capacities.sort_unstable_by_key(|&capacity| Reverse(capacity));
    capacities.get(quorum.checked_sub(1)?).copied()
}

/// Drops updates from a decision that is yet to be mixed, until `room` are left.
///
/// Those that the `small` nodes hold stay. The others found those nodes full, which is what
/// [`DropReason::Incomplete`] tells their trainers.
pub fn trim(decision: &mut Decision, room: usize, small: &[&Inventory]) {
    let included = &mut decision.included;
    included.sort_by_cached_key(|id| Reverse(small.iter().filter(|node| node.holds(id)).count()));
    let surplus = included.split_off(room.min(included.len()));
    included.sort_unstable();
    let reason = DropReason::Incomplete;
    decision.dropped.extend(surplus.into_iter().map(|id| Dropped { id, reason }));
    decision.dropped.sort_unstable();
}
