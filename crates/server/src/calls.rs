//! How the edge calls other systems, and how a client calls the edge.

use std::path::{Path, PathBuf};

use alpine_https as tls;
use anyhow::Result;
use rustls::pki_types::CertificateDer;
use ureq::{Agent, config::ConfigBuilder, tls::TlsConfig, typestate::AgentScope};
use url::{Host, Url};

/// The settings for calling another system, which is trusted under its `own` authority too.
pub(crate) fn outward(
    url: &Url,
    own: Option<Vec<CertificateDer<'static>>>,
) -> Result<ConfigBuilder<AgentScope>> {
    let is_local = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        other => other == Some(Host::Domain("localhost")),
    };
    Ok(Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .proxy(ureq::Proxy::try_from_env().filter(|_| !is_local))
        .tls_config(tls_for(url.as_str(), None, own.unwrap_or_default())?))
}

/// How to speak TLS with `url`, if it needs that. It trusts the system's authorities, the one that `ALPINE_CA` names
/// or else the data folder's own, and `others`.
pub(crate) fn tls_for(
    url: &str,
    data: Option<&Path>,
    mut others: Vec<CertificateDer<'static>>,
) -> Result<TlsConfig> {
    if !url.starts_with("https:") {
        return Ok(tls::without_authorities());
    }
    let own = data.map(|data| data.join(tls::AUTHORITY)).filter(|file| file.is_file());
    let file = std::env::var_os("ALPINE_CA").map(PathBuf::from).or(own);
    others.extend(file.as_deref().map(tls::read_certificates).transpose()?.into_iter().flatten());
    Ok(tls::trusting(others))
}
