//! A client of the edge's API.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use alpine_diagnostics::certificates;
use alpine_https as tls;
use anyhow::{Context, Result, bail};
use rustls::pki_types::CertificateDer;
use serde::{Serialize, de::DeserializeOwned};
use ureq::{
    Agent,
    config::ConfigBuilder,
    http,
    tls::{Certificate, RootCerts, TlsConfig},
    typestate::AgentScope,
};
use url::{Host, Url};

use crate::internal::api::Page;

const MAX_ANSWER_BYTES: u64 = 256 << 20;

/// Which edge to talk to.
#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Which edge")]
pub struct Target {
    /// The data folder of an edge on this machine, for its address and token
    #[arg(long, value_name = "DIR", env = "ALPINE_DATA", global = true)]
    pub data: Option<PathBuf>,
    /// The edge's URL. The token then comes from --data or the variable ALPINE_TOKEN
    #[arg(long, value_name = "URL", env = "ALPINE_EDGE", global = true)]
    pub edge: Option<String>,
}

#[derive(Clone)]
pub struct Client {
    agent: Agent,
    pub url: String,
    pub token: String,
}

impl Client {
    /// Finds the edge's address and token.
    pub fn new(Target { data, edge }: &Target) -> Result<Self> {
        let read = |file| {
            let data =
                data.as_ref().context("say which edge: --data DIR, or --edge URL with ALPINE_TOKEN set")?;
            alpine_files::read_text(&data.join(file))
                .context("has `alpine-edge serve` been started with this --data?")
        };
        let url: String =
            edge.clone().map_or_else(|| read("address"), Ok)?.trim().trim_end_matches('/').into();
        let token = std::env::var("ALPINE_TOKEN").or_else(|_| read("token"))?.trim().into();
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .tls_config(tls_for(&url, data.as_deref(), Vec::new())?)
            .timeout_global(Some(Duration::from_secs(600)));
        Ok(Self { agent: config.build().into(), url, token })
    }

    /// Sends a request to `path` under `/api/v1`, and gives the answer's text.
    pub fn send(&self, method: &str, path: &str, body: &[u8]) -> Result<String> {
        self.request(method, &format!("/api/v1{path}"), body)
    }

    pub fn metrics(&self) -> Result<String> {
        self.request("GET", "/metrics", &[])
    }

    fn request(&self, method: &str, path: &str, body: &[u8]) -> Result<String> {
        let request = http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request =
            request.header(http::header::AUTHORIZATION, format!("Bearer {}", self.token)).body(body)?;
        let mut response = self
            .agent
            .run(request)
            .map_err(|error| certificates::explained(error.into()))
            .with_context(|| format!("the edge at {} does not answer", self.url))?;
        let text = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_string()?;
        if !response.status().is_success() {
            let problem: serde_json::Value = serde_json::from_str(&text).unwrap_or_default();
            bail!(
                "{}",
                problem["error"]
                    .as_str()
                    .map_or_else(|| format!("the edge answered {}", response.status()), Into::into)
            );
        }
        Ok(text)
    }

    pub fn call<T: DeserializeOwned>(&self, method: &str, path: &str, body: &impl Serialize) -> Result<T> {
        Ok(serde_json::from_str(&self.send(method, path, &serde_json::to_vec(body)?)?)?)
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        Ok(serde_json::from_str(&self.send("GET", path, &[])?)?)
    }

    /// Passes each item of a paged list to `each`.
    pub fn list<T: DeserializeOwned>(
        &self,
        path: &str,
        filters: &[(&str, Option<String>)],
        mut each: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let page: Page<T> = self.get(&with_query(
                path,
                &[filters, &[("limit", Some("5000".into())), ("after", after)]].concat(),
            ))?;
            page.items.into_iter().try_for_each(&mut each)?;
            after = page.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }
}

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
fn tls_for(url: &str, data: Option<&Path>, mut others: Vec<CertificateDer<'static>>) -> Result<TlsConfig> {
    let config = TlsConfig::builder().unversioned_rustls_crypto_provider(tls::provider());
    if !url.starts_with("https:") {
        return Ok(config.build());
    }
    let own = data.map(|data| data.join(tls::AUTHORITY)).filter(|file| file.is_file());
    let file = std::env::var_os("ALPINE_CA").map(PathBuf::from).or(own);
    let mut all = rustls_native_certs::load_native_certs().certs;
    all.extend(file.as_deref().map(tls::read_certificates).transpose()?.into_iter().flatten());
    let roots = if all.is_empty() && others.is_empty() {
        RootCerts::WebPki
    } else {
        all.append(&mut others);
        all.iter().map(|certificate| Certificate::from_der(certificate).to_owned()).into()
    };
    Ok(config.root_certs(roots).build())
}

/// `path` with those of `parameters` that have a value.
pub fn with_query(path: &str, parameters: &[(&str, Option<String>)]) -> String {
    let given = parameters.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
    format!("{path}?{}", url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish())
}
