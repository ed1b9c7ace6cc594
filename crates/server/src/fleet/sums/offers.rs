//! The flags of a secure task, and how it gets the helper's offers.

use std::{collections::BTreeSet, time::Duration};

use alpine_dap::{HpkeSecret, OfferRequest, VerifyKey};
use alpine_diagnostics::printable;
use alpine_protocol::{
    Budget, PublicKey,
    internal::{Design, Noise, Secure, Task},
};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::internal::{
    fleet::tags,
    helper::Helper,
    records::sums::{HelperAccess, OfferPlace, SumKeys},
    store::Session,
};

/// A batch waits for this share of a slot, and within these seconds. Terminals draw a twentieth of a slot after its end.
const WAIT: (u32, u32, u32) = (4, 5, 900);
const MAX_WAIT: Duration = Duration::from_secs(30 * 86_400);

/// What makes a new task a secure one.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Secure sums")]
pub struct NewSecure {
    /// Add the values up with the helper at this URL. Its token is read from ALPINE_HELPER_TOKEN
    #[arg(long, value_name = "URL")]
    pub helper: Option<String>,
    /// The helper's public key, as `alpine-helper key` prints it; in JSON, as 64 hex digits
    #[arg(long, value_name = "FILE", value_parser = |path: &str| read(alpine_files::read_public_key, path))]
    pub helper_key: Option<PublicKey>,
    /// The token that admits the edge to the helper.
    #[arg(skip)]
    pub helper_token: Option<String>,
    /// The helper's certificate authority, as PEM [default: the system's]
    #[arg(long, value_name = "FILE", value_parser = |path: &str| read(alpine_files::read_text, path))]
    pub helper_ca: Option<String>,
    /// What the task costs each terminal, such as 4/day
    #[arg(long, value_name = "E/WINDOW")]
    pub budget: Option<Budget>,
    /// `cube` halves the error of numbers, but answers only once a window is over [default: laplace]
    #[arg(long, value_name = "laplace|cube")]
    pub noise: Option<Noise>,
    /// Collect each number as a histogram with so many levels, which gives quantiles
    #[arg(long, value_name = "N")]
    pub bins: Option<u16>,
    /// Add up the terminals with this tag by themselves, for --where and --compare. All have one key, and each brings its own noise
    #[arg(long = "cohort", value_name = "KEY=VALUE")]
    pub cohorts: Vec<String>,
    /// Also count the values above this, for --above and --below. It costs as much of the budget as the field's mean
    #[arg(long = "threshold", value_name = "FIELD=X")]
    pub thresholds: Vec<String>,
    /// How long a batch waits for its reports [default: a quarter of the slot, from 5s to 15m]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    #[serde(with = "humantime_serde")]
    #[schema(value_type = Option<String>)]
    pub wait: Option<Duration>,
    /// Also take reports from outside DAP clients, who need no token
    #[arg(long)]
    pub uploads: bool,
}

/// What the edge must keep of a task's offers besides the task.
pub(in super::super) struct Secrets(SumKeys, HelperAccess);

fn read<T>(read: fn(&std::path::Path) -> Result<T>, path: &str) -> Result<T, String> {
    read(path.as_ref()).map_err(|error| format!("{error:#}"))
}

impl std::fmt::Debug for NewSecure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("NewSecure").field("helper", &self.helper).finish_non_exhaustive()
    }
}

impl NewSecure {
    /// Whether no secure sums are asked for.
    pub fn is_none(&self) -> bool {
        *self == Self::default()
    }

