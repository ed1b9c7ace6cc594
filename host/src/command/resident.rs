//! The commands with which a resident sees what has left, pauses, lowers the budget and leaves.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use alpine_diagnostics::printable;
use alpine_privacy::Ledger;
use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;

use super::flags::Place;
use crate::internal::{
    link::{
        Membership,
        leaving::{self, Parting},
    },
    sent::{self, Sent},
    slots::date,
    status::Overview,
    wishes::{Leaving, Wishes},
};

/// How long a running host is given to take note of a wish, and to leave.
const TO_TAKE_NOTE: Duration = Duration::from_secs(10);
const TO_LEAVE: Duration = Duration::from_secs(45);
const STANDS: &str =
    "it reports nothing more, and asks again whenever its host runs, or when this command is repeated";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Lists the reports that have left, beside their true values if those are kept
    Sent {
        /// Print a JSON line for each
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        place: Place,
    },
    /// Reads and reports nothing for a time, across restarts
    Pause {
        /// How long, such as 2h or 14days
        #[arg(long = "for", value_name = "DURATION", value_parser = humantime::parse_duration)]
        length: Duration,
        #[command(flatten)]
        place: Place,
    },
    /// Ends a pause
    Resume(Place),
    /// Lowers the budget below that of the settings, at once and across restarts
    Budget {
        /// The most ε for a window
        #[arg(value_name = "E", required_unless_present = "restore")]
        epsilon: Option<f64>,
        /// Go back to the budget of the settings
        #[arg(long, conflicts_with = "epsilon")]
        restore: bool,
        #[command(flatten)]
        place: Place,
    },
    /// Leaves the fleet, and drops the unsent reports; the ledger stays
    Leave {
        /// Have the edge delete this terminal's reports, name, label and tags
        #[arg(long)]
        erase: bool,
        /// Do not tell the edge; the host must be stopped
        #[arg(long, conflicts_with = "erase")]
        offline: bool,
        #[command(flatten)]
        place: Place,
    },
}

impl Command {
    pub(super) fn run(self) -> Result<()> {
        let summary = match self {
            Self::Sent { json, place } => return print_sent(&used(place)?, json),
            Self::Pause { length, place } => {
                let state = place.settings()?.state_dir()?;
                if Ledger::statement(&state).is_ok_and(|ledger| ledger.is_none()) {
                    tracing::warn!("no host has used {} yet; if one runs, give its --state", state.display());
                    alpine_files::create_private_dir(&state)?;
                }
                let until = wish(&state, |wishes| wishes.pause(length))?.paused_until().unwrap_or_default();
                format!("Paused until {}. Nothing is reported of that time, then or later.", date(until))
            }
            Self::Resume(place) => {
                wish(&place.settings()?.state_dir()?, |wishes| {
                    wishes.resume();
                    Ok(())
                })?;
                "This terminal is not paused.".into()
            }
            Self::Budget { epsilon, restore: _, place } => {
                let state = used(place)?;
                let current = Overview::read(&state)?.budget();
                let wishes = wish(&state, |wishes| match epsilon {
                    Some(epsilon) => wishes.lower_budget(current, epsilon),
                    None => {
                        wishes.budget = None;
                        Ok(())
                    }
                })?;
                format!(
                    "The budget is {}.",
                    wishes.budget.map_or("that of the settings".into(), |budget| format!("ε {budget}"))
                )
            }
            Self::Leave { erase, offline, place } => {
                leave(&place.settings()?.state_dir()?, Leaving { erase }, offline)?.to_string()
            }
        };
        Ok(writeln!(io::stdout(), "{summary}")?)
    }
}

fn used(place: Place) -> Result<PathBuf> {
    let state = place.settings()?.state_dir()?;
    ensure!(state.is_dir(), "no host has used {} yet", state.display());
    Ok(state)
}

fn print_sent(state: &Path, is_json: bool) -> Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    sent::each(state, |sent| {
        Ok(writeln!(out, "{}", if is_json { serde_json::to_string(&sent)? } else { in_words(&sent) })?)
    })?;
    Ok(out.flush()?)
}

fn in_words(sent: &Sent) -> String {
    let fields = sent.in_words().into_iter().map(|(field, left, truth)| {
        format!("{field}: {left}{}", truth.map(|truth| format!(" (truly {truth})")).unwrap_or_default())
    });
    let slot = sent
        .slot
        .map(|slot| format!(" for {}", humantime::format_duration(Duration::from_secs(slot.into()))));
    let fields = printable(&fields.collect::<Vec<_>>().join("; "), 4096);
    format!("{}{}  ε {:.2}  {fields}", date(sent.time.into()), slot.unwrap_or_default(), sent.epsilon)
}

/// Notes a wish, and returns once a running host keeps to it.
fn wish(state: &Path, change: impl FnOnce(&mut Wishes) -> Result<()>) -> Result<Wishes> {
    let wishes = Wishes::change(state, change)?;
    let is_heeded =
        || !Ledger::is_held(state) || Overview::read(state).is_ok_and(|overview| overview.is_heeded());
    ensure!(
        wait_for(TO_TAKE_NOTE, is_heeded),
        "it is noted, but the host that runs does not keep to it yet; restart that host"
    );
    Ok(wishes)
}

/// A running host has the fleet's connection, so it does the leaving.
fn leave(state: &Path, how: Leaving, is_offline: bool) -> Result<Parting> {
    if is_offline {
        ensure!(Membership::read(state)?.is_some(), "this terminal is in no fleet");
        let _lock = Ledger::lock(state)?;
        return leaving::part(state, false, None);
    }
    leaving::ask(state, how)?;
    let has_left = || Wishes::read(state).is_ok_and(|wishes| wishes.leaving.is_none());
    if !wait_for(TO_LEAVE, || has_left() || !Ledger::is_held(state)) {
        bail!(
            "the edge has not confirmed yet, and the host's log says why. This terminal is leaving: {STANDS}"
        );
    }
    if has_left() {
        return Parting::read(state)?.context("the terminal has joined again meanwhile");
    }
    let _lock = Ledger::lock(state)?;
    leaving::leave(state, how)
        .with_context(|| format!("the edge has not confirmed. This terminal is leaving: {STANDS}"))
}

fn wait_for(patience: Duration, is_done: impl Fn() -> bool) -> bool {
    let began = Instant::now();
    while !is_done() {
        if began.elapsed() > patience {
            return false;
        }
        thread::sleep(Duration::from_millis(50));
    }
    true
}
