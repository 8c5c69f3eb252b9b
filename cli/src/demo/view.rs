//! Where node 1 would guess that each update of a round wrote, from nothing but its own traffic.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, ensure};
use pruw_core::{
    ids::UpdateId,
    mix::Opening,
    wire::{self, Destination, Form, Update},
};

use super::tap::Exchange;

/// The node whose traffic this is.
pub(super) const NODE: u32 = 1;

/// For each update, a set of permuted indices. A node knows who sent which update.
pub(super) type Guess = BTreeMap<UpdateId, BTreeSet<u32>>;

/// One round as the node saw it.
pub(super) struct View {
    /// In the order of their ids, which is that of their rows before a mix.
    updates: BTreeMap<UpdateId, Update>,
    /// For each row after the mix, the node's share of its index and the opened index.
    rows: Vec<(u32, u32)>,
    written: usize,
    subpackets: u32,
}

impl View {
    /// Reads the `traffic` of a round of `count` updates, whose rows fit one page.
    pub fn of(
        traffic: &[Exchange],
        round: Destination<'_>,
        form: Form,
        count: usize,
    ) -> anyhow::Result<Self> {
        let posts = |step| traffic.iter().filter(move |exchange| exchange.posts(step));
        let mut updates = BTreeMap::new();
        for exchange in posts("updates") {
            let update = round.open_as(form, NODE, exchange.received())?;
            updates.insert(update.id, update);
        }
        ensure!(updates.len() == count, "node {NODE} got {} of {count} updates", updates.len());
        let written = round.params.written as usize;
        let mut rows = Vec::new();
        if form.is_mixed() {
            let last = |step| posts(step).next_back().context("node 1 missed the opening");
            let shares = wire::symbols(last("open")?.sent(), count * written)?;
            let (_, opened) = wire::unframe::<Opening>(last("indices")?.received())?;
            rows.extend(shares.into_iter().zip(wire::symbols(opened, count * written)?));
        }
        Ok(Self { updates, rows, written, subpackets: round.params.subpackets() })
    }

    fn index_shares<'a>(&self, update: &'a Update) -> impl Iterator<Item = u32> + use<'a> {
        update.symbols[self.written..].iter().copied()
    }

    /// From each update alone: its list, or else its shares of the indices. At node 1 a share is
    /// the index plus noise, so this would be exact if trainers left the noise out.
    pub fn by_updates(&self) -> Guess {
        let positions = |update: &Update| {
            let listed = update.indices.iter().map(|index| index.0);
            listed.chain(self.index_shares(update).map(|share| share % self.subpackets)).collect()
        };
        self.updates.iter().map(|(&id, update)| (id, positions(update))).collect()
    }

    /// From the opened rows. A row goes to the update in which the node saw its share before, and
    /// otherwise to the one that had its place. This would be exact if the mix added no fresh
    /// noise, or kept the order.
    pub fn by_opened_rows(&self) -> Guess {
        if self.rows.is_empty() {
            return self.by_updates();
        }
        let mut senders = HashMap::new();
        for (&id, update) in &self.updates {
            senders.extend(self.index_shares(update).map(|share| (share, id)));
        }
        let mut guess: Guess = self.updates.keys().map(|&id| (id, BTreeSet::new())).collect();
        for (by_place, rows) in self.updates.keys().zip(self.rows.chunks(self.written)) {
            for (share, index) in rows {
                let sender = senders.get(share).unwrap_or(by_place);
                guess.entry(*sender).or_default().insert(*index);
            }
        }
        guess
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two updates that write at 1 and 2 and at 7 and 8, with these shares and opened rows.
    fn view(shares: [[u32; 2]; 2], rows: [(u32, u32); 4]) -> View {
        let update = |(number, shares): (u8, [u32; 2])| {
            let id = UpdateId([number; 32]);
            let symbols = [[0; 2], shares].concat();
            (id, Update { id, indices: Vec::new(), symbols, checks: Default::default() })
        };
        let updates = (0..).zip(shares).map(update).collect();
        View { updates, rows: rows.to_vec(), written: 2, subpackets: 10 }
    }

    fn is_exact(guess: Guess) -> bool {
        guess.into_values().eq([BTreeSet::from([1, 2]), BTreeSet::from([7, 8])])
    }

    #[test]
    fn a_mix_that_left_out_any_of_its_three_steps_would_be_seen_through() {
        let noisy = [[503, 604], [705, 806]];
        let mixed = [(91, 7), (92, 1), (93, 2), (94, 8)];
        assert!(!is_exact(view(noisy, mixed).by_updates()));
        assert!(!is_exact(view(noisy, mixed).by_opened_rows()));

        assert!(is_exact(view([[1, 2], [7, 8]], mixed).by_updates()));
        let same_order = [(91, 1), (92, 2), (93, 7), (94, 8)];
        assert!(is_exact(view(noisy, same_order).by_opened_rows()));
        let same_noise = [(705, 7), (503, 1), (604, 2), (806, 8)];
        assert!(is_exact(view(noisy, same_noise).by_opened_rows()));
    }
}
