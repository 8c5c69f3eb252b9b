//! What a trainer must not forget, and its stored form.
//!
//! The bytes are `PRUWSTAT`, the format version (4 bytes), a bincode header, the residual as
//! `f32`, the copy as `i32`, and a CRC-32 of all that. Numbers are little-endian.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use pruw_core::{
    ids::{Digest, InstanceId},
    wire,
};
use pruw_migrations::TRAINER_STATE;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Receipt, copy::LocalCopy};
use crate::{Error, Key, Result, files, layout::Layout, read::Point};

const MAGIC: &[u8; 8] = b"PRUWSTAT";

/// An update whose outcome the trainer has not learned yet.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Flight {
    pub receipt: Receipt,
    pub instance: InstanceId,
    /// Places in the flat list with what the update adds there. Neither changes at a rotation.
    pub values: Vec<(u64, f64)>,
    /// For each node; a retry must send the same bytes.
    #[serde(serialize_with = "write_messages", deserialize_with = "read_messages")]
    pub messages: Vec<Bytes>,
}

fn write_messages<S: Serializer>(messages: &[Bytes], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(messages.iter().map(|message| &message[..]))
}

/// As plain sequences, for which serde allocates by what it has read and not by a stated length.
fn read_messages<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Bytes>, D::Error> {
    Ok(Vec::<Vec<u8>>::deserialize(deserializer)?.into_iter().map(Bytes::from).collect())
}

impl Flight {
    pub fn steps(&self, layout: &Layout) -> Vec<(usize, i32)> {
        let in_steps = |&(place, value): &(u64, f64)| {
            (
                place as usize,
                (value / layout.trained[layout.tensor_at(place as usize)].step()) as i32,
            )
        };
        self.values.iter().map(in_steps).collect()
    }
}

/// A submit that has taken its delta into the state, and has not yet returned success.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Unfinished {
    pub fingerprint: Digest,
    /// Its update; `None` once that was dropped and is back in the residual.
    pub receipt: Option<Receipt>,
}

#[derive(Serialize, Deserialize)]
struct Header {
    /// The model's first instance, which names it across rotations.
    origin: InstanceId,
    /// The instance that the copy is of.
    instance: InstanceId,
    parameters: u64,
    has_residual: bool,
    /// The copy's version, and the last that it equalled.
    copy: Option<(u64, Point)>,
    flights: Vec<Flight>,
    unfinished: Option<Unfinished>,
}

pub(super) struct State {
    key: Key,
    /// For each trained value, what is still to be sent. Empty until the first submit.
    pub residual: Vec<f32>,
    pub copy: Option<LocalCopy>,
    pub flights: Vec<Flight>,
    pub unfinished: Option<Unfinished>,
}

fn origin(key: &Key) -> InstanceId {
    key.file().earlier.first().copied().unwrap_or(key.file().instance)
}

impl State {
    pub fn new(key: &Key) -> Self {
        Self {
            key: key.clone(),
            residual: Vec::new(),
            copy: None,
            flights: Vec::new(),
            unfinished: None,
        }
    }

    pub fn has_unsent(&self) -> bool {
        !self.residual.is_empty()
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let header = Header {
            origin: origin(&self.key),
            instance: self.key.file().instance,
            parameters: self.key.file().parameters,
            has_residual: self.has_unsent(),
            copy: self.copy.as_ref().map(|copy| (copy.version, copy.exact)),
            flights: self.flights.clone(),
            unfinished: self.unfinished,
        };
        let mut checksum = crc32fast::Hasher::new();
        let mut put = |bytes: &[u8]| {
            checksum.update(bytes);
            out.write_all(bytes)
        };
        put(MAGIC)?;
        put(&(TRAINER_STATE.current() as u32).to_le_bytes())?;
        put(&bincode::serde::encode_to_vec(header, bincode::config::standard())
            .map_err(io::Error::other)?)?;
        for block in self.residual.chunks(1 << 14) {
            put(&block.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())?;
        }
        for block in self.copy.iter().flat_map(|copy| copy.values.chunks(1 << 14)) {
            put(&block.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())?;
        }
        out.write_all(&checksum.finalize().to_le_bytes())
    }

