//! Where a component is in a registry.

use std::{fmt, net::IpAddr, str::FromStr};

use alpine_diagnostics::printable;
use alpine_protocol::Digest;
use anyhow::{Context, Error, Result, ensure};
use oci_client::Reference;

const EXAMPLE: &str = "oci://registry.example.org/team/scorer:1.0";

/// `oci://REGISTRY/REPOSITORY`, with a `:TAG`, an `@sha256:DIGEST` or both.
#[derive(Debug, Clone)]
pub struct Address(pub(crate) Reference);

impl Address {
    /// What an address starts with, where a file's name could stand too.
    pub const SCHEME: &str = "oci://";

    /// Whether it names a digest, so that it can only ever mean one file.
    pub fn is_pinned(&self) -> bool {
        self.digest().is_some()
    }

    pub(crate) fn digest(&self) -> Option<&str> {
        self.0.digest()
    }

    pub(crate) fn pinned(&self, manifest: Digest) -> Self {
        Self(self.0.clone_with_digest(format!("sha256:{manifest}")))
    }

    pub(crate) fn is_on_this_machine(&self) -> bool {
        let registry = self.0.registry();
        let host = registry.split_once(':').map_or(registry, |(host, _port)| host);
        host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let expected = || format!("{:?} is not an address such as {EXAMPLE}", printable(text, 300));
        let name = text.strip_prefix(Self::SCHEME).unwrap_or(text);
        let reference: Reference = name.parse().ok().with_context(expected)?;
        // Docker takes a name with no registry for Docker Hub's, where a slip would publish a component.
        ensure!(
            name.starts_with(&format!("{}/", reference.registry())),
            "{}: it names no registry",
            expected()
        );
        ensure!(
            reference.digest().is_none_or(|digest| digest.starts_with("sha256:")),
            "{}: its digest must be SHA-256",
            expected()
        );
        Ok(Self(reference))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", Self::SCHEME, self.0.whole())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_must_name_its_registry() {
        for bad in ["scorer", "team/scorer:1", "oci://", "oci://host.example/Upper", "https://host.example/a"]
        {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
        let is_local = |text: &str| text.parse::<Address>().unwrap().is_on_this_machine();
        assert!(is_local("oci://localhost:5000/a") && is_local("127.0.0.2/a:1"));
        assert!(!is_local("localhost.example.org/a") && !is_local("127.0.0.1.example.org:5000/a"));
    }
}