    /// Asks the helper for its offers, and puts them into `task`. Every error is the operator's to mend.
    pub(in super::super) fn obtain(self, task: &mut Task) -> Result<Secrets> {
        let Self {
            helper,
            helper_key,
            helper_token,
            helper_ca,
            budget,
            noise,
            bins,
            cohorts,
            thresholds,
            wait,
            uploads,
        } = self;
        let ((url, helper_key), budget) = helper.zip(helper_key).zip(budget).context(
            "a secure task needs --helper, --helper-key and --budget. A task with local noise takes none of its flags: each owner sets a budget",
        )?;
        ensure!(
            task.min_epsilon.is_none(),
            "all reports of a secure task have one ε, so it takes no --min-epsilon"
        );
        ensure!(wait.is_none_or(|wait| wait <= MAX_WAIT), "--wait must be at most 30 days");
        let (slot, noise) = (*task.slot.get_or_insert(budget.window()), noise.unwrap_or_default());
        check_cohorts(&cohorts)?;
        ensure!(
            cohorts.is_empty() || !uploads,
            "outside clients have no tags, so a task takes either --cohort or --uploads"
        );
        let thresholds = thresholds.iter().map(|text| parse_threshold(text)).collect::<Result<_>>()?;
        let aggregations =
            Design { budget, slot, noise, bins, thresholds }.aggregations(&task.fields, &task.split)?;
        let access = HelperAccess { token: helper_token, authority: helper_ca };
        let helper = Helper::new(&url, &access)?;

        let mut keys =
            SumKeys { leader: HpkeSecret::generate(), collector: HpkeSecret::generate(), verify: Vec::new() };
        let mut offers = Vec::new();
        for aggregation in aggregations {
            let (address, collector_key) = (helper.url.clone(), keys.collector.public());
            let request =
                OfferRequest { address, aggregation, verify_key: VerifyKey::generate(), collector_key };
            let signed = helper.offer(&request)?;
            let offer = signed.open(&helper_key).context("the offer is not signed with --helper-key")?;
            ensure!(
                offer.aggregation == request.aggregation
                    && offer.verify_key_digest == request.verify_key.digest(),
                "the helper offers something else than was asked for"
            );
            ensure!(
                offer.expires > task.created,
                "the helper's offer has expired already; check both clocks"
            );
            keys.verify.push(request.verify_key);
            offers.push(signed);
        }
        let wait = wait.map_or((slot.seconds() / WAIT.0).clamp(WAIT.1, WAIT.2), |wait| wait.as_secs() as u32);
        let leader_key = keys.leader.public();
        task.secure = Some(Secure {
            budget,
            noise,
            helper: helper.url,
            helper_key,
            leader_key,
            wait,
            uploads,
            cohorts,
            offers,
        });
        Ok(Secrets(keys, access))
    }
}

fn parse_threshold(text: &str) -> Result<(String, f64)> {
    let parsed = text.rsplit_once('=').and_then(|(field, value)| Some((field.into(), value.parse().ok()?)));
    parsed.with_context(|| format!("{:?} is not FIELD=NUMBER", printable(text, 128)))
}

/// Cohorts must be apart, since a report is in only one sum.
fn check_cohorts(cohorts: &[String]) -> Result<()> {
    ensure!(
        cohorts.len() <= Secure::MAX_COHORTS,
        "a secure task has at most {} cohorts",
        Secure::MAX_COHORTS
    );
    let tags: BTreeSet<_> = cohorts
        .iter()
        .filter_map(|cohort| cohort.split_once('=').filter(|(_, value)| !value.is_empty()))
        .collect();
    tags.iter().try_for_each(|(key, value)| tags::check(key, value))?;
    ensure!(
        tags.len() == cohorts.len() && tags.first().map(|tag| tag.0) == tags.last().map(|tag| tag.0),
        "a secure task's cohorts are KEY=VALUE, with different values of one key"
    );
    Ok(())
}

impl Secrets {
    pub(in super::super) fn save(&self, session: &mut Session, task: &Task) -> Result<()> {
        let secure = task.secure.as_ref().context("the task is not a secure one")?;
        for (signed, offer) in secure.offers.iter().zip(0..) {
            session.put(signed.id(), &OfferPlace { task: task.id, offer })?;
        }
        session.put(task.id, &self.0)?;
        session.put(&secure.helper, &self.1)
    }
}