    pub fn read(bytes: &[u8], key: &Key) -> Result<Self, String> {
        const DAMAGED: &str = "the trainer state is damaged or cut short: remove it, which loses only what was unsent";
        let version = bytes
            .strip_prefix(MAGIC)
            .and_then(<[u8]>::first_chunk)
            .ok_or("this is not a pruw trainer state")?;
        let bytes = TRAINER_STATE
            .upgrade(u32::from_le_bytes(*version).into(), bytes)
            .map_err(|error| error.to_string())?;
        let (content, checksum) = bytes.split_last_chunk().ok_or(DAMAGED)?;
        let body = content
            .get(MAGIC.len() + 4..)
            .filter(|_| crc32fast::hash(content).to_le_bytes() == *checksum)
            .ok_or(DAMAGED)?;
        let (header, used): (Header, _) =
            bincode::serde::decode_from_slice(body, bincode::config::standard())
                .or(Err(DAMAGED))?;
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
        let len = |present: bool| if present { file.parameters as usize } else { 0 };
        let (words, rest) = body[used..].as_chunks::<4>();
        if !rest.is_empty() || words.len() != len(header.has_residual) + len(header.copy.is_some())
        {
            return Err(DAMAGED.into());
        }
        let (residual, values) = words.split_at(len(header.has_residual));
        let residual: Vec<f32> = residual.iter().map(|&word| f32::from_le_bytes(word)).collect();
        let sound = |flight: &Flight| {
            let sized = |message: &Bytes| message.len() as u64 == wire::update_len(&file.params);
            flight
                .values
                .iter()
                .all(|&(place, value)| place < residual.len() as u64 && (value as f32).is_finite())
                && (flight.instance != file.instance
                    || flight.messages.len() == file.nodes.len()
                        && flight.messages.iter().all(sized))
        };
        let versions = header
            .copy
            .iter()
            .map(|&(version, _)| version)
            .chain(header.flights.iter().map(|flight| flight.receipt.round));
        if !residual.iter().all(|value| value.is_finite())
            || !header.flights.iter().all(sound)
            || versions.max() > Some(pruw_core::api::MAX_VERSION)
        {
            return Err(DAMAGED.into());
        }
        // A rotation may change scales, so a copy from before it is read again.
        let copy =
            header.copy.filter(|_| header.instance == file.instance).map(|(version, exact)| {
                let values = values.iter().map(|&word| i32::from_le_bytes(word)).collect();
                LocalCopy { version, ..LocalCopy::new(key.layout(), values, exact) }
            });
        Ok(Self {
            key: key.clone(),
            residual,
            copy,
            flights: header.flights,
            unfinished: header.unfinished,
        })
    }
}

/// A state file that this process alone uses.
pub(super) struct StateFile {
    path: PathBuf,
    lock: File,
}

impl StateFile {
    /// The lock is on a file beside it, since the state itself is replaced at every save.
    pub fn lock(path: &Path) -> Result<Self> {
        let lock = File::create(path.with_added_extension("lock")).map_err(Error::io(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::State(format!(
                "{} is in use: give each trainer a state file of its own",
                path.display()
            )),
            TryLockError::Error(cause) => Error::io(path)(cause),
        })?;
        Ok(Self { path: path.to_owned(), lock })
    }

    /// An empty file, as `mktemp` makes, counts as none.
    pub fn read(&self) -> Result<Option<Vec<u8>>> {
        match fs::read(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => {
                Ok(Some(read.map_err(Error::io(&self.path))?).filter(|bytes| !bytes.is_empty()))
            }
        }
    }

    pub fn save(&self, state: &State) -> Result<()> {
        files::replace_locked(&self.path, |out| state.write(out)).map_err(Error::io(&self.path))
    }
}

impl Drop for StateFile {
    /// Closing is not enough while a forked child holds a copy of the descriptor.
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}
