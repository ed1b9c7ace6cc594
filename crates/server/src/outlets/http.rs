//! POSTs to one URL.

use std::time::Duration;

use alpine_diagnostics::{certificates, printable};
use alpine_protocol::Digest;
use anyhow::{Context, Result, bail, ensure};
use ureq::{Agent, http::header};
use url::Url;

use crate::internal::calls;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 64 << 10;

pub(super) struct Endpoint {
    pub url: Url,
    /// The value of the header `Authorization`.
    pub authorization: Option<String>,
    /// Whether the last body, if there was one, was taken.
    pub took_the_last: bool,
    agent: Agent,
}

/// What the other side made of a body.
pub(super) enum Reception {
    Taken,
    /// It finds fault with the body itself, so sending that again is useless.
    Rejected(String),
}

impl Endpoint {
    pub(super) fn new(url: &str) -> Result<Self> {
        let url = Url::parse(url).context("it is not a URL")?;
        ensure!(matches!(url.scheme(), "http" | "https"), "it must begin with http:// or https://");
        let config = calls::outward(&url, None)?.timeout_global(Some(TIMEOUT));
        Ok(Self { url, authorization: None, took_the_last: true, agent: config.build().into() })
    }

    /// Stands for the URL in the store, which must not hold its secrets.
    pub(super) fn key(&self) -> Digest {
        Digest::of(self.url.as_str().as_bytes())
    }

    /// Names it in messages.
    pub(super) fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    pub(super) fn post(&mut self, content_type: &str, body: &[u8]) -> Result<Reception> {
        self.took_the_last = false;
        let mut request = self.agent.post(self.url.as_str()).content_type(content_type);
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let mut response = request
            .send(body)
            .map_err(|error| certificates::explained(error.into()))
            .with_context(|| format!("{} does not answer", self.origin()))?;
        let status = response.status();
        self.took_the_last = status.is_success();
        let text =
            response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_string().unwrap_or_default();
        let answer = format!("{} answers {status}: {}", self.origin(), printable(text.trim(), 200));
        match status.as_u16() {
            200..300 => Ok(Reception::Taken),
            400 | 413 | 422 => Ok(Reception::Rejected(answer)),
            _ => bail!(answer),
        }
    }
}
