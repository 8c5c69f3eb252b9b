//! The stored form of a trainer's state.
//!
//! The bytes are `PRUWSTAT`, the format version (4 bytes), the length of the [`Extras`] (4 bytes),
//! those as JSON, a bincode [`Header`], the vectors, and a CRC-32 of all that. The vectors have one
//! word for each parameter: the residual, the copy, and what submits under terms left over. Numbers
//! are little-endian.

use std::{
    collections::VecDeque,
    io::{self, Write},
};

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
    parcel::Parcel,
    state::{State, Update},
    watch::Watch,
};
use crate::{Key, read::Point};

const MAGIC: &[u8; 8] = b"PRUWSTAT";
const DAMAGED: &str =
    "the trainer state is damaged or cut short: remove it, which loses only what was unsent";
/// Values that are converted and written at a time.
const BLOCK: usize = 1 << 14;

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
}

/// An update with terms also has a vector of what it left over.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct FlightExtras {
    terms: Option<Digest>,
    given_up: bool,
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
    #[serde(serialize_with = "write_parcel", deserialize_with = "read_parcel")]
    parcel: Parcel,
}

fn write_parcel<S: Serializer>(parcel: &Parcel, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(parcel.0.iter().map(|message| &message[..]))
}

/// As plain sequences, for which serde allocates by what it has read and not by a stated length.
fn read_parcel<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Parcel, D::Error> {
    let messages = Vec::<Vec<u8>>::deserialize(deserializer)?;
    Ok(Parcel(messages.into_iter().map(Bytes::from).collect()))
}

fn origin(key: &Key) -> InstanceId {
    key.file().earlier.first().copied().unwrap_or(key.file().instance)
}

fn put_words<T: Copy>(
    put: &mut impl FnMut(&[u8]) -> io::Result<()>,
    values: &[T],
    word: impl Fn(T) -> [u8; 4],
) -> io::Result<()> {
    values
        .chunks(BLOCK)
        .try_for_each(|block| put(&block.iter().flat_map(|&value| word(value)).collect::<Vec<_>>()))
}

/// The vectors of a stored state, which are taken in order.
struct Vectors<'a> {
    bytes: &'a [u8],
    len: usize,
}

impl Vectors<'_> {
    fn take<T>(&mut self, value: impl Fn([u8; 4]) -> T) -> Result<Vec<T>, &'static str> {
        let bytes = self.bytes.split_off(..4 * self.len).ok_or(DAMAGED)?;
        Ok(bytes.as_chunks().0.iter().map(|&word| value(word)).collect())
    }

    fn floats(&mut self, is_present: bool) -> Result<Option<Vec<f32>>, &'static str> {
        let floats = is_present.then(|| self.take(f32::from_le_bytes)).transpose()?;
        let is_finite = floats.iter().flatten().all(|value| value.is_finite());
        if is_finite { Ok(floats) } else { Err(DAMAGED) }
    }
}

impl State {
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let flights = || self.ledger.flights.iter();
        let extras = serde_json::to_vec(&Extras {
            seen: self.copy.as_ref().and_then(|copy| copy.seen),
            flights: flights()
                .map(|flight| FlightExtras { terms: flight.terms, given_up: flight.given_up })
                .collect(),
            owed: self.owed.clone(),
            has_left_over: self.left_over.is_some(),
            watch: self.watch.clone(),
        })?;
        let stored = |flight: &Flight<Update>| StoredFlight {
            ticket: flight.ticket,
            instance: flight.instance,
            values: flight.update.values.clone(),
            parcel: flight.update.parcel.clone(),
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

        let mut checksum = crc32fast::Hasher::new();
        let mut put = |bytes: &[u8]| {
            checksum.update(bytes);
            out.write_all(bytes)
        };
        put(MAGIC)?;
        put(&(TRAINER_STATE.current() as u32).to_le_bytes())?;
        put(&u32::try_from(extras.len()).map_err(io::Error::other)?.to_le_bytes())?;
        put(&extras)?;
        put(&header)?;
        put_words(&mut put, &self.residual, f32::to_le_bytes)?;
        if let Some(copy) = &self.copy {
            put_words(&mut put, &copy.values, i32::to_le_bytes)?;
        }
        let left_overs = flights().filter_map(|flight| flight.update.left_over.as_ref());
        for left_over in left_overs.chain(&self.left_over) {
            put_words(&mut put, left_over, f32::to_le_bytes)?;
        }
        out.write_all(&checksum.finalize().to_le_bytes())
    }

