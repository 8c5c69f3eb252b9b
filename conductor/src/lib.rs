//! The REST service that closes pruw rounds for a platform.
