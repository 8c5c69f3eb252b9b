//! Bounding the length of an update that nobody sees. `docs/privacy/norm-proof.md` has the argument.
//!
//! A trainer [`project`]s its update to 384 numbers for each slot, writes their bits on [`wires`],
//! and adds the [`products`] of those. It shares both like the update itself. Each node turns its
//! shares into [`evidence`] by linear steps alone, and the conductor decodes a [`Verdict`].

mod bound;
mod circuit;
mod interpolate;
mod projection;
mod prove;
mod verify;

pub use self::{
    bound::{MAX_STEPS, NormBound, clip, norm_text, round_within},
    circuit::{
        EVIDENCE_LEN, PRODUCTS_LEN, ROWS, SENT_WIRES_LEN, Seed, WIRE_LEN, WIRES, sent_values,
    },
    projection::{Projection, is_short, project},
    prove::{products, wires},
    verify::{Shares, Verdict, evidence, verdict},
};
