//! What everyone was told, and whether it all turns out to be true.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    ops::RangeInclusive,
};

use bytes::Bytes;
use parking_lot::Mutex;
use pruw_client::{Committed, UpdateId};
use pruw_core::{
    field::to_signed,
    guarded::{
        Dimensions, ROW, Scope,
        keys::{Dealer, Member},
        sharing::agreed_values,
        update::SealedUpdate,
    },
    pairs::Pairs,
    permutation::Permutation,
    wire::{PermutedIndex, Update},
};
use pruw_tests::{Exchange, Model};

use super::{super::Raw, PARAMETERS};

/// Digits in base 4 that an `f32` holds exactly.
const DIGITS: usize = 12;

#[derive(Default)]
struct Entries {
    /// Each node's part of every update that passed a proxy.
    parts: HashMap<UpdateId, BTreeMap<u32, Update>>,
    /// The same for a guarded model, whose update is one file.
    sealed: HashMap<UpdateId, Bytes>,
    /// What conductors reported as included, by round.
    reported: BTreeMap<u64, Vec<UpdateId>>,
    /// The versions that readers got, with a hash of the values.
    readings: Vec<(u64, u64)>,
    /// For each delta, how many times the model may contain it.
    deltas: Vec<RangeInclusive<i32>>,
    /// The last error of each command.
    complaints: BTreeMap<String, String>,
    included: usize,
    dropped: u32,
}

pub struct Ledger {
    raw: Raw,
    entries: Mutex<Entries>,
}

fn hash(values: &[i32]) -> u64 {
    let mut hasher = DefaultHasher::new();
    values.hash(&mut hasher);
    hasher.finish()
}

/// Every delta owns one base-4 digit of one value: its place, and the steps in that digit's unit.
/// So the model shows how many times each was added.
pub fn slot(delta: usize) -> (usize, i32) {
    assert!(delta < PARAMETERS * DIGITS, "the run is too long for the model");
    (delta % PARAMETERS, 1 << (2 * (delta / PARAMETERS)))
}

impl Ledger {
    pub fn new(model: &Model) -> Self {
        Self { raw: Raw::new(model.owner.key()), entries: Mutex::default() }
    }

    fn dimensions(&self) -> Option<Dimensions> {
        Dimensions::of(self.raw.key.params(), self.raw.key.rules())
    }

    /// What a sealed update adds, opened with the keys of T + 1 nodes.
    fn sealed_values(&self, file: &[u8], permutation: &Permutation) -> Vec<(usize, i32)> {
        let dimensions = self.dimensions().unwrap();
        let update = SealedUpdate::parse(&dimensions, file).unwrap();
        let Scope { instance, epoch } = update.header.scope;
        let secret = serde_json::from_value(self.raw.file["authority"]["token_secret"].clone());
        let dealer = Dealer { secret: &secret.unwrap(), instance, dimensions };
        let mut shares = Vec::new();
        for node in 1..=dimensions.givers() as u32 {
            let setup = dealer.node_setup(node, epoch, Vec::new());
            let member = Member::new(dimensions, instance, setup, Pairs::new(node, Vec::new()));
            shares.push((node, update.rows(&member).unwrap()));
        }
        let shares: Vec<_> = shares.iter().map(|(node, rows)| (*node, &rows[..])).collect();
        let mut values = Vec::new();
        for row in agreed_values(&dimensions, &shares).unwrap().chunks(ROW + 1) {
            let start = ROW * permutation.real(PermutedIndex(row[ROW])).0 as usize;
            values.extend((start..).zip(row[..ROW].iter().map(|&symbol| to_signed(symbol))));
        }
        values
    }

    pub fn overhear(&self, request: &Exchange) {
        let Some(path) = request.path.strip_suffix("/updates") else { return };
        if let Some(dimensions) = self.dimensions() {
            if let Ok(update) = SealedUpdate::parse(&dimensions, &request.body) {
                self.entries.lock().sealed.insert(update.id, request.body.clone());
            }
            return;
        }
        let round = path.rsplit('/').next().unwrap().parse().unwrap();
        let form = self.raw.key.rules().form(self.raw.key.params());
        let part = self.raw.destination(round).open_as(form, request.node, &request.body).unwrap();
        self.entries.lock().parts.entry(part.id).or_default().insert(request.node, part);
    }

    /// A new delta, which may or may not reach the model until it is acknowledged.
    pub fn begin_delta(&self) -> usize {
        let deltas = &mut self.entries.lock().deltas;
        deltas.push(0..=1);
        deltas.len() - 1
    }

