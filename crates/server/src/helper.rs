//! A client of a helper.

use std::time::Duration;

use alpine_dap::{
    Decode, Encode, OfferRequest, Problem,
    messages::{
        AggregateShare, AggregateShareReq, AggregationJobId, AggregationJobInitializeReq, AggregationJobResp,
        TaskId, query_type::TimeInterval,
    },
};
use alpine_diagnostics::{certificates, printable};
use alpine_protocol::{Digest, internal::SignedOffer};
use anyhow::{Context, Result, anyhow, ensure};
use ureq::{Agent, http};
use url::Url;

use crate::internal::{calls, records::sums::HelperAccess};

const TO_CONNECT: Duration = Duration::from_secs(5);
const TO_ANSWER: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: u64 = 1 << 20;

/// An error that is the helper's own refusal holds a [`Problem`].
pub(crate) struct Helper {
    /// With no slash at its end.
    pub url: String,
    token: Option<String>,
    agent: Agent,
}

impl Helper {
    pub(crate) fn new(url: &str, HelperAccess { token, authority }: &HelperAccess) -> Result<Self> {
        let url = Url::parse(url).context("the helper's address is not a URL")?;
        let is_plain =
            url.username().is_empty() && url.password().is_none() && url.query().or(url.fragment()).is_none();
        ensure!(
            matches!(url.scheme(), "http" | "https") && is_plain && url.as_str().len() <= 256,
            "the helper's address must be http(s)://HOST[:PORT][/PATH], of at most 256 bytes"
        );
        ensure!(
            token.iter().all(|token| token.len() <= 256 && token.bytes().all(|byte| byte.is_ascii_graphic())),
            "the helper's token must be one word of at most 256 characters"
        );
        let own = authority
            .as_deref()
            .map(|pem| alpine_https::parse_certificates(pem, "the helper's authority"))
            .transpose()?;
        let config =
            calls::outward(&url, own)?.timeout_connect(Some(TO_CONNECT)).timeout_global(Some(TO_ANSWER));
        Ok(Self {
            url: url.as_str().trim_end_matches('/').into(),
            token: token.clone(),
            agent: config.build().into(),
        })
    }

    pub(crate) fn offer(&self, request: &OfferRequest) -> Result<SignedOffer> {
        let answer = self.call("POST", "offers", "application/json", &serde_json::to_vec(request)?)?;
        serde_json::from_slice(&answer).with_context(|| self.garbled())
    }

    pub(crate) fn aggregate(
        &self,
        (offer, cohort): (Digest, u8),
        job: [u8; 16],
        request: &AggregationJobInitializeReq<TimeInterval>,
    ) -> Result<AggregationJobResp> {
        let path = format!(
            "tasks/{}/aggregation_jobs/{}{}",
            TaskId::from(offer.0),
            AggregationJobId::from(job),
            query(cohort)
        );
        let answer = self.call(
            "PUT",
            &path,
            AggregationJobInitializeReq::<TimeInterval>::MEDIA_TYPE,
            &request.get_encoded()?,
        )?;
        Decode::get_decoded(&answer).with_context(|| self.garbled())
    }

    pub(crate) fn share(
        &self,
        (offer, cohort): (Digest, u8),
        request: &AggregateShareReq<TimeInterval>,
    ) -> Result<AggregateShare> {
        let path = format!("tasks/{}/aggregate_shares{}", TaskId::from(offer.0), query(cohort));
        let answer =
            self.call("POST", &path, AggregateShareReq::<TimeInterval>::MEDIA_TYPE, &request.get_encoded()?)?;
        Decode::get_decoded(&answer).with_context(|| self.garbled())
    }

    fn call(&self, method: &str, path: &str, kind: &str, body: &[u8]) -> Result<Vec<u8>> {
        let url = &self.url;
        let mut request = http::Request::builder()
            .method(method)
            .uri(format!("{url}/{path}"))
            .header(http::header::CONTENT_TYPE, kind);
        if let Some(token) = &self.token {
            request = request.header(http::header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let silent = || format!("the helper at {url} does not answer");
        let mut response = self
            .agent
            .run(request.body(body)?)
            .map_err(|error| certificates::explained(error.into()))
            .with_context(silent)?;
        let answer =
            response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_vec().with_context(silent)?;
        match Problem::decode(&answer) {
            _ if response.status().is_success() => Ok(answer),
            Some(Problem { kind, detail }) => Err(anyhow!(Problem::new(kind, printable(&detail, 256)))
                .context(format!("the helper at {url} refuses"))),
            None => Err(anyhow!("the helper at {url} answers {}", response.status())),
        }
    }

    fn garbled(&self) -> String {
        format!("the answer from {} is not a helper's", self.url)
    }
}

/// A request of the cohort 0 is plain DAP.
fn query(cohort: u8) -> String {
    if cohort > 0 { format!("?cohort={cohort}") } else { String::new() }
}
