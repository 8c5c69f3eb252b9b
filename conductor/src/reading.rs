//! What a status says about the model as a whole.

use pruw_client::{NodeState, Status};

/// Whether any node told its version. If none did, the status says nothing about the model.
pub(crate) fn is_known(status: &Status) -> bool {
    status.nodes.iter().any(|node| node.version.is_some())
}

/// The nodes that are current, or that the next close would bring up to date.
pub(crate) fn usable_nodes(status: &Status) -> usize {
    let usable = |state, version: Option<u64>| match state {
        NodeState::Behind if status.unpaired.is_empty() => version < Some(status.version),
        NodeState::Behind => version.is_some_and(|version| version + 1 == status.version),
        state => state == NodeState::Current,
    };
    status.nodes.iter().filter(|node| usable(node.state, node.version)).count()
}
