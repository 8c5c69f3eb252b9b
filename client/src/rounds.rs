//! Driving rounds over the network. The decisions are `pruw_core`'s.
//!
//! Each module uses only those after it: `close`, `heal`, `level`, `mix`, `handover`, `history`.

mod close;
mod handover;
mod heal;
mod history;
mod level;
mod mix;

pub(crate) use self::close::Closed;
