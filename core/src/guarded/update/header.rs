//! The public start of a sealed update.

use serde::{Deserialize, Serialize};

use crate::{
    guarded::{Lie, Scope, reader::Reader},
    ids::{Digest, Name},
};

const MAGIC: &[u8; 4] = b"PRG1";
/// A name is padded to this, so that all updates have one size.
const NAME_LEN: usize = 64;

/// What all updates of a round must have in common.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    /// The version that the update was trained from. Without it, a conductor could show one trainer
    /// an older model than the rest. `None` in asynchronous training.
    pub base: Option<u64>,
    /// A hash of whatever else the trainers agree on, such as the total of their examples.
    pub agreed: Option<Digest>,
}

/// What anybody can read of a sealed update.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// The instance and epoch that it is for.
    pub scope: Scope,
    /// The one round that can include it.
    pub round: u64,
    /// The enrolled trainer who sealed it.
    pub trainer: Name,
    /// Its terms.
    pub terms: Terms,
}

/// An absent field is a 0 and zeros, and any other is a 1 and its bytes.
fn write_optional<const N: usize>(field: Option<[u8; N]>, out: &mut Vec<u8>) {
    out.push(field.is_some().into());
    out.extend(field.unwrap_or([0; N]));
}

fn read_optional<const N: usize>(reader: &mut Reader<'_>) -> Result<Option<[u8; N]>, Lie> {
    match (reader.u8()?, reader.array()?) {
        (0, bytes) if bytes == [0; N] => Ok(None),
        (1, bytes) => Ok(Some(bytes)),
        _ => Err(Lie::Malformed("the update's terms cannot be read")),
    }
}

fn read_name(reader: &mut Reader<'_>) -> Result<Name, Lie> {
    let text = str::from_utf8(reader.bytes(NAME_LEN)?).ok();
    let name = text.and_then(|text| text.trim_end_matches('\0').parse().ok());
    name.ok_or(Lie::Malformed("the update names no trainer"))
}

impl Header {
    /// Its bytes.
    pub const LEN: usize = MAGIC.len() + Scope::LEN + 8 + NAME_LEN + (1 + 8) + (1 + 32);

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        self.scope.write(&mut out);
        out.extend(self.round.to_le_bytes());
        out.extend(self.trainer.as_str().bytes().chain(std::iter::repeat(0)).take(NAME_LEN));
        write_optional(self.terms.base.map(u64::to_le_bytes), &mut out);
        write_optional(self.terms.agreed.map(|agreed| agreed.0), &mut out);
        out
    }

    /// Reads the start of a sealed update of any model.
    pub fn parse(file: &[u8]) -> Result<Self, Lie> {
        let rest = file.strip_prefix(MAGIC).ok_or(Lie::Malformed("this is not a sealed update"))?;
        let reader = &mut Reader(rest);
        Ok(Self {
            scope: Scope::read(reader)?,
            round: reader.u64()?,
            trainer: read_name(reader)?,
            terms: Terms {
                base: read_optional(reader)?.map(u64::from_le_bytes),
                agreed: read_optional(reader)?.map(Digest),
            },
        })
    }
}
