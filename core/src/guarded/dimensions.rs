//! The sizes of a guarded model: its rows, and how many nodes each step takes.

use crate::{
    code::Code,
    norm::{NormBound, PRODUCTS_LEN, SENT_WIRES_LEN},
    params::{Params, ROW_VALUES},
    rules::Rules,
};

/// The values in a row, which share one index.
pub const ROW: usize = ROW_VALUES as usize;

/// What every party knows of a guarded model's shape.
///
/// Nodes store such a model as `direct` with one value in a subpacket, so [`Params`] count values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dimensions {
    /// The stored form's dimensions.
    pub params: Params,
    /// The norm bound, if updates must prove their length.
    pub norm: Option<NormBound>,
}

impl Dimensions {
    /// Those of a model with valid `params` and `rules`, if it is guarded.
    pub fn of(params: &Params, rules: Rules) -> Option<Self> {
        rules.guarded.then_some(Self { params: *params, norm: rules.norm })
    }

    /// N.
    pub fn nodes(&self) -> u32 {
        self.params.nodes
    }

    /// Every node's number.
    pub fn everyone(&self) -> Vec<u32> {
        (1..=self.nodes()).collect()
    }

    /// T.
    pub fn collusion(&self) -> usize {
        self.params.collusion as usize
    }

    /// T + 1: so many shares determine a value, and one of so many nodes is honest.
    pub fn givers(&self) -> usize {
        self.collusion() + 1
    }

    /// 2T + 1: the honest ones among so many nodes determine a value by themselves.
    pub fn checkers(&self) -> usize {
        2 * self.collusion() + 1
    }

    /// The nodes that must all take part in an attempt: 3T + 1 with a mix, else 2T + 1.
    pub fn participants(&self) -> usize {
        self.params.guarded_participants() as usize
    }

    /// More than (N + T) / 2, so that any two quorums have an honest node in common.
    pub fn quorum(&self) -> usize {
        self.params.guarded_quorum() as usize
    }

    /// The nodes that must be up to close a round.
    pub fn closing_quorum(&self) -> usize {
        self.quorum().max(self.participants())
    }

    /// The code that every share belongs to.
    pub fn code(&self) -> Code {
        Code::new(1, self.params.collusion)
    }

    /// The rows of the model (P).
    pub fn rows(&self) -> u32 {
        self.params.subpackets() / ROW_VALUES
    }

    /// The rows in every update (k).
    pub fn written_rows(&self) -> usize {
        self.params.written as usize / ROW
    }

    /// Whether rounds have a mix. Updates that write everything have no positions to hide.
    pub fn is_mixed(&self) -> bool {
        self.params.written < self.params.subpackets()
    }

    /// The symbols of one row in an update: its values, and then its index if it has one.
    pub fn row_width(&self) -> usize {
        ROW + usize::from(self.is_mixed())
    }

    /// The symbols of an update's rows.
    pub fn rows_len(&self) -> usize {
        self.written_rows() * self.row_width()
    }

    /// The symbols in each stage of an update's body: the rows, and the two stages of any proof.
    pub fn stage_lens(&self) -> Vec<usize> {
        let proof = self.norm.iter().flat_map(|_| [SENT_WIRES_LEN, PRODUCTS_LEN]);
        std::iter::once(self.rows_len()).chain(proof).collect()
    }

    /// The same model with a row for a subpacket, which is how trainers select and permute.
    pub fn in_rows(&self) -> Params {
        Params {
            subpacket_size: ROW_VALUES,
            segment_size: self.rows(),
            written: self.written_rows() as u32,
            ..self.params
        }
    }
}
