//! A database's URL, with libpq's settings for TLS, which the client library does not read.

use std::{collections::HashMap, path::PathBuf, time::Duration};

use alpine_diagnostics::certificates;
use alpine_https as tls;
use anyhow::{Context, Result, bail};
use percent_encoding::percent_decode_str;
use rustls::{ClientConfig, RootCertStore};
use tokio::time::timeout;
use tokio_postgres::{Client, Config, NoTls, config::SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const TLS_KEYS: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];

/// A server, and how to log in to it.
pub(crate) struct Target {
    /// All but TLS.
    pub config: Config,
    tls: Option<MakeRustlsConnect>,
}

/// The TLS settings that a URL has.
struct TlsSettings(HashMap<String, String>);

impl Target {
    /// Every mode that demands TLS checks the server's certificate and its name. The others are plain.
    pub(crate) fn parse(url: &str) -> Result<Self> {
        let (rest, settings) = TlsSettings::take_from(url);
        let mut config: Config = rest.parse().context("the database must be postgres://USER@HOST/NAME")?;
        config.keepalives_idle(Duration::from_secs(10));
        if let Some(password) = std::env::var("PGPASSWORD").ok().filter(|_| config.get_password().is_none()) {
            config.password(password);
        }
        let tls = match settings.get("sslmode").as_deref() {
            None | Some("disable" | "allow" | "prefer") => None,
            Some("require" | "verify-ca" | "verify-full") => Some(MakeRustlsConnect::new(settings.client()?)),
            Some(other) => bail!("sslmode must be disable, require, verify-ca or verify-full, not {other:?}"),
        };
        config.ssl_mode(if tls.is_some() { SslMode::Require } else { SslMode::Disable });
        Ok(Self { config, tls })
    }

    /// Connects. The connection lives in a task of the current runtime's.
    pub(crate) async fn connect(&self) -> Result<Client> {
        let connecting = async {
            let client = match self.tls.clone() {
                Some(tls) => self.config.connect(tls).await.map(spawn)?,
                None => self.config.connect(NoTls).await.map(spawn)?,
            };
            anyhow::Ok(client)
        };
        let connected = timeout(CONNECT_TIMEOUT, connecting).await.context("the database does not answer")?;
        connected.map_err(certificates::explained)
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

    fn client(&self) -> Result<ClientConfig> {
        let default = std::env::home_dir().map(|home| home.join(".postgresql/root.crt"));
        let file = self.get("sslrootcert").map(PathBuf::from).or(default.filter(|file| file.is_file()));
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match file.filter(|file| file.as_os_str() != "system") {
            Some(file) => tls::read_certificates(&file)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let builder = ClientConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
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
