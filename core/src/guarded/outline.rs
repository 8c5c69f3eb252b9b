//! The public part of a read: which version it is of, which rows it has, and what rounds did.

use serde::{Deserialize, Serialize};

use super::{Dimensions, Lie, ROW, Scope, reader::Reader};
use crate::{
    ids::{Digest, UpdateId},
    round::{Decision, DropReason},
    wire::{PermutedIndex, indices},
};

const MAGIC: &[u8; 4] = b"PRR1";
/// A reason's number in a file is its place here. A number that is not here is an unknown reason.
const REASONS: [DropReason; 7] = [
    DropReason::Incomplete,
    DropReason::Inconsistent,
    DropReason::Late,
    DropReason::Rotated,
    DropReason::OtherTerms,
    DropReason::TooLong,
    DropReason::IncompleteCohort,
];

/// The first half of an update's id. Nobody can make another update that has the same.
pub type ShortId = [u8; 16];

fn short(id: &UpdateId) -> ShortId {
    *id.0.first_chunk().expect("an id has 32 bytes")
}

/// Which rows a read has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Extent {
    /// None. It only tells what became of updates.
    Outcomes,
    /// Those that were written after the version `since`.
    Changes,
    /// All.
    Whole,
}

/// The updates of a closed round.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct ListedRound {
    pub round: u64,
    pub included: Vec<ShortId>,
    /// With the number of each one's reason.
    pub dropped: Vec<(ShortId, u8)>,
}

impl ListedRound {
    /// The listing of the `round` that had this `decision`.
    pub fn of(round: u64, decision: &Decision) -> Self {
        let mut dropped = Vec::new();
        for update in &decision.dropped {
            let number = REASONS.iter().position(|&reason| reason == update.reason);
            dropped.push((short(&update.id), number.map_or(u8::MAX, |number| number as u8)));
        }
        let included = decision.updates().iter().map(short).collect();
        Self { round, included, dropped }
    }

    /// Its bytes in a file.
    pub fn byte_len(&self) -> usize {
        16 + 16 * self.included.len() + 17 * self.dropped.len()
    }

    /// Whether the round added the update `id` to the model.
    pub fn includes(&self, id: &UpdateId) -> bool {
        self.included.contains(&short(id))
    }

    /// Why it did not, if that is known. This is the conductor's word, and only advice.
    pub fn reason(&self, id: &UpdateId) -> Option<DropReason> {
        match self.dropped.iter().find(|(listed, _)| *listed == short(id)) {
            Some(&(_, number)) => REASONS.get(usize::from(number)).copied(),
            None => Some(DropReason::Late),
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.round.to_le_bytes());
        write_count(self.included.len(), out);
        out.extend(self.included.as_flattened());
        write_count(self.dropped.len(), out);
        for (id, reason) in &self.dropped {
            out.extend(id);
            out.push(*reason);
        }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Lie> {
        Ok(Self {
            round: reader.u64()?,
            included: reader.list(Reader::array)?,
            dropped: reader.list(|reader| Ok((reader.array()?, reader.u8()?)))?,
        })
    }
}

fn write_count(count: usize, out: &mut Vec<u8>) {
    out.extend((count as u32).to_le_bytes());
}

/// A round that took the model back to the version `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Rollback {
    pub round: u64,
    pub to: u64,
}

/// All that a read says in the clear. Every honest node makes the same one for a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outline {
    /// The instance and the epoch.
    pub scope: Scope,
    /// The version that is read.
    pub version: u64,
    /// Its history digest.
    pub history: Digest,
    /// Which rows it has.
    pub extent: Extent,
    /// The version that [`Extent::Changes`] are counted from, and otherwise 0.
    pub since: u64,
    /// Every rollback that the model has had.
    pub rollbacks: Vec<Rollback>,
    /// Some closed rounds, oldest first.
    pub rounds: Vec<ListedRound>,
    /// The rows of [`Extent::Changes`], in increasing order.
    pub changed: Vec<PermutedIndex>,
}

impl Outline {
    /// The bytes of one whose three lists are empty.
    pub(super) const LEAST_LEN: usize = MAGIC.len() + Scope::LEN + 8 + 32 + 1 + 8 + 3 * 4;

    /// The values in the read.
    pub fn values_len(&self, dimensions: &Dimensions) -> usize {
        match self.extent {
            Extent::Outcomes => 0,
            Extent::Changes => ROW * self.changed.len(),
            Extent::Whole => ROW * dimensions.rows() as usize,
        }
    }

    /// The listing of `round`, if it has one.
    pub fn round(&self, round: u64) -> Option<&ListedRound> {
        self.rounds.iter().find(|listed| listed.round == round)
    }

    /// The form in which it is signed and published.
    pub fn to_bytes(&self, dimensions: &Dimensions) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        self.scope.write(&mut out);
        out.extend(self.version.to_le_bytes());
        out.extend(self.history.0);
        out.push(self.extent as u8);
        out.extend(self.since.to_le_bytes());
        write_count(self.rollbacks.len(), &mut out);
        for Rollback { round, to } in &self.rollbacks {
            out.extend([round, to].into_iter().flat_map(|number| number.to_le_bytes()));
        }
        write_count(self.rounds.len(), &mut out);
        self.rounds.iter().for_each(|round| round.write(&mut out));
        write_count(self.changed.len(), &mut out);
        out.extend(indices::pack(&self.changed, 0..dimensions.rows()));
        out
    }

    /// The scope that `file` says it is of. This takes no knowledge of the model.
    pub fn scope_of(file: &[u8]) -> Result<Scope, Lie> {
        let rest =
            file.strip_prefix(MAGIC).ok_or(Lie::Malformed("this is not a published read"))?;
        Scope::read(&mut Reader(rest))
    }

    /// The outline at the start of `file`, its bytes, and the rest.
    pub fn split<'a>(
        dimensions: &Dimensions,
        file: &'a [u8],
    ) -> Result<(Self, &'a [u8], &'a [u8]), Lie> {
        let scope = Self::scope_of(file)?;
        let reader = &mut Reader(&file[MAGIC.len() + Scope::LEN..]);
        let version = reader.u64()?;
        let history = Digest(reader.array()?);
        let extents = [Extent::Outcomes, Extent::Changes, Extent::Whole];
        let extent = extents.get(usize::from(reader.u8()?));
        let extent = *extent.ok_or(Lie::Malformed("the read has no valid extent"))?;
        let since = reader.u64()?;
        let rollbacks =
            reader.list(|reader| Ok(Rollback { round: reader.u64()?, to: reader.u64()? }))?;
        let rounds = reader.list(ListedRound::read)?;
        let count = reader.u32()? as usize;
        let packed = reader.bytes(indices::packed_len(count, dimensions.rows()))?;
        let changed = indices::unpack(packed, count, 0..dimensions.rows())?;
        let (bytes, rest) = file.split_at(file.len() - reader.0.len());
        Ok((
            Self { scope, version, history, extent, since, rollbacks, rounds, changed },
            bytes,
            rest,
        ))
    }
}
