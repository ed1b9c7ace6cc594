//! A database's URL, with libpq's settings for TLS, which the client library does not read.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use alpine_diagnostics::certificates;
use alpine_https as tls;
use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use rustls::{ClientConfig, RootCertStore, pki_types::CertificateDer};
use tokio::time::timeout;
use tokio_postgres::{
    Client, Config, NoTls,
    config::{Host, SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::anyone::Anyone;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const TLS_KEYS: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];

/// A server, and how to log in to it.
pub(crate) struct Target {
    /// All but TLS.
    config: Config,
    settings: TlsSettings,
    mode: Mode,
    tls: MakeRustlsConnect,
}

/// libpq's `sslmode`.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Disable,
    Allow,
    Prefer,
    /// Any that demands TLS. Each checks the server's certificate and its name.
    Verify,
}

/// The TLS settings that a URL has.
struct TlsSettings(HashMap<String, String>);

impl Target {
    pub(crate) fn parse(url: &str) -> Result<Self> {
        let (rest, settings) = TlsSettings::take_from(url);
        let mut config: Config = rest.parse().context("the database must be postgres://USER@HOST/NAME")?;
        config.keepalives_idle(Duration::from_secs(10));
        if let Some(password) = std::env::var("PGPASSWORD").ok().filter(|_| config.get_password().is_none()) {
            config.password(password);
        }
        let mode = settings.mode()?;
        Ok(Self { config, mode, tls: MakeRustlsConnect::new(settings.client(mode)?), settings })
    }

    /// Connects. The connection lives in a task of the current runtime's.
    pub(crate) async fn connect(&self) -> Result<Client> {
        let attempt = async |mode| {
            let mut config = self.config.clone();
            match config.ssl_mode(mode).get_ssl_mode() {
                SslMode::Disable => config.connect(NoTls).await.map(spawn),
                _ => config.connect(self.tls.clone()).await.map(spawn),
            }
        };
        let is_local = self.config.get_hosts().iter().all(|host| matches!(host, Host::Unix(_)))
            && self.config.get_hostaddrs().is_empty();
        let (first, second) = match self.mode {
            _ if is_local => (SslMode::Disable, None),
            Mode::Disable => (SslMode::Disable, None),
            Mode::Allow => (SslMode::Disable, Some(SslMode::Require)),
            Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            Mode::Verify => (SslMode::Require, None),
        };
        let connecting = async {
            match (attempt(first).await, second) {
                (Err(error), Some(second)) => attempt(second).await.map_err(|_| error),
                (connected, _) => connected,
            }
        };
        let connected = timeout(CONNECT_TIMEOUT, connecting).await.context("the database does not answer")?;
        connected.map_err(|error| certificates::explained(error.into()))
    }

    /// The variables that lead one of libpq's programs here. It may need a file of the system's authorities, which is put at `roots`.
    pub(crate) fn environment(&self, roots: &Path) -> Result<Vec<(&'static str, String)>> {
        let Self { config, settings, mode, .. } = self;
        let list = |items: Vec<String>| Some(items.join(",")).filter(|list| !list.is_empty());
        let host = |host: &Host| match host {
            Host::Tcp(name) => name.clone(),
            Host::Unix(folder) => folder.display().to_string(),
        };
        let mut authority = settings.authority();
        if *mode == Mode::Verify && authority.is_none() {
            let pem = |der: &CertificateDer<'_>| {
                format!(
                    "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
                    BASE64_STANDARD.encode(der)
                )
            };
            alpine_files::replace(
                roots,
                rustls_native_certs::load_native_certs().certs.iter().map(pem).collect::<String>().as_bytes(),
            )?;
            authority = Some(roots.into());
        }
        let variables = [
            ("PGHOST", list(config.get_hosts().iter().map(host).collect())),
            ("PGHOSTADDR", list(config.get_hostaddrs().iter().map(ToString::to_string).collect())),
            ("PGPORT", list(config.get_ports().iter().map(ToString::to_string).collect())),
            ("PGUSER", config.get_user().map(Into::into)),
            ("PGDATABASE", config.get_dbname().map(Into::into)),
            ("PGPASSWORD", config.get_password().map(|password| String::from_utf8_lossy(password).into())),
            ("PGOPTIONS", config.get_options().map(Into::into)),
            (
                "PGTARGETSESSIONATTRS",
                (config.get_target_session_attrs() == TargetSessionAttrs::ReadWrite)
                    .then(|| "read-write".into()),
            ),
            (
                "PGSSLMODE",
                if *mode == Mode::Verify { Some("verify-full".into()) } else { settings.get("sslmode") },
            ),
            ("PGSSLROOTCERT", authority.map(|file| file.display().to_string())),
            ("PGSSLCERT", settings.get("sslcert")),
            ("PGSSLKEY", settings.get("sslkey")),
        ];
        Ok(variables.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
    }
}

