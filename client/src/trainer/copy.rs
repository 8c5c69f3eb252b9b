//! The trainer's copy of the model.

use pruw_core::ids::Digest;

use crate::{
    Key,
    layout::{Layout, RANGE_STEPS, peak},
    read::{Page, Point},
};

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
}

impl LocalCopy {
    pub fn new(layout: &Layout, values: Vec<i32>, exact: Point) -> Self {
        let peaks = layout.peaks(&values);
        Self { values, peaks, version: exact.version, seen: Some(exact.history), exact }
    }

    pub fn update(&mut self, key: &Key, pages: &[Page], point: Point, exact: bool) {
        let mut highest = 0;
        for page in pages {
            page.scatter(key, |place, value| {
                if let Some(slot) = self.values.get_mut(place) {
                    (*slot, highest) = (value, highest.max(value.unsigned_abs()));
                }
            });
        }
        for (bound, tensor) in self.peaks.iter_mut().zip(&key.layout().trained) {
            *bound = highest.max(*bound);
            if *bound >= RANGE_STEPS as u32 / 2 {
                *bound = peak(&self.values[tensor.span.clone()]);
            }
        }
        self.version = point.version;
        self.seen = Some(point.history);
        if exact {
            self.exact = point;
        }
    }
}
