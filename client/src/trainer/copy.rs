//! The trainer's copy of the model.

use pruw_core::{field::to_signed, guarded::ROW, ids::Digest, wire::PermutedIndex};

use super::parts::{Stamp, Stamped, StatePart};
use crate::{
    Key,
    layout::{Layout, RANGE_STEPS, peak},
    read::{Page, Point},
};

/// Each is a part of the state file, which every save lists.
const MAX_PATCHES: usize = 256;

pub(super) struct LocalCopy {
    /// The flat list, in steps.
    pub values: Vec<i32>,
    /// For each trained tensor, no less than its largest magnitude, and exact from half its range.
    pub peaks: Vec<u32>,
    /// The version last read.
    pub version: u64,
    /// Its history digest. A state of format 1 lacks it after a `top` read.
    pub seen: Option<Digest>,
    /// The last version that the copy equalled. All that differs from a later one has been
    /// written since, so a `changes` read from here makes it exact again.
    pub exact: Point,
    /// Names the values as they were before the patches. A file that has those needs only these.
    pub base: Stamp,
    /// What each read since has brought: for each subpacket its real index, and then its values.
    pub patches: Vec<Stamped<i32>>,
}

/// Returns the largest magnitude in the patch.
fn apply(patch: &[i32], size: usize, values: &mut [i32]) -> u32 {
    let mut highest = 0;
    for entry in patch.chunks_exact(1 + size) {
        let start = entry[0] as u32 as usize * size;
        // The last subpackets may be padding.
        let slots = values.get_mut(start..).unwrap_or_default();
        for (slot, &value) in slots.iter_mut().zip(&entry[1..]) {
            *slot = value;
            highest = highest.max(value.unsigned_abs());
        }
    }
    highest
}

fn patch_of(key: &Key, page: &Page) -> Vec<i32> {
    let mut patch = Vec::with_capacity(page.indices.len() * (1 + page.rows.len()));
    for (position, real) in page.reals(key).into_iter().enumerate() {
        patch.push(real as i32);
        patch.extend(page.rows.iter().map(|row| to_signed(row[position])));
    }
    patch
}

/// The same for a guarded model's `rows`, whose `values` come one row after the other.
fn patch_of_rows(key: &Key, rows: &[PermutedIndex], values: &[u32]) -> Vec<i32> {
    let permutation = key.permutation();
    let entries = rows.iter().zip(values.as_chunks::<ROW>().0).map(|(&row, values)| {
        let mut entry = [permutation.real(row).0 as i32; 1 + ROW];
        entry[1..].copy_from_slice(&values.map(to_signed));
        entry
    });
    Vec::from_iter(entries).into_flattened()
}

impl LocalCopy {
    pub fn new(layout: &Layout, values: Vec<i32>, exact: Point) -> Self {
        let peaks = layout.peaks(&values);
        let seen = Some(exact.history);
        let base = Stamp::default();
        Self { values, peaks, version: exact.version, seen, exact, base, patches: Vec::new() }
    }

    /// The copy that a file holds.
    pub fn stored(key: &Key, base: Stamped<i32>, patches: Vec<Stamped<i32>>, exact: Point) -> Self {
        let (mut values, base) = base.into_inner();
        for patch in &patches {
            apply(patch, key.selection().subpacket_size as usize, &mut values);
        }
        Self { base, patches, ..Self::new(key.layout(), values, exact) }
    }

    /// The values, for a file that lacks the base. Applying the patches to them changes nothing.
    pub fn part(&self) -> StatePart<'_> {
        StatePart { stamp: self.base, bytes: bytemuck::cast_slice(&self.values) }
    }

    /// Keeps a patch for the next save, unless the values are about as cheap to write.
    fn keep(&mut self, patch: Vec<i32>, has_file: bool) {
        let words = patch.len() + self.patches.iter().map(|kept| kept.len()).sum::<usize>();
        if has_file && 2 * words < self.values.len() && self.patches.len() < MAX_PATCHES {
            self.patches.push(patch.into());
        } else {
            self.patches.clear();
            self.base = Stamp::default();
        }
    }

    pub fn update(&mut self, key: &Key, pages: &[Page], point: Point, exact: bool, has_file: bool) {
        let patches = pages.iter().map(|page| patch_of(key, page));
        self.take_patches(key, patches, has_file);
        self.move_to(point, exact);
    }

    /// The same from the changed `rows` of a guarded model.
    pub fn update_rows(
        &mut self,
        key: &Key,
        rows: &[PermutedIndex],
        values: &[u32],
        point: Point,
        has_file: bool,
    ) {
        self.take_patches(key, std::iter::once(patch_of_rows(key, rows, values)), has_file);
        self.move_to(point, true);
    }

    fn take_patches(&mut self, key: &Key, patches: impl Iterator<Item = Vec<i32>>, has_file: bool) {
        let size = key.selection().subpacket_size as usize;
        let mut highest = 0;
        for patch in patches.filter(|patch| !patch.is_empty()) {
            highest = highest.max(apply(&patch, size, &mut self.values));
            self.keep(patch, has_file);
        }
        for (bound, tensor) in self.peaks.iter_mut().zip(&key.layout().trained) {
            *bound = highest.max(*bound);
            if *bound >= RANGE_STEPS as u32 / 2 {
                *bound = peak(&self.values[tensor.span.clone()]);
            }
        }
    }

    fn move_to(&mut self, point: Point, exact: bool) {
        self.version = point.version;
        self.seen = Some(point.history);
        if exact {
            self.exact = point;
        }
    }
}