fn spawn((client, connection): (Client, impl Future<Output: Send> + Send + 'static)) -> Client {
    tokio::spawn(connection);
    client
}

impl TlsSettings {
    /// Splits them off a URL, or off a list of `key=value`.
    fn take_from(url: &str) -> (String, Self) {
        let (head, pairs, separator) = match url.split_once('?') {
            _ if !url.contains("://") => (String::new(), url, " "),
            Some((head, query)) => (format!("{head}?"), query, "&"),
            None => (url.into(), "", "&"),
        };
        let mut own = HashMap::new();
        let mut others = Vec::new();
        for pair in pairs.split(separator) {
            match pair.split_once('=').filter(|(key, _)| TLS_KEYS.contains(key)) {
                Some((key, value)) => {
                    own.insert(
                        key.into(),
                        percent_decode_str(value).decode_utf8_lossy().trim_matches('\'').into(),
                    );
                }
                None => others.push(pair),
            }
        }
        (head + &others.join(separator), Self(own))
    }

    /// From the URL, or else from libpq's variable for it.
    fn get(&self, key: &str) -> Option<String> {
        self.0.get(key).cloned().or_else(|| std::env::var(format!("PG{}", key.to_uppercase())).ok())
    }

    fn mode(&self) -> Result<Mode> {
        let wants_system = self.get("sslrootcert").is_some_and(|root| root == "system");
        match self.get("sslmode").as_deref() {
            Some("require" | "verify-ca" | "verify-full") => Ok(Mode::Verify),
            None => Ok(if wants_system { Mode::Verify } else { Mode::Prefer }),
            Some(weak @ ("disable" | "allow" | "prefer")) if wants_system => {
                bail!("sslmode={weak} cannot go with sslrootcert=system; use verify-full")
            }
            Some("disable") => Ok(Mode::Disable),
            Some("allow") => Ok(Mode::Allow),
            Some("prefer") => Ok(Mode::Prefer),
            Some(other) => bail!(
                "sslmode must be disable, allow, prefer, require, verify-ca or verify-full, not {other:?}"
            ),
        }
    }

    /// Its file, unless the system's authorities count.
    fn authority(&self) -> Option<PathBuf> {
        let default = std::env::home_dir().map(|home| home.join(".postgresql/root.crt"));
        let file = self.get("sslrootcert").map(PathBuf::from).or(default.filter(|file| file.is_file()));
        file.filter(|file| file.as_os_str() != "system")
    }

    fn client(&self, mode: Mode) -> Result<ClientConfig> {
        let builder =
            ClientConfig::builder_with_provider(tls::provider()).with_safe_default_protocol_versions()?;
        let builder = if mode == Mode::Verify {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(match self.authority() {
                Some(file) => tls::read_certificates(&file)?,
                None => rustls_native_certs::load_native_certs().certs,
            });
            builder.with_root_certificates(roots)
        } else {
            builder.dangerous().with_custom_certificate_verifier(Arc::new(Anyone))
        };
        match (self.get("sslcert"), self.get("sslkey")) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (Some(cert), Some(key)) => {
                let (chain, key) = tls::read_identity(cert.as_ref(), key.as_ref())?;
                builder
                    .with_client_auth_cert(chain, key)
                    .map_err(|error| certificates::explained(error.into()))
            }
            _ => bail!("sslcert and sslkey make one certificate; give both"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_settings_are_split_off_both_forms() {
        for (url, rest) in [
            ("postgres://u@h/d?sslrootcert=%2Fa&options=x&sslmode=verify-full", "postgres://u@h/d?options=x"),
            ("host=h sslmode='verify-full' user=u sslrootcert=/a", "host=h user=u"),
        ] {
            let (found, settings) = TlsSettings::take_from(url);
            assert_eq!(found, rest);
            assert_eq!(
                ["sslmode", "sslrootcert"].map(|key| settings.get(key).unwrap()),
                ["verify-full", "/a"]
            );
        }
    }
}
