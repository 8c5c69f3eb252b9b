//! Copying sealed updates from the nodes that were sent them to the others.

use std::collections::BTreeMap;

use pruw_core::{
    guarded::{
        decision::Decided,
        messages::{Inventory, RelayRequest, RoundStep, Supply},
        paged::Source,
        update::{SealedUpdate, relay_len, sealed_len},
    },
    ids::UpdateId,
    round::capacity,
};
use pruw_spool::Blob;

use super::wire::Ask;
use crate::net::{Answers, Nodes};

/// The files of `wanted`, which lists for some nodes the updates to ask them for. What a node does
/// not give, or gives changed, is left out.
async fn fetch(
    nodes: &Nodes,
    round: u64,
    wanted: &BTreeMap<u32, Vec<UpdateId>>,
) -> BTreeMap<UpdateId, Blob> {
    let dimensions = nodes.key.dimensions();
    let len = sealed_len(&dimensions);
    let sources = Vec::from_iter(wanted.keys().copied());
    let answers = nodes.each(&sources, |link| {
        let ids = &wanted[&link.node()];
        Ask::round(round, RoundStep::Fetch, ids).expecting(ids.len() * len).content(link)
    });
    let mut files = BTreeMap::new();
    for (node, content) in answers.await.ok {
        for (&id, file) in wanted[&node].iter().zip(content.chunks(len)) {
            let Ok(bytes) = file.load() else { continue };
            if SealedUpdate::parse(&dimensions, &bytes).is_ok_and(|update| update.id == id) {
                files.insert(id, file);
            }
        }
    }
    files
}

/// Gives `targets` the updates of a decided round from `sources`, with the seeds for any envelope
/// that is spoiled. The apply that follows shows whether that has worked.
pub(super) async fn supply(nodes: &Nodes, decided: &Decided, sources: &[u32], targets: &[u32]) {
    let (round, ids) = (decided.attempt.round, decided.attempt.included());
    let mut files = BTreeMap::new();
    for &source in sources {
        if files.len() < ids.len() {
            files.extend(fetch(nodes, round, &[(source, ids.to_vec())].into()).await);
        }
    }
    let len = relay_len(&nodes.key.dimensions());
    for &target in targets.iter().filter(|_| files.len() == ids.len()) {
        let request = RelayRequest { ids: ids.to_vec(), target };
        let request = Ask::round(round, RoundStep::Relay, &request).expecting(ids.len() * len);
        let mut relays = nodes.each(sources, |link| request.clone().content(link)).await;
        relays.ok.retain(|(_, relays)| relays.size() == ids.len() * len);

        let mut parts = Vec::new();
        for (place, file) in files.values().enumerate() {
            parts.push(file.clone());
            let range = place * len..(place + 1) * len;
            parts.extend(relays.ok.iter().map(|(_, relays)| relays.slice(range.clone())));
        }
        let head = Supply { decided: decided.clone(), givers: relays.nodes() };
        let request = Ask::round_with(round, RoundStep::Supply, &head, Blob::joined(parts));
        nodes.each(&[target], |link| request.clone().head::<()>(link)).await;
    }
}

/// Gives every node the updates that it lacks, and brings its inventory up to date. A node that
/// fails over it leaves `inventories.ok`.
pub(super) async fn spread(nodes: &Nodes, round: u64, inventories: &mut Answers<Inventory>) {
    let mut holders: BTreeMap<UpdateId, Vec<u32>> = BTreeMap::new();
    let most = most_held(nodes, inventories);
    for (node, inventory) in &inventories.ok {
        for held in inventory.updates.iter().take(most) {
            holders.entry(held.label.id).or_default().push(*node);
        }
    }
    // A holder may withhold a file, or have one with spoiled envelopes, so each pass asks another.
    for pass in 0..inventories.ok.len() {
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
        let files = Vec::from_iter(fetch(nodes, round, &wanted).await);
        // There is a second batch only if a liar has made files up, which must not crowd out others.
        for batch in files.chunks(most) {
            deliver(nodes, round, batch, inventories).await;
        }
    }
}

/// The most updates that are fetched from one node. It holds up to two rounds' worth, and a liar
/// could list any number.
fn most_held(nodes: &Nodes, inventories: &Answers<Inventory>) -> usize {
    let capacities = inventories.ok.iter().map(|(_, inventory)| inventory.capacity);
    let believed = capacity::of_quorum(capacities, nodes.key.dimensions().givers());
    2 * believed.unwrap_or(0).max(1) as usize
}

async fn deliver(
    nodes: &Nodes,
    round: u64,
    files: &[(UpdateId, Blob)],
    inventories: &mut Answers<Inventory>,
) {
    let mut requests = BTreeMap::new();
    for (node, inventory) in &inventories.ok {
        let lacked = files.iter().filter(|(id, _)| inventory.label(id).is_none());
        let lacked = lacked.map(|(_, file)| file.clone()).take(2 * inventory.capacity as usize);
        let lacked = Blob::joined(lacked);
        if lacked.size() > 0 {
            requests.insert(*node, Ask::round_with(round, RoundStep::Copy, &(), lacked));
        }
    }
    let targets = Vec::from_iter(requests.keys().copied());
    let answers = nodes.each(&targets, |link| requests[&link.node()].clone().inventory(link)).await;
    inventories.ok.retain(|(node, _)| !targets.contains(node));
    inventories.ok.extend(answers.ok);
    inventories.ok.sort_by_key(|&(node, _)| node);
    inventories.failed.extend(answers.failed);
}
