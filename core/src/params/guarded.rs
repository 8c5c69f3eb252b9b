//! The dimensions that a guarded model can have.

use super::{MAX_GUARDED_NODES, MAX_NODES, Params, ParamsError, Scheme, within};

/// The values in a row of a guarded model.
pub(crate) const ROW_VALUES: u32 = 4;

/// Checks take 2T + 1 holders, and each step of a mix leaves T more nodes out.
fn participants(collusion: u32, is_mixed: bool) -> u32 {
    if is_mixed { 3 * collusion + 1 } else { 2 * collusion + 1 }
}

/// Checks that `nodes` can guard a model, and go on while `spare` of them are down.
pub(super) fn guarded_nodes(
    nodes: u32,
    collusion: u32,
    spare: u32,
    is_mixed: bool,
) -> Result<(), ParamsError> {
    within("collusion", collusion.into(), 1, MAX_NODES.into())?;
    let (liars, down) = (u64::from(collusion), u64::from(spare));
    let participants = u64::from(participants(collusion, is_mixed));
    // The nodes that are up must also be a quorum, which is more than (N + T) / 2.
    let needed = (participants + down).max(2 * down + liars + 1);
    let size = needed.max(nodes.into());
    if size > MAX_GUARDED_NODES.into() {
        return Err(ParamsError::TooManyToGuard(size));
    }
    if needed > nodes.into() {
        return Err(ParamsError::TooFewToGuard { nodes, needed, collusion, spare });
    }
    Ok(())
}

impl Params {
    /// Checks that valid dimensions can be those of a guarded model.
    pub(crate) fn check_guardable(&self) -> Result<(), ParamsError> {
        let is_in_rows = self.scheme == Scheme::Direct
            && self.subpacket_size == 1
            && self.subpackets().is_multiple_of(ROW_VALUES)
            && self.written.is_multiple_of(ROW_VALUES);
        if !is_in_rows {
            return Err(ParamsError::GuardedIsDirect);
        }
        guarded_nodes(self.nodes, self.collusion, 0, self.written < self.subpackets())
    }

    pub(crate) fn guarded_participants(&self) -> u32 {
        participants(self.collusion, self.written < self.subpackets())
    }

    pub(crate) fn guarded_quorum(&self) -> u32 {
        (self.nodes + self.collusion) / 2 + 1
    }
}
