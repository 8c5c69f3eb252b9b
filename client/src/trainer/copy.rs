//! The trainer's copy of the model.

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
    /// The last version that the copy equalled. All that differs from a later one has been
    /// written since, so a `changes` read from here makes it exact again.
    pub exact: Point,
}

impl LocalCopy {
    pub fn new(layout: &Layout, values: Vec<i32>, exact: Point) -> Self {
        Self { peaks: layout.peaks(&values), values, version: exact.version, exact }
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
        if exact {
            self.exact = point;
        }
    }
}
