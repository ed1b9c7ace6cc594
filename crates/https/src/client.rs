//! How a client speaks TLS.

use rustls::pki_types::CertificateDer;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::provider;

/// Trusts the system's authorities and `others`. Where there is none of either, it trusts those of the web.
pub fn trusting(others: Vec<CertificateDer<'static>>) -> TlsConfig {
    let mut all = rustls_native_certs::load_native_certs().certs;
    all.extend(others);
    let own = all.iter().map(|certificate| Certificate::from_der(certificate).to_owned());
    let roots = if all.is_empty() { RootCerts::WebPki } else { own.into() };
    TlsConfig::builder().unversioned_rustls_crypto_provider(provider()).root_certs(roots).build()
}

/// For a plain `http:` address, which need not wait for the system's authorities to load.
pub fn without_authorities() -> TlsConfig {
    TlsConfig::builder().unversioned_rustls_crypto_provider(provider()).build()
}
