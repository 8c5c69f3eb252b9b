//! The stored form of a trainer's state.
//!
//! Its [parts](super::parts) are the [`Extras`] as JSON, a bincode [`Header`], the vectors, and the
//! patches of the copy. The vectors have one word for each parameter: the residual, the copy, and
//! what submits under terms left over.

use std::{
    collections::VecDeque,
    io::{self, Cursor, Read, Seek},
};

use bytemuck::Pod;
use bytes::Bytes;
use pruw_core::{
    api::MAX_VERSION,
    ids::{Digest, InstanceId},
    submit::{Flight, Ledger, Ticket, Unfinished},
    wire::PermutedIndex,
};
use pruw_migrations::TRAINER_STATE;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    copy::LocalCopy,
    messages::Messages,
    parts::{Index, MAGIC, PREFIX_BYTES, PartReader, Stamped, StatePart},
    rollback::Exposure,
    state::{Latest, State, Update},
    watch::Watch,
};
use crate::{Key, read::Point};

/// Why a state cannot be used.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unreadable {
    #[error(
        "the trainer state is damaged or cut short: remove it, which loses only what was unsent"
    )]
    Damaged,
    #[error("{0}")]
    Unfit(String),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Unreadable {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => Self::Damaged,
            _ => Self::Io(error),
        }
    }
}

fn unfit(why: impl ToString) -> Unreadable {
    Unreadable::Unfit(why.to_string())
}

/// The part of the header that can grow without a new format: a field that is absent has its
/// default. One that is unknown is refused, since the next save would lose it.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Extras {
    /// The history digest of the copy's version.
    seen: Option<Digest>,
    /// For each update in flight, or for none.
    flights: Vec<FlightExtras>,
    owed: VecDeque<Vec<PermutedIndex>>,
    has_left_over: bool,
    watch: Watch,
    #[serde(skip_serializing_if = "Option::is_none")]
    latest: Option<Latest>,
}

/// An update with terms also has a vector of what it left over, and so has a cohort's member's.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct FlightExtras {
    terms: Option<Digest>,
    given_up: bool,
    /// Whether it has that vector although it has no terms.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    of_member: bool,
}

impl FlightExtras {
    fn of(flight: &Flight<Update>) -> Self {
        let of_member = flight.terms.is_none() && flight.update.left_over.is_some();
        Self { terms: flight.terms, given_up: flight.given_up, of_member }
    }
}

#[derive(Serialize, Deserialize)]
struct Header {
    /// The model's first instance, which names it across rotations.
    origin: InstanceId,
    /// The instance that the copy and the owed positions are of.
    instance: InstanceId,
    parameters: u64,
    has_residual: bool,
    /// The copy's version, and the last that it equalled.
    copy: Option<(u64, Point)>,
    flights: Vec<StoredFlight>,
    unfinished: Option<Unfinished>,
}

#[derive(Serialize, Deserialize)]
struct StoredFlight {
    ticket: Ticket,
    instance: InstanceId,
    values: Vec<(u64, f64)>,
    #[serde(serialize_with = "write_messages", deserialize_with = "read_messages")]
    messages: Messages,
}

/// The same bytes in bincode as sequences would be, but without a call for each.
fn write_messages<S: Serializer>(messages: &Messages, serializer: S) -> Result<S::Ok, S::Error> {
    struct Whole<'a>(&'a [u8]);
    impl Serialize for Whole<'_> {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.serialize_bytes(self.0)
        }
    }
    serializer.collect_seq(messages.0.iter().map(|message| Whole(message)))
}

/// As plain sequences, for which serde allocates by what it has read and not by a stated length.
fn read_messages<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Messages, D::Error> {
    let messages = Vec::<Vec<u8>>::deserialize(deserializer)?;
    Ok(Messages(messages.into_iter().map(Bytes::from).collect()))
}

fn origin(key: &Key) -> InstanceId {
    key.file().earlier.first().copied().unwrap_or(key.file().instance)
}

/// The vectors of a stored state, which are taken in order.
struct Vectors<R> {
    parts: PartReader<R>,
    len: usize,
}

