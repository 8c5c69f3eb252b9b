//! What a guarded model costs.

use super::Plan;
use crate::guarded::{
    Dimensions, opening::opening_len, read::whole_len, sharing::subsets, update::sealed_len,
};
use crate::leakage::Layout;

impl Plan {
    /// This plan of `parameters` values, with the figures in which a guarded model differs.
    pub(super) fn guarded(self, dimensions: &Dimensions, parameters: f64) -> Self {
        let upload_bytes = sealed_len(dimensions) as u64;
        let download_bytes = whole_len(dimensions) as u64;
        // A repair takes a sealed quorum of the other nodes, of which 2T + 1 must agree.
        let to_repair = dimensions.quorum().max(dimensions.checkers());
        let mixers = Vec::from_iter(1..=dimensions.participants() as u32);
        let steps =
            if dimensions.is_mixed() { subsets(&mixers, dimensions.collusion()).len() } else { 0 };
        Self {
            quorum: dimensions.checkers() as u32,
            read_cost: download_bytes as f64 / 4.0 / parameters,
            write_cost: upload_bytes as f64 / 4.0 / parameters,
            plain_leakage_bits: Layout::of(&dimensions.in_rows()).plain_bits(),
            upload_bytes,
            download_bytes,
            rebuildable: dimensions.nodes().saturating_sub(to_repair as u32),
            mix_groups: steps as u32,
            mix_bytes: if steps == 0 { 0 } else { mix_bytes(dimensions, steps) },
            ..self
        }
    }
}

fn mix_bytes(dimensions: &Dimensions, steps: usize) -> u64 {
    // Each handover is T + 1 terms to the conductor, and one body from it.
    let handed =
        steps * dimensions.collusion() * (dimensions.givers() + 1) * 4 * dimensions.rows_len();
    // Each node gives its opening, and is sent 2T + 1.
    let opening = opening_len(dimensions, 1) - opening_len(dimensions, 0);
    (handed + dimensions.participants() * (1 + dimensions.checkers()) * opening) as u64
}
