//! TLS: its cryptography, files of certificates, and a server's own certificate authority.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

/// The authority's certificate, in the data folder.
pub const AUTHORITY: &str = "tls/ca.pem";

/// Outside its folder, so that the loss of that is not taken for a first start.
const SIGN: &str = "has-authority";
const MEND: &str = "restore it from a backup, or on an edge run `alpine-edge new-authority`";

/// A chain of certificates, and the key of the first.
type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

/// The certificate authority of one server. Nothing trusts it but that server's own clients.
pub struct Authority {
    /// Its certificate, as PEM.
    pub certificate: String,
    issuer: Issuer<'static, KeyPair>,
    folder: PathBuf,
}

/// ring, which the broker connection uses too.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds and cross-compiles anywhere")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    parse_certificates(&alpine_files::read_text(path)?, path.display())
}

/// The certificates in a text, which an error calls `name`.
pub fn parse_certificates(pem: &str, name: impl std::fmt::Display) -> Result<Vec<CertificateDer<'static>>> {
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect();
    ensure!(!certificates.is_empty(), "{name} holds no certificate in PEM form");
    Ok(certificates)
}

/// A chain and its key, from PEM files.
pub fn read_identity(chain: &Path, key: &Path) -> Result<Identity> {
    let secret = PrivateKeyDer::from_pem_slice(alpine_files::read_text(key)?.as_bytes());
    let secret = secret.with_context(|| format!("{} holds no unencrypted key in PEM form", key.display()))?;
    Ok((read_certificates(chain)?, secret))
}

impl Authority {
    /// The authority in a data folder, which is made the first time.
    pub fn open(data: &Path) -> Result<Self> {
        let certificate = data.join(AUTHORITY);
        let key = certificate.with_extension("key");
        let folder = data.join("tls");
        let mut parameters = timeless(CertificateParams::default(), "ALPINE fleet authority");
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        if !key.exists() {
            let has_served =
                ["ca", "api", "broker"].iter().any(|name| folder.join(name).with_extension("pem").exists());
            ensure!(
                !has_served && !data.join(SIGN).exists(),
                "{} is missing, and a new one would lock out every client; {MEND}",
                key.display()
            );
            alpine_files::create_private_dir(&folder)?;
            alpine_files::replace_secret(&key, KeyPair::generate()?.serialize_pem().as_bytes())?;
        }
        let secret = KeyPair::from_pem(&alpine_files::read_text(&key)?);
        let secret = secret.with_context(|| format!("{} is damaged; {MEND}", key.display()))?;
        if !certificate.exists() {
            // With the same name and key, it is the same authority to every client.
            alpine_files::replace(&certificate, parameters.self_signed(&secret)?.pem().as_bytes())?;
        }
        if !data.join(SIGN).exists() {
            alpine_files::replace(&data.join(SIGN), b"Clients trust the certificate authority in `tls`.\n")?;
        }
        Ok(Self {
            certificate: alpine_files::read_text(&certificate)?,
            issuer: Issuer::new(parameters, secret),
            folder,
        })
    }

    /// Puts a new authority in place of one that is lost or has leaked. Returns its certificate's file.
    pub fn replace(data: &Path) -> Result<PathBuf> {
        let certificate = data.join(AUTHORITY);
        alpine_files::create_private_dir(&data.join("tls"))?;
        if certificate.exists() {
            std::fs::rename(&certificate, certificate.with_extension("old"))?;
        }
        alpine_files::replace_secret(
            &certificate.with_extension("key"),
            KeyPair::generate()?.serialize_pem().as_bytes(),
        )?;
        Self::open(data).map(|_| certificate)
    }

    /// Makes a certificate for `host` and for loopback. Returns its file and its key's, named after `server`.
    pub fn issue(&self, server: &str, host: &str) -> Result<[PathBuf; 2]> {
        let names = [host, "localhost", "127.0.0.1", "::1"].map(String::from);
        let mut parameters = timeless(CertificateParams::new(names)?, &format!("ALPINE {server}"));
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        parameters.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let files = ["pem", "key"].map(|extension| self.folder.join(format!("{server}.{extension}")));
        alpine_files::replace(&files[0], parameters.signed_by(&key, &self.issuer)?.pem().as_bytes())?;
        alpine_files::replace_secret(&files[1], key.serialize_pem().as_bytes())?;
        Ok(files)
    }
}

/// Valid at any date, since a terminal without a battery starts in 1970, and nobody is there to renew it.
fn timeless(mut parameters: CertificateParams, name: &str) -> CertificateParams {
    parameters.not_before = rcgen::date_time_ymd(1970, 1, 1);
    parameters.not_after = rcgen::date_time_ymd(9999, 12, 31);
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}
