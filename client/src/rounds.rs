//! Driving rounds over the network. The decisions are `pruw_core`'s.
//!
//! Each part of the protocol is a type that borrows the [`Nodes`](crate::net::Nodes). A module uses
//! only those after it: `close`, `decide`, `prepare`, `seal`, `heal`, `level`, `apply`, `mix`,
//! `past`, `handover`. A guarded model's rounds go from here to [`crate::guarded`].

mod apply;
mod close;
mod decide;
mod handover;
mod heal;
mod level;
mod mix;
mod past;
mod prepare;
mod seal;

pub(crate) use self::{
    apply::kind_of,
    close::{Closed, Closer},
    heal::Healer,
    level::Level,
    mix::Mixer,
    past::Past,
    seal::Sealer,
};
