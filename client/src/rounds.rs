//! Driving rounds over the network. The decisions are `pruw_core`'s.
//!
//! Each module uses only those after it: `close`, `heal`, `level`, `mix`, `past`, `handover`, `history`.

mod close;
mod handover;
mod heal;
mod history;
mod level;
mod mix;
mod past;

pub(crate) use self::{close::Closed, past::Past};
