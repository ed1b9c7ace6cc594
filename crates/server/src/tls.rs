//! The cryptography behind the edge's TLS connections.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

/// ring, which the broker connection uses too.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds and cross-compiles anywhere")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}
