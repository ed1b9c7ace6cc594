//! What `alpine-host status` shows. A running host leaves a summary in its state folder for it.

mod outlook;

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use alpine_diagnostics::Lock;
use alpine_privacy::{Ledger, Statement};
use alpine_protocol::Budget;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

pub(crate) use self::outlook::Outlook;
use crate::internal::{
    config::Config,
    input::Health,
    link::{Membership, News, Outbox, leaving::Parting},
    round::{Counters, Terms},
    slots::{Slots, date},
    swap::SharedTerminal,
    wishes::Wishes,
};

const SUMMARY: &str = "summary.json";
/// Counts change all the time, and an SD card wears out, so they are written no more often than this.
const COUNTS_PERIOD: Duration = Duration::from_secs(10);

/// A terminal, as its owner sees it.
#[derive(Serialize)]
pub struct Overview {
    running: bool,
    pub(crate) ledger: Statement,
    pub(crate) fleet: Option<Membership>,
    /// When the pause that is under way ends, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) paused_until: Option<i64>,
    #[serde(skip)]
    pub(crate) wishes: Wishes,
    /// How it last left a fleet, if it is in none now.
    #[serde(skip)]
    pub(crate) parting: Option<Parting>,
    #[serde(flatten)]
    pub(crate) summary: Option<Summary>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Summary {
    format: u32,
    pid: u32,
    pub as_of: u64,
    release: u32,
    components: Vec<String>,
    pub fields: Vec<String>,
    /// What its reports tell, a field to a line.
    #[serde(default)]
    pub answers: Vec<String>,
    max_epsilon: f64,
    /// The window's limit, and its length in seconds.
    window: Option<(f64, u64)>,
    #[serde(default)]
    pub budget: Option<Outlook>,
    pub spent: f64,
    #[serde(flatten)]
    counters: Counters,
    pub spooled: usize,
    /// What seems wrong with the settings, the task or the readings.
    #[serde(default)]
    pub warnings: Vec<String>,
    #[serde(default)]
    pub link: News,
    /// The wishes that it keeps to. A host before release 0.3 knows none.
    heeds: Option<Wishes>,
    #[serde(flatten)]
    pub choices: Choices,
}

/// The owner's settings that the resident is shown.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Choices {
    /// The keys that the owner trusts: the helper's, and the authors' of which one must sign each component.
    pub helper: Option<String>,
    pub authors: Vec<String>,
    pub keeps_true_values: bool,
    /// The address of the resident's page.
    page: Option<String>,
}

impl Summary {
    /// Whether the two differ in what an owner waits to see, and not only in their counts.
    fn is_news_after(&self, last: &Self) -> bool {
        (self.release, &self.components, &self.answers, &self.link, &self.heeds)
            != (last.release, &last.components, &last.answers, &last.link, &last.heeds)
            || (self.budget.is_some() && self.spent != last.spent)
    }
}

impl Overview {
    /// Reads a state folder without disturbing the host that uses it.
    pub fn read(state: &Path) -> Result<Self> {
        let ledger =
            Ledger::statement(state)?.with_context(|| format!("no host has used {} yet", state.display()))?;
        let mut summary: Option<Summary> = alpine_files::read(&state.join(SUMMARY), 1 << 20)
            .ok()
            .and_then(|bytes| serde_json::from_slice(&bytes).ok());
        summary.iter_mut().flat_map(|summary| &mut summary.budget).for_each(Outlook::catch_up);
        let (fleet, wishes) = (Membership::read(state)?, Wishes::read(state)?);
        let parting = Parting::read(state)?.filter(|_| fleet.is_none());
        Ok(Self {
            running: Ledger::is_held(state),
            ledger,
            fleet,
            paused_until: wishes.paused_until(),
            wishes,
            parting,
            summary,
        })
    }

    /// The budget of the last run.
    pub(crate) fn budget(&self) -> Option<Budget> {
        Some(self.summary.as_ref()?.budget.as_ref()?.limit)
    }

    /// Whether the host has taken note of the resident's latest wishes.
    pub(crate) fn is_heeded(&self) -> bool {
        self.summary.as_ref().is_some_and(|summary| summary.heeds.as_ref() == Some(&self.wishes))
    }

    pub fn counters(&self) -> Option<Counters> {
        self.summary.as_ref().map(|summary| summary.counters)
    }
}