    pub fn acknowledge(&self, delta: usize) {
        self.entries.lock().deltas[delta] = 1..=1;
    }

    pub fn report(&self, round: u64, included: Vec<UpdateId>) {
        let earlier = self.entries.lock().reported.insert(round, included.clone());
        assert!(
            earlier.is_none_or(|earlier| earlier == included),
            "two decisions of round {round}"
        );
    }

    pub fn saw(&self, version: u64, values: &[i32]) {
        self.entries.lock().readings.push((version, hash(values)));
    }

    pub fn complain(&self, command: &str, error: &str) {
        self.entries.lock().complaints.insert(command.to_owned(), error.to_owned());
    }

    pub fn complaints(&self) -> String {
        self.entries.lock().complaints.values().map(|error| format!("\n{error}")).collect()
    }

    /// The last round that a conductor reported.
    pub fn version(&self) -> u64 {
        self.entries.lock().reported.keys().last().copied().unwrap_or(0)
    }

    /// What an update adds, decoded from the shares that its trainer sent.
    fn values(
        &self,
        parts: &BTreeMap<u32, Update>,
        permutation: &Permutation,
    ) -> Vec<(usize, i32)> {
        let shares: Vec<_> = parts.iter().map(|(&node, part)| (node, &part.symbols[..])).collect();
        let rows = self.raw.key.params().update_code().reconcile(&shares).unwrap().data();
        let mut values = Vec::new();
        let listed = parts.values().next().unwrap().indices.iter().copied();
        let hidden =
            rows[0][self.raw.key.params().written as usize..].iter().copied().map(PermutedIndex);
        for (at, index) in listed.chain(hidden).enumerate() {
            let start = permutation.real(index).0 as usize * rows.len();
            values.extend((start..PARAMETERS).zip(rows.iter().map(|row| to_signed(row[at]))));
        }
        values
    }

    /// Adds the included updates to the clear model, and holds every report, reading and delta
    /// against it. Returns the number of rounds.
    pub async fn audit(&self, model: &mut Model) -> u64 {
        let mut history: Vec<Committed> = Vec::new();
        while history.last().is_none_or(|oldest| oldest.version > 1) {
            let before = history.last().map(|oldest| oldest.version);
            history.extend(model.conductor().rounds(before, 500).await.unwrap());
        }
        self.replay(model, &history);
        model.check().await
    }

    fn replay(&self, model: &mut Model, history: &[Committed]) {
        let seed = serde_json::from_value(self.raw.file["seed"].clone()).unwrap();
        let params = self.dimensions().map_or(*self.raw.key.params(), |own| own.in_rows());
        let permutation = Permutation::derive(&params, &seed);
        let (entries, initial) = (&mut *self.entries.lock(), model.clear.clone());
        let mut versions = vec![hash(&initial)];
        for round in history.iter().rev() {
            let reported = entries.reported.get(&round.version);
            assert!(
                reported.is_none_or(|ids| *ids == round.included),
                "round {} is not as reported",
                round.version
            );
            for id in &round.included {
                model.add(&match entries.sealed.get(id) {
                    Some(file) => self.sealed_values(file, &permutation),
                    None => self.values(&entries.parts[id], &permutation),
                });
            }
            versions.push(hash(&model.clear));
            entries.included += round.included.len();
            entries.dropped += round.dropped_count;
        }
        assert!(
            entries.reported.keys().all(|&round| round <= history[0].version),
            "a round is lost"
        );
        assert!(!entries.readings.is_empty());
        for &(version, seen) in &entries.readings {
            assert_eq!(versions[version as usize], seen, "a reader got a wrong version {version}");
        }
        let mut explained = initial.clone();
        for (delta, allowed) in entries.deltas.iter().enumerate() {
            let (place, unit) = slot(delta);
            let times = (model.clear[place] - initial[place]) / unit % 4;
            assert!(allowed.contains(&times), "delta {delta} was added {times} times");
            explained[place] += times * unit;
        }
        assert!(explained == model.clear, "the model holds something that no trainer meant");
    }

    pub fn summary(&self) -> String {
        let (rounds, entries) = (self.version(), self.entries.lock());
        let (included, dropped, reads) =
            (entries.included, entries.dropped, entries.readings.len());
        format!("{rounds} rounds, {included} updates included, {dropped} dropped, {reads} reads")
    }
}
