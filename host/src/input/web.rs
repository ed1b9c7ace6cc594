//! Readings from an address that answers with JSON, as Home Assistant, Shelly and HomeWizard do.

use std::time::Duration;

use alpine_diagnostics::Throttle;
use alpine_readings::{MAX_LINE_BYTES, Picker, Record};
use anyhow::{Context, Result, bail, ensure};
use ureq::{Agent, http::HeaderValue};
use url::Url;

use crate::internal::config::Config;

const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Web {
    pub picker: Picker,
    /// Whether the last request had no usable answer.
    pub is_down: bool,
    url: Url,
    agent: Agent,
    authorization: Option<HeaderValue>,
    /// The name of the only field, for an answer that is a bare value.
    bare_name: Option<String>,
    has_answered: bool,
    warnings: Throttle,
}

pub(super) fn parse(text: &str) -> Result<Url> {
    let url = Url::parse(text).context("the --input is no address of HTTP")?;
    ensure!(
        url.username().is_empty() && url.password().is_none(),
        "a login in the input's URL shows in process lists; use --token-file"
    );
    Ok(url)
}

/// The address without its query, which may hold a key.
pub(super) fn name(url: &Url) -> &str {
    &url[..url::Position::AfterPath]
}

impl Web {
    pub(super) fn new(url: Url, settings: &Config, picker: Picker) -> Result<Self> {
        let file = settings.token_file.clone().or_else(|| alpine_files::service_credential("input-token"));
        let bearer = |file: std::path::PathBuf| {
            HeaderValue::try_from(format!("Bearer {}", alpine_files::read_text(&file)?.trim()))
                .with_context(|| format!("{} does not hold a token on one line", file.display()))
        };
        let tls = match settings.mqtt.credentials().or_of_the_service("input").ca {
            _ if url.scheme() == "http" => alpine_https::without_authorities(),
            Some(file) => alpine_https::trusting(alpine_https::read_certificates(&file)?),
            None => alpine_https::trusting(Vec::new()),
        };
        // A proxy would see the readings, and a redirection could send the token elsewhere.
        let config = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        Ok(Self {
            picker,
            is_down: false,
            url,
            agent: config.timeout_global(Some(TIMEOUT)).tls_config(tls).build().into(),
            authorization: file.map(bearer).transpose()?,
            bare_name: settings.only_plain_field(),
            has_answered: false,
            warnings: Throttle::warnings(),
        })
    }

    /// Asks once. A failure leaves the fields without values, and is an error only if the token never worked.
    pub(super) fn read(&mut self, row: &mut Vec<Option<f64>>, columns: usize) -> Result<()> {
        let source = name(&self.url).to_owned();
        let body = match self.ask() {
            Ok((200, body)) => Ok(body),
            Ok((status @ (401 | 403), _)) if !self.has_answered => {
                bail!(
                    "{source} answers {status}: it wants a token, or another one, in the file that --token-file names"
                )
            }
            Ok((status, _)) => Err(format!("it answers {status}")),
            Err(error) => Err(error.to_string()),
        };
        self.has_answered |= body.is_ok();
        self.is_down = match body {
            Ok(body) => {
                let mut record = Record::of_message(&source, &body);
                if let (Ok(record), Some(name)) = (&mut record, &self.bare_name) {
                    record.name_bare_value(name);
                }
                !self.picker.read_message(&source, record, row)
            }
            Err(cause) => {
                if self.warnings.admit() {
                    tracing::warn!("cannot read {source}: {cause}; its fields are left out until it is back");
                }
                true
            }
        };
        if self.is_down {
            *row = vec![None; columns];
        }
        Ok(())
    }

    fn ask(&self) -> Result<(u16, Vec<u8>), ureq::Error> {
        let mut request = self.agent.get(self.url.as_str()).header("accept", "application/json");
        if let Some(authorization) = &self.authorization {
            request = request.header("authorization", authorization);
        }
        let mut answer = request.call()?;
        Ok((
            answer.status().as_u16(),
            answer.body_mut().with_config().limit(MAX_LINE_BYTES as u64).read_to_vec()?,
        ))
    }
}
