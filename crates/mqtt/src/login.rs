//! Where a broker is, and how to log in to it.

use std::{path::PathBuf, time::Duration};

use alpine_protocol::Access;
use anyhow::{Context, Result, bail, ensure};
use percent_encoding::percent_decode_str;
use rumqttc::{MqttOptions, NetworkOptions, TlsConfiguration, Transport};
use serde::{Deserialize, Serialize};
use url::Url;

/// Room for the largest envelope or chunk. The broker is told, and drops anything larger.
pub(crate) const MAX_PACKET_BYTES: u32 = 256 << 10;
/// A name, TCP, TLS and MQTT take five round trips, after a sleeping modem has woken.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(60);
const USAGE: &str = "the broker must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT]";

/// How to prove who one is to a broker, and how to know the broker.
#[derive(Debug, Clone, Default, Serialize, Deserialize, clap::Args)]
pub struct Credentials {
    /// A file that holds the broker password
    #[arg(long, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// The broker's certificate authority, as PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// A client certificate, as PEM
    #[arg(long, value_name = "FILE", requires_all = ["key", "ca"])]
    pub cert: Option<PathBuf>,
    /// The client certificate's key, as PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
}

/// What [`Credentials`] point to.
#[derive(Clone, Default)]
pub struct Login {
    /// The password.
    pub password: Option<String>,
    /// The broker's certificate authority, as PEM.
    pub authority: Option<String>,
    /// A client certificate and its key, as PEM.
    pub certificate: Option<(String, String)>,
}

/// Options for `mqtt://HOST[:PORT]` or `mqtts://HOST[:PORT]`. A user in the URL replaces `user`.
pub fn options(url: &str, client_id: &str, user: &str, credentials: &Credentials) -> Result<MqttOptions> {
    credentials.read()?.options(url, client_id, user)
}

impl Credentials {
    /// Fills the gaps with a service's credentials: `alpine.ROLE-password`, `-ca`, `-cert` and `-key`.
    #[must_use]
    pub fn or_of_the_service(self, role: &str) -> Self {
        let given = |part| alpine_files::service_credential(&format!("{role}-{part}"));
        Self {
            password_file: self.password_file.or_else(|| given("password")),
            ca: self.ca.or_else(|| given("ca")),
            cert: self.cert.or_else(|| given("cert")),
            key: self.key.or_else(|| given("key")),
        }
    }

    /// Reads the files.
    pub fn read(&self) -> Result<Login> {
        let read = |file: &Option<PathBuf>| file.as_deref().map(alpine_files::read_text).transpose();
        Ok(Login {
            password: read(&self.password_file)?.map(|text| text.trim_end_matches('\n').into()),
            authority: read(&self.ca)?,
            certificate: read(&self.cert)?.zip(read(&self.key)?),
        })
    }
}

impl Login {
    /// Fills the gaps with what a join token holds.
    #[must_use]
    pub fn or_of_the_token(self, access: Option<&Access>) -> Self {
        Self {
            password: self.password.or_else(|| access?.password.clone()),
            authority: self.authority.or_else(|| access?.authority.clone()),
            ..self
        }
    }

    /// Like [`options`].
    pub fn options(self, url: &str, client_id: &str, user: &str) -> Result<MqttOptions> {
        let url = Url::parse(url).context(USAGE)?;
        ensure!(
            url.password().is_none(),
            "a password in the broker's URL shows in process lists; use --password-file"
        );
        let (transport, default_port) = match (url.scheme(), self.authority) {
            ("mqtt" | "tcp", None) => (Transport::Tcp, 1883),
            ("mqtt" | "tcp", Some(_)) => bail!("certificates need an mqtts:// broker"),
            ("mqtts" | "ssl", None) => {
                let tls = Transport::try_tls_with_default_config();
                (tls.context("the system has no certificates; give --ca")?, 8883)
            }
            ("mqtts" | "ssl", Some(authority)) => {
                let client_auth = self.certificate.map(|(cert, key)| (cert.into(), key.into()));
                let tls = TlsConfiguration::Simple { ca: authority.into(), alpn: None, client_auth };
                (Transport::tls_with_config(tls), 8883)
            }
            _ => bail!(USAGE),
        };
        let host = url.host_str().context(USAGE)?.trim_matches(['[', ']']);
        let mut options = MqttOptions::new(client_id, (host, url.port().unwrap_or(default_port)));
        let mut network = NetworkOptions::new();
        network.set_tcp_nodelay(true);
        network.set_connection_timeout(CONNECT_TIMEOUT.as_secs());
        options
            .set_transport(transport)
            .set_keep_alive(60)
            .set_connect_timeout(CONNECT_TIMEOUT)
            .set_max_packet_size(Some(MAX_PACKET_BYTES))
            .set_network_options(network);
        // The client allocates for this many at once.
        options.set_outgoing_inflight_upper_limit(64);
        if let Some(password) = self.password {
            let named = percent_decode_str(url.username())
                .decode_utf8()
                .context("the user in the broker's URL is not text")?;
            options.set_credentials(if named.is_empty() { user } else { &named }, password);
        }
        Ok(options)
    }
}
