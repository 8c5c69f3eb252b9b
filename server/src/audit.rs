//! The audit trail: a line in the log for each change that only a model's owner can make.

use pruw_core::ids::Name;

/// The target of these lines, by which a subscriber can keep them while it drops others.
#[doc(hidden)]
pub const AUDIT_TARGET: &str = "audit";

/// What the owner did to a model.
pub(crate) enum Action<'a> {
    Created,
    /// This node was rebuilt at this version.
    Repaired(u64),
    /// The model got new keys at this version.
    Rotated(u64),
    /// The key of this name was added.
    Enrolled(&'a Name),
    Revoked(&'a Name),
    /// A round gave the model the values of this version again.
    RolledBack(u64),
    /// The rounds after this version were given up.
    Rewound(u64),
    /// After a restore from backup, the rounds up to this version were closed as void.
    Restored(u64),
    Deleted,
}

/// Logs an action, once it is on disk.
pub(crate) fn record(model: &Name, action: Action<'_>) {
    let (action, key, version) = match action {
        Action::Created => ("created", None, None),
        Action::Repaired(version) => ("repaired", None, Some(version)),
        Action::Rotated(version) => ("rotated", None, Some(version)),
        Action::Enrolled(key) => ("enrolled", Some(key.as_str()), None),
        Action::Revoked(key) => ("revoked", Some(key.as_str()), None),
        Action::RolledBack(version) => ("rolled_back", None, Some(version)),
        Action::Rewound(version) => ("rewound", None, Some(version)),
        Action::Restored(version) => ("restored", None, Some(version)),
        Action::Deleted => ("deleted", None, None),
    };
    // Each takes the admin token, or for a rollback the owner's warrant, whoever carries it.
    let by = "owner";
    tracing::info!(target: AUDIT_TARGET, action, by, model = model.as_str(), key, version, "audit");
}
