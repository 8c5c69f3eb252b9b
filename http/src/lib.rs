//! The HTTP plumbing that pruw's node and conductor share.