impl<R: Read + Seek> Vectors<R> {
    fn take<T: Pod>(&mut self) -> Result<Stamped<T>, Unreadable> {
        Some(self.parts.take()?).filter(|part| part.len() == self.len).ok_or(Unreadable::Damaged)
    }

    fn floats(&mut self, is_present: bool) -> Result<Option<Stamped<f32>>, Unreadable> {
        let floats = is_present.then(|| self.take::<f32>()).transpose()?;
        let values = floats.as_deref().unwrap_or_default();
        // Without an early end, the loop is vectorised.
        let is_finite = values.iter().fold(true, |all, value| all & value.is_finite());
        if is_finite { Ok(floats) } else { Err(Unreadable::Damaged) }
    }
}

impl State {
    /// The state as one compact file.
    pub fn export(&self) -> Vec<u8> {
        let patches = self.copy.as_ref().map_or(0, |copy| copy.patches.len());
        let mut bytes = Vec::new();
        // The copy's values have the patches in them already.
        let written =
            self.with_parts(|parts| Index::create(&mut bytes, &parts[..parts.len() - patches]));
        written.expect("writing to memory cannot fail");
        bytes
    }

    /// Calls `store` with the parts of this state.
    pub fn with_parts<T>(
        &self,
        store: impl FnOnce(&[StatePart<'_>]) -> io::Result<T>,
    ) -> io::Result<T> {
        let flights = || self.ledger.flights.iter();
        let extras = serde_json::to_vec(&Extras {
            seen: self.copy.as_ref().and_then(|copy| copy.seen),
            flights: flights().map(FlightExtras::of).collect(),
            owed: self.owed.clone(),
            has_left_over: self.left_over.is_some(),
            watch: self.watch.clone(),
            latest: self.latest,
        })?;
        let stored = |flight: &Flight<Update>| StoredFlight {
            ticket: flight.ticket,
            instance: flight.instance,
            values: flight.update.values.clone(),
            messages: flight.update.messages.clone(),
        };
        let header = Header {
            origin: origin(&self.key),
            instance: self.key.file().instance,
            parameters: self.key.file().parameters,
            has_residual: self.has_unsent(),
            copy: self.copy.as_ref().map(|copy| (copy.version, copy.exact)),
            flights: flights().map(stored).collect(),
            unfinished: self.ledger.unfinished,
        };
        let header = bincode::serde::encode_to_vec(header, bincode::config::standard())
            .map_err(io::Error::other)?;

        let small = [extras, header].map(Stamped::from);
        let mut parts: Vec<_> = small.iter().map(Stamped::part).collect();
        parts.extend(self.has_unsent().then(|| self.residual.part()));
        parts.extend(self.copy.iter().map(LocalCopy::part));
        let left_overs = flights().filter_map(|flight| flight.update.left_over.as_ref());
        parts.extend(left_overs.chain(&self.left_over).map(Stamped::part));
        parts.extend(self.copy.iter().flat_map(|copy| &copy.patches).map(Stamped::part));
        store(&parts)
    }

    /// Reads a state of any format. Also tells where its parts are, if that is the current one.
    pub fn read(
        mut source: impl Read + Seek,
        key: &Key,
    ) -> Result<(Self, Option<Index>), Unreadable> {
        let mut bytes = Vec::new();
        source.by_ref().take(PREFIX_BYTES as u64).read_to_end(&mut bytes)?;
        let version = bytes.strip_prefix(MAGIC).and_then(<[u8]>::first_chunk);
        let version = version.ok_or_else(|| unfit("this is not a pruw trainer state"))?;
        let version = u32::from_le_bytes(*version).into();
        if version == TRAINER_STATE.current() {
            return Self::read_current(source, key).map(|(state, index)| (state, Some(index)));
        }
        source.read_to_end(&mut bytes)?;
        let upgraded = TRAINER_STATE.upgrade(version, &bytes).map_err(unfit)?;
        Self::read_current(Cursor::new(upgraded), key).map(|(state, _)| (state, None))
    }

    fn read_current(source: impl Read + Seek, key: &Key) -> Result<(Self, Index), Unreadable> {
        let mut parts = PartReader::open(source)?;
        let extras = serde_json::from_slice(&parts.take()?).map_err(|_| unfit(
            "the trainer state has fields that this release does not know: upgrade pruw (nothing was changed)",
        ))?;
        let stored = parts.take::<u8>()?;
        let header: Header =
            match bincode::serde::decode_from_slice(&stored, bincode::config::standard()) {
                Ok((header, used)) if used == stored.len() => header,
                _ => return Err(Unreadable::Damaged),
            };
        let file = key.file();
        let is_outdated = key.had_other_tensors(header.instance);
        if header.origin != origin(key) || header.parameters != file.parameters && !is_outdated {
            let model = &file.model;
            return Err(unfit(format!(
                "the trainer state is of another model than this key's {model}"
            )));
        }
        if header.instance != file.instance && !file.earlier.contains(&header.instance) {
            return Err(unfit(
                "the trainer state is from after a rotation, and the key from before it: use the new key",
            ));
        }
        let mut vectors = Vectors { parts, len: header.parameters as usize };
        let mut state = Self::assemble(key, extras, header, &mut vectors)?;
        if is_outdated {
            state.forget_tensors();
        }
        if state.is_sound() {
            Ok((state, vectors.parts.into_index()))
        } else {
            Err(Unreadable::Damaged)
        }
    }

    fn assemble(
        key: &Key,
        extras: Extras,
        header: Header,
        vectors: &mut Vectors<impl Read + Seek>,
    ) -> Result<Self, Unreadable> {
        let residual = vectors.floats(header.has_residual)?.unwrap_or_default();
        let values = header.copy.map(|_| vectors.take::<i32>()).transpose()?;
        let mut flights = Vec::new();
        for (at, stored) in header.flights.into_iter().enumerate() {
            let StoredFlight { ticket, instance, values, messages } = stored;
            let FlightExtras { terms, given_up, of_member } =
                extras.flights.get(at).copied().unwrap_or_default();
            let left_over = vectors.floats(terms.is_some() || of_member)?;
            let update = Update { values, messages, left_over };
            flights.push(Flight { ticket, instance, terms, given_up, update });
        }
        let left_over = vectors.floats(extras.has_left_over)?;
        let mut patches = Vec::new();
        while !vectors.parts.is_done() {
            patches.push(vectors.parts.take()?);
        }
        let ledger = Ledger { flights, unfinished: header.unfinished };
        let mut watch = extras.watch;
        // An older state does not say which round it last sent to. It was at most the next one.
        if header.has_residual && watch.exposure.is_none() {
            let next = header.copy.map(|(version, _)| version.saturating_add(1));
            let last_flight = ledger.flights.iter().map(|flight| flight.ticket.round).max();
            watch.exposure = last_flight.or(next).map(Exposure::new);
        }
        let mut state = Self { residual, ledger, left_over, watch, ..Self::new(key) };
        // A rotation may change scales, and no position from before it can be told again.
        if header.instance == key.file().instance {
            state.owed = extras.owed;
            state.latest = extras.latest;
            state.copy = header.copy.zip(values).map(|((version, exact), values)| {
                let seen = extras.seen.or((version == exact.version).then_some(exact.history));
                LocalCopy { version, seen, ..LocalCopy::stored(key, values, patches, exact) }
            });
        }
        Ok(state)
    }

    /// Whether nothing in a state that passed its checksum could lead a later call astray.
    fn is_sound(&self) -> bool {
        let params = self.key.params();
        let is_value = |&(place, value): &(u64, f64)| {
            place < self.residual.len() as u64 && (value as f32).is_finite()
        };
        let is_flight = |flight: &Flight<Update>| {
            let is_rotated = flight.instance != self.key.file().instance;
            flight.ticket.round <= MAX_VERSION
                && flight.update.values.iter().all(is_value)
                && (is_rotated || flight.update.messages.fits(&self.key))
        };
        let is_selection = |indices: &Vec<PermutedIndex>| {
            indices.len() == params.written as usize
                && indices.is_sorted_by(|a, b| a < b)
                && indices.iter().all(|index| index.0 < params.subpackets())
        };
        self.copy.iter().all(|copy| copy.version <= MAX_VERSION)
            && self.latest.iter().all(|latest| latest.version <= MAX_VERSION)
            && self.ledger.flights.iter().all(is_flight)
            && self.owed.iter().all(is_selection)
    }
}
