//! Copying sealed updates from the nodes that were sent them to the others.

use std::collections::BTreeMap;

use bytes::Bytes;
use pruw_core::{
    guarded::{
        messages::{Inventory, RoundStep},
        update::{SealedUpdate, sealed_len},
    },
    ids::UpdateId,
};

use super::wire::Ask;
use crate::net::{Answers, Nodes};

/// The files of `wanted`, which lists for some nodes the updates to ask them for. What a node does
/// not give, or gives changed, is left out.
pub(super) async fn fetch(
    nodes: &Nodes,
    round: u64,
    wanted: &BTreeMap<u32, Vec<UpdateId>>,
) -> BTreeMap<UpdateId, Bytes> {
    let dimensions = nodes.key.dimensions();
    let len = sealed_len(&dimensions);
    let sources = Vec::from_iter(wanted.keys().copied());
    let answers = nodes.each(&sources, |link| {
        let ids = &wanted[&link.node()];
        Ask::round(round, RoundStep::Fetch, ids, &[]).expecting(ids.len() * len).content(link)
    });
    let mut files = BTreeMap::new();
    for (node, content) in answers.await.ok {
        for (&id, file) in wanted[&node].iter().zip(content.chunks(len)) {
            if SealedUpdate::parse(&dimensions, file).is_ok_and(|update| update.id == id) {
                files.insert(id, content.slice_ref(file));
            }
        }
    }
    files
}

/// The request that gives a node these files.
pub(super) fn copy_request<'a>(round: u64, files: impl Iterator<Item = &'a Bytes>) -> Ask {
    let files = Vec::from_iter(files.map(|file| &file[..]));
    Ask::round(round, RoundStep::Copy, &(), &files.concat())
}

/// Gives every node the updates that it lacks, and brings its inventory up to date. A node that
/// fails over it leaves `inventories.ok`.
pub(super) async fn spread(nodes: &Nodes, round: u64, inventories: &mut Answers<Inventory>) {
    let mut holders: BTreeMap<UpdateId, Vec<u32>> = BTreeMap::new();
    for (node, inventory) in &inventories.ok {
        for held in &inventory.updates {
            holders.entry(held.label.id).or_default().push(*node);
        }
    }
    // Up to T holders may withhold a file or spoil its envelopes, so each pass asks another.
    for pass in 0..nodes.key.dimensions().givers() {
        let mut wanted: BTreeMap<u32, Vec<UpdateId>> = BTreeMap::new();
        for (id, holders) in &holders {
            let is_lacked = inventories.ok.iter().any(|(_, own)| own.label(id).is_none());
            if let Some(&source) = holders.get(pass).filter(|_| is_lacked) {
                wanted.entry(source).or_default().push(*id);
            }
        }
        if wanted.is_empty() {
            return;
        }
        let files = fetch(nodes, round, &wanted).await;
        deliver(nodes, round, &files, inventories).await;
    }
}

async fn deliver(
    nodes: &Nodes,
    round: u64,
    files: &BTreeMap<UpdateId, Bytes>,
    inventories: &mut Answers<Inventory>,
) {
    let mut requests = BTreeMap::new();
    for (node, inventory) in &inventories.ok {
        let lacked = files.iter().filter(|(id, _)| inventory.label(id).is_none());
        let mut lacked =
            lacked.map(|(_, file)| file).take(2 * inventory.capacity as usize).peekable();
        if lacked.peek().is_some() {
            requests.insert(*node, copy_request(round, lacked));
        }
    }
    let targets = Vec::from_iter(requests.keys().copied());
    let answers = nodes.each(&targets, |link| requests[&link.node()].clone().head(link)).await;
    inventories.ok.retain(|(node, _)| !targets.contains(node));
    inventories.ok.extend(answers.ok);
    inventories.ok.sort_by_key(|&(node, _)| node);
    inventories.failed.extend(answers.failed);
}
