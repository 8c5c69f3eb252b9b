//! What `pruw demo` trains. It is a crate of its own, so that it is optimised in test builds too.

mod data;
mod mlp;

pub use self::{
    data::{Image, Pair, pairs, split, split_by_pairs},
    mlp::{Mlp, TENSORS},
};
