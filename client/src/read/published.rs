//! Reading a guarded model, from a file that its nodes have signed.

use pruw_core::{
    api::MAX_VERSION,
    field::to_signed,
    guarded::{
        Lie, ROW,
        outline::{Extent, Outline},
        read::Published,
    },
    wire::PermutedIndex,
};

use super::{Point, Reading};
use crate::{Error, Key, Result, Warning, guarded::publish, net::Nodes, usage::Stopwatch};

/// Checks a published read. Returns its outline, and the values of its rows in permuted order.
pub(crate) fn open_published(key: &Key, file: &[u8]) -> Result<(Outline, Vec<u32>)> {
    let guard = key.guard();
    let instance = key.file().instance;
    let published = Published::verify(&key.dimensions(), instance, &guard.public_keys, file);
    let published = published.map_err(|lie| match lie {
        Lie::OtherInstance => Error::Key(format!(
            "the published read is not of {} as this key knows it: it is of another model, or a \
             rotation lies between the two",
            key.model()
        )),
        lie => Error::Inconsistent(format!("the published read is refused: {lie}")),
    })?;
    if published.outline.version >= MAX_VERSION {
        return Err(Error::Inconsistent("the published read has no valid version".into()));
    }
    Ok(published.open(&guard.read_secrets))
}

/// The flat list of a whole model, without padding, from its `symbols` in the nodes' order.
pub(crate) fn unpermute(key: &Key, symbols: Vec<u32>) -> Vec<i32> {
    let mut values: Vec<i32> = symbols.into_iter().map(to_signed).collect();
    if let Some(replay) = key.replay() {
        replay.unshuffle(&mut values, ROW);
    } else {
        let mut rows = vec![[0; ROW]; values.len() / ROW];
        for (index, row) in (0..).zip(values.as_chunks().0) {
            rows[key.permutation().real(PermutedIndex(index)).0 as usize] = *row;
        }
        values = rows.into_flattened();
    }
    values.truncate(key.layout().parameters());
    values
}

/// The whole flat list of values.
pub(super) async fn full(nodes: &Nodes, work: &Stopwatch) -> Result<Reading<Vec<i32>>> {
    let publication = publish(nodes, None, Extent::Whole).await?;
    let _working = work.start();
    let (outline, symbols) = open_published(&nodes.key, &publication.file)?;
    Ok(Reading {
        content: unpermute(&nodes.key, symbols),
        point: Point { version: outline.version, history: outline.history },
        holders: publication.holders,
        warnings: publication.absent.into_iter().map(Warning::Absent).collect(),
    })
}
