//! A client of the edge's API.

use std::{path::PathBuf, time::Duration};

use alpine_diagnostics::certificates;
use anyhow::{Context, Result, bail};
use serde::{Serialize, de::DeserializeOwned};
use ureq::{Agent, http};

use crate::internal::{api::Page, calls::tls_for};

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

/// `path` with those of `parameters` that have a value.
pub fn with_query(path: &str, parameters: &[(&str, Option<String>)]) -> String {
    let given = parameters.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
    format!("{path}?{}", url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish())
}
