//! Tensors whose changes go into every update.
//!
//! Error feedback suits gradients, but not running statistics. Their delta is the distance to a
//! target, so one that waits in the residual is added again in every round, and overshoots when it
//! is sent at last: a variance can turn negative.

use pruw_core::Params;

use super::Layout;
use crate::Warning;

impl Layout {
    /// The subpackets of these tensors, or the warning that they would take over half of an update.
    pub fn always_written(&self, params: &Params) -> Result<Vec<usize>, Warning> {
        let groups = if params.balanced { params.segments as usize } else { 1 };
        let len = params.subpackets() as usize / groups;
        let written = params.written as usize / groups;
        let size = params.subpacket_size as usize;
        let mut found = Vec::new();
        if written == len {
            return Ok(found);
        }
        let mut taken = vec![0; groups];
        for tensor in self.trained.iter().filter(|tensor| tensor.always && !tensor.span.is_empty())
        {
            let start = found.last().map_or(0, |last| last + 1).max(tensor.span.start / size);
            for subpacket in start..tensor.span.end.div_ceil(size) {
                taken[subpacket / len] += 1;
                if 2 * taken[subpacket / len] > written {
                    return Err(Warning::NoRoom { tensor: tensor.name.clone() });
                }
                found.push(subpacket);
            }
        }
        Ok(found)
    }
}
