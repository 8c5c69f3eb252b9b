//! What a node holds in memory during handovers and mixes.
//!
//! None of it is promised to anyone. If it is pushed out, or lost in a restart, the conductor is
//! told so and starts that handover or mix again.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pruw_core::{
    api::{ErrorCode, Problem},
    handover::{Content, Delivery, LABEL_BYTES, Received, Subject},
    ids::Digest,
    mix::Mix,
    params::CHUNK_SYMBOLS,
};

/// How long an offer outlives its last use, so that a conductor who dies pins nothing for good.
const LEASE: Duration = Duration::from_secs(120);
const MAX_ASSEMBLIES: usize = 16;
/// Assemblies are pushed out past this size, but never the newest two.
const MAX_ASSEMBLED_SYMBOLS: usize = 1 << 26;
const MAX_OFFERS: usize = 4;
/// Enough for conductors that race each other.
const MAX_SESSIONS: usize = 3;

/// For a step whose earlier steps this node does not remember.
pub(super) fn forgotten(what: &str) -> Problem {
    ErrorCode::Conflict.because(format!("this node does not hold {what}: start it again"))
}

/// A node's shares of a subject, with their label and notes.
#[derive(Clone)]
pub(super) struct Payload {
    pub symbols: Arc<Vec<u32>>,
    pub label: Vec<u8>,
    pub notes: Vec<u8>,
}

impl Payload {
    pub fn new(symbols: Arc<Vec<u32>>, notes: Vec<u8>) -> Self {
        Self { symbols, label: vec![0; LABEL_BYTES], notes }
    }

    pub fn content(&self) -> Content<'_> {
        Content { symbols: &self.symbols, label: &self.label, notes: &self.notes }
    }
}

/// Something that comes to a node in pages.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Incoming {
    Shares(Delivery),
    /// The opened indices of a mix's rows.
    Indices {
        round: u64,
        attempt: Digest,
    },
}

impl Incoming {
    /// The version from which on it is of no use.
    fn spent_at(&self) -> u64 {
        match *self {
            Self::Indices { round, .. } => round,
            Self::Shares(delivery) => delivery.subject.version(),
        }
    }
}

/// Something whose pages are being put together.
struct Assembly {
    what: Incoming,
    payload: Arc<Payload>,
    missing: BTreeSet<u32>,
}

/// A mix that has begun.
pub(super) struct Session {
    pub mix: Arc<Mix>,
    /// The last step that this node took, and the rows as that left them.
    pub rows: Mutex<Option<(u32, Arc<Vec<u32>>)>>,
    /// At a node of the first group, the rows' totals before the mix.
    pub totals: OnceLock<[u32; 2]>,
}

/// A finished mix whose rows are on disk.
pub(super) struct KeptMix {
    pub mix: Arc<Mix>,
    pub rows: Arc<Vec<u32>>,
}

#[derive(Default)]
pub(super) struct Buffers {
    /// Each of these lists has its oldest entry first.
    assemblies: VecDeque<Assembly>,
    offers: VecDeque<(Subject, Arc<Payload>, Instant)>,
    sessions: VecDeque<Arc<Session>>,
    /// Saves reading the latest one back.
    pub kept: Option<Arc<KeptMix>>,
}

impl Buffers {
    /// Notes one page of something that has `len` symbols.
    pub fn receive(&mut self, what: Incoming, len: usize, page: u32, received: Received) {
        let note_bytes = received.notes.len() / received.symbols.len();
        let held = self.assemblies.iter().position(|assembly| assembly.what == what);
        let mut assembly = held.and_then(|at| self.assemblies.remove(at)).unwrap_or_else(|| {
            let payload = Payload::new(Arc::new(vec![0; len]), vec![0; len * note_bytes]);
            let missing = (0..len.div_ceil(CHUNK_SYMBOLS) as u32).collect();
            Assembly { what, payload: Arc::new(payload), missing }
        });
        // A repeat changes nothing, so what was audited is what gets adopted.
        if assembly.missing.remove(&page) {
            let payload = Arc::make_mut(&mut assembly.payload);
            let start = page as usize * CHUNK_SYMBOLS;
            let symbols = &mut Arc::make_mut(&mut payload.symbols)[start..];
            symbols[..received.symbols.len()].copy_from_slice(&received.symbols);
            let notes = &mut payload.notes[start * note_bytes..];
            notes[..received.notes.len()].copy_from_slice(&received.notes);
            payload.label = received.label;
        }
        self.assemblies.push_back(assembly);
        while self.assemblies.len() > MAX_ASSEMBLIES || self.is_overfull() {
            self.assemblies.pop_front();
        }
    }

    fn is_overfull(&self) -> bool {
        let symbols: usize = self.assemblies.iter().map(|held| held.payload.symbols.len()).sum();
        self.assemblies.len() > 2 && symbols > MAX_ASSEMBLED_SYMBOLS
    }

    /// What has arrived, if every page has.
    pub fn arrived(&self, what: Incoming) -> Option<Arc<Payload>> {
        let assembly = self.assemblies.iter().find(|assembly| assembly.what == what)?;
        assembly.missing.is_empty().then(|| assembly.payload.clone())
    }

    pub fn delivered(&self, delivery: Delivery) -> Option<Arc<Payload>> {
        self.arrived(Incoming::Shares(delivery))
    }

    pub fn discard(&mut self, what: Incoming) {
        self.assemblies.retain(|assembly| assembly.what != what);
    }

    /// Keeps a payload at hand while its pages are asked for, even if the node moves on.
    pub fn offer(&mut self, subject: Subject, payload: Arc<Payload>) {
        self.offers.retain(|(other, ..)| *other != subject);
        self.offers.push_back((subject, payload, Instant::now()));
        if self.offers.len() > MAX_OFFERS {
            self.offers.pop_front();
        }
    }

    pub fn offered(&self, subject: Subject) -> Option<Arc<Payload>> {
        self.offers
            .iter()
            .find(|(other, ..)| *other == subject)
            .map(|(_, payload, _)| payload.clone())
    }

    /// Whether this node is helping another to catch up, which will need the rounds since.
    pub fn is_helping(&mut self) -> bool {
        self.offers.retain(|(.., used)| used.elapsed() < LEASE);
        self.offers.iter().any(|(subject, ..)| !matches!(subject, Subject::Update { .. }))
    }

    pub fn withdraw_offers(&mut self) {
        self.offers.clear();
    }

    /// Begins a mix, unless it has begun already.
    pub fn begin(&mut self, mix: Arc<Mix>) {
        if self.session(&mix.attempt).is_none() {
            let session = Session { mix, rows: Mutex::new(None), totals: OnceLock::new() };
            self.sessions.push_back(Arc::new(session));
        }
        if self.sessions.len() > MAX_SESSIONS {
            self.sessions.pop_front();
        }
    }

    pub fn session(&self, attempt: &Digest) -> Option<Arc<Session>> {
        self.sessions.iter().find(|session| session.mix.attempt == *attempt).cloned()
    }

    /// Drops what a node that has reached `version` no longer needs.
    pub fn tidy(&mut self, version: u64) {
        self.assemblies.retain(|assembly| assembly.what.spent_at() > version);
        self.sessions.retain(|session| session.mix.round > version);
        self.kept.take_if(|kept| kept.mix.round <= version);
    }
}