impl fmt::Display for Overview {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "host        {}", if self.running { "running" } else { "stopped" })?;
        let news = self.summary.as_ref().map(|summary| summary.link.clone()).unwrap_or_default();
        match &self.fleet {
            Some(Membership { token: e, .. }) => {
                let group = news.group.as_ref().unwrap_or(&e.group);
                writeln!(f, "fleet       {} in group {group} at {}", e.terminal, e.broker)?
            }
            None => writeln!(f, "fleet       not joined; reports go to standard output")?,
        }
        self.paused_until.iter().try_for_each(|&until| writeln!(f, "paused      until {}", date(until)))?;
        self.wishes.leaving.iter().try_for_each(|_| {
            writeln!(f, "leaving     it reports nothing, and waits for the edge to confirm")
        })?;
        if let Some(cause) = news.rejection.or(news.trouble) {
            writeln!(f, "link        {cause}")?;
        }
        if let Some(s) = &self.summary {
            writeln!(f, "as of       {}", date(s.as_of.min(u32::MAX.into()) as i64))?;
            s.choices
                .page
                .iter()
                .filter(|_| self.running)
                .try_for_each(|page| writeln!(f, "page        {page}"))?;
            writeln!(f, "release     {}", s.release)?;
            writeln!(f, "components  {}", s.components.join("\n            "))?;
            writeln!(f, "offers      {}", s.fields.join(", "))?;
            if !s.answers.is_empty() {
                writeln!(f, "answers     {}", s.answers.join("\n            "))?;
            }
            match &s.budget {
                Some(outlook) => write!(f, "{outlook}")?,
                None => writeln!(f, "budget      none; --budget 4/day protects a whole day")?,
            }
            write!(f, "limits      ε {} per report", s.max_epsilon)?;
            if let Some((epsilon, seconds)) = s.window {
                write!(f, ", {epsilon} per {}", humantime::format_duration(Duration::from_secs(seconds)))?;
            }
            let Counters { released, faults, .. } = s.counters;
            writeln!(
                f,
                "\nthis run    {released} released, {} withheld, {faults} faults",
                s.counters.withheld()
            )?;
            writeln!(f, "unconfirmed {} reports await the edge's receipt", s.spooled)?;
            s.warnings.iter().try_for_each(|warning| writeln!(f, "warning     {warning}"))?;
        }
        let Statement { spent, reserved } = self.ledger;
        match self.summary.as_ref().filter(|_| self.running) {
            Some(summary) => {
                write!(f, "spent       ε {:.2} in all; a crash now would count {spent:.2}", summary.spent)
            }
            None => write!(f, "spent       ε {spent:.2} in all, of which {reserved:.2} was only reserved"),
        }
    }
}

/// Writes the summary when something has changed.
pub(crate) struct Recorder {
    state: PathBuf,
    terms: Terms,
    choices: Choices,
    health: Arc<Health>,
    /// The last summary that was written, without its time, and when that was.
    last: Option<(Summary, Instant)>,
}

impl Recorder {
    pub(crate) fn new(settings: &Config, page: Option<String>, health: Arc<Health>) -> Result<Self> {
        let terms = settings.terms()?;
        let authors =
            settings.required_authors.iter().filter_map(|key| alpine_files::read_public_key(key).ok());
        let choices = Choices {
            helper: terms.helper.map(|key| key.to_string()),
            authors: authors.map(|key| key.to_string()).collect(),
            keeps_true_values: settings.keep_true_values,
            page,
        };
        Ok(Self { state: settings.state_dir()?, terms, choices, health, last: None })
    }

    /// Records the end of a run, however recent the last summary is.
    pub(crate) fn finish(mut self, shared: &SharedTerminal, slots: &Mutex<Slots>, outbox: Option<&Outbox>) {
        self.last = None;
        self.record(shared, slots, outbox);
    }

    pub(crate) fn record(&mut self, shared: &SharedTerminal, slots: &Mutex<Slots>, outbox: Option<&Outbox>) {
        let terminal = shared.lock();
        self.terms.budget = terminal.ledger.budget();
        let limits = terminal.ledger.limits();
        let set = terminal.chooser.sets.active();
        let counters = terminal.counters();
        let slots = slots.locked();
        let mut warnings = shared.loosenings.clone();
        warnings.extend(terminal.plan().refusal());
        warnings.extend(self.health.warnings(!terminal.plan().is_idle()));
        warnings.extend(slots.keeper().warnings());
        let summary = Summary {
            format: 1,
            pid: std::process::id(),
            as_of: 0,
            release: set.release().counter(),
            components: set.labels(),
            fields: terminal.offer.iter().map(ToString::to_string).collect(),
            answers: self.terms.questions(terminal.plan()),
            max_epsilon: limits.per_report.get(),
            window: limits.window.map(|window| (window.epsilon, window.length.as_secs())),
            budget: Outlook::of(&self.terms, &terminal, &slots),
            spent: terminal.ledger.spent(),
            counters,
            spooled: outbox.map_or(0, Outbox::spooled),
            link: outbox.map(Outbox::news).unwrap_or_default(),
            warnings,
            heeds: Some(terminal.reporter.wishes.clone()),
            choices: self.choices.clone(),
        };
        drop((slots, terminal));
        let is_due = self.last.as_ref().is_none_or(|(last, written)| {
            summary.is_news_after(last) || (summary != *last && written.elapsed() >= COUNTS_PERIOD)
        });
        if is_due {
            self.last = Some((summary.clone(), Instant::now()));
            let summary = Summary { as_of: alpine_privacy::unix_time(), ..summary };
            // Only a convenience: it is not synced, and a failure to write it stops nothing.
            let temporary = self.state.join("summary.new");
            let written =
                serde_json::to_vec(&summary).map_err(Into::into).and_then(|json| fs::write(&temporary, json));
            let _ = written.and_then(|()| fs::rename(&temporary, self.state.join(SUMMARY)));
        }
    }
}