    pub fn read(bytes: &[u8], key: &Key) -> Result<Self, String> {
        let version = bytes
            .strip_prefix(MAGIC)
            .and_then(<[u8]>::first_chunk)
            .ok_or("this is not a pruw trainer state")?;
        let bytes = TRAINER_STATE
            .upgrade(u32::from_le_bytes(*version).into(), bytes)
            .map_err(|error| error.to_string())?;
        let (extras, header, vectors) = split(&bytes)?;
        let file = key.file();
        if (header.origin, header.parameters) != (origin(key), file.parameters) {
            return Err(format!(
                "the trainer state is of another model than this key's {}",
                file.model
            ));
        }
        if header.instance != file.instance && !file.earlier.contains(&header.instance) {
            return Err("the trainer state is from after a rotation, and the key from before it: use the new key".into());
        }
        let vectors = Vectors { bytes: vectors, len: file.parameters as usize };
        let state = Self::assemble(key, extras, header, vectors)?;
        if state.is_sound() { Ok(state) } else { Err(DAMAGED.into()) }
    }

    fn assemble(
        key: &Key,
        extras: Extras,
        header: Header,
        mut vectors: Vectors<'_>,
    ) -> Result<Self, &'static str> {
        let residual = vectors.floats(header.has_residual)?.unwrap_or_default();
        let mut copy = None;
        if let Some((version, exact)) = header.copy {
            let values = vectors.take(i32::from_le_bytes)?;
            let seen = extras.seen.or((version == exact.version).then_some(exact.history));
            copy = Some(LocalCopy { version, seen, ..LocalCopy::new(key.layout(), values, exact) });
        }
        let mut flights = Vec::new();
        for (at, stored) in header.flights.into_iter().enumerate() {
            let StoredFlight { ticket, instance, values, parcel } = stored;
            let FlightExtras { terms, given_up } =
                extras.flights.get(at).copied().unwrap_or_default();
            let update = Update { values, parcel, left_over: vectors.floats(terms.is_some())? };
            flights.push(Flight { ticket, instance, terms, given_up, update });
        }
        let left_over = vectors.floats(extras.has_left_over)?;
        if !vectors.bytes.is_empty() {
            return Err(DAMAGED);
        }
        let ledger = Ledger { flights, unfinished: header.unfinished };
        let mut state = Self {
            residual,
            copy,
            ledger,
            owed: extras.owed,
            left_over,
            watch: extras.watch,
            ..Self::new(key)
        };
        // A rotation may change scales, and no position from before it can be told again.
        if header.instance != key.file().instance {
            state.copy = None;
            state.owed.clear();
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
                && (is_rotated || flight.update.parcel.fits(&self.key))
        };
        let is_selection = |indices: &Vec<PermutedIndex>| {
            indices.len() == params.written as usize
                && indices.is_sorted_by(|a, b| a < b)
                && indices.iter().all(|index| index.0 < params.subpackets())
        };
        self.copy.iter().all(|copy| copy.version <= MAX_VERSION)
            && self.ledger.flights.iter().all(is_flight)
            && self.owed.iter().all(is_selection)
    }
}

/// The parts of a state in the current format.
fn split(bytes: &[u8]) -> Result<(Extras, Header, &[u8]), &'static str> {
    let (content, checksum) = bytes.split_last_chunk().ok_or(DAMAGED)?;
    if crc32fast::hash(content).to_le_bytes() != *checksum {
        return Err(DAMAGED);
    }
    let body = content.get(MAGIC.len() + 4..).ok_or(DAMAGED)?;
    let (len, body) = body.split_first_chunk().ok_or(DAMAGED)?;
    let (extras, body) = body.split_at_checked(u32::from_le_bytes(*len) as usize).ok_or(DAMAGED)?;
    let extras = serde_json::from_slice(extras).or(Err(
        "the trainer state has fields that this release does not know: upgrade pruw (nothing was changed)",
    ))?;
    let (header, used) =
        bincode::serde::decode_from_slice(body, bincode::config::standard()).or(Err(DAMAGED))?;
    Ok((extras, header, &body[used..]))
}
