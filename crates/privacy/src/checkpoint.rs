//! The picks, the open slots and the drafts of secure reports, kept across a restart. The file holds raw readings, so only its owner can
//! read it.

use std::{collections::BTreeMap, path::Path};

use alpine_protocol::Field;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::{
    Ledger, Timeline,
    pacer::{Pacer, Picks},
    secure::{Drafts, Sharder},
    summary::{Kind, Meaning, Open, Summaries, Tally},
};

const FILE: &str = "slot.json";
const FORMAT: u32 = 2;

#[derive(Serialize)]
struct Written<'a> {
    offer: &'a [Field],
    timeline: Timeline,
    meaning: &'a Meaning,
    picks: &'a BTreeMap<u32, Picks>,
    open: &'a [Open],
    drafts: &'a Drafts,
}

#[derive(Deserialize)]
struct Read {
    offer: Vec<Field>,
    timeline: Timeline,
    meaning: Option<Meaning>,
    #[serde(default)]
    picks: BTreeMap<u32, Picks>,
    #[serde(default)]
    open: Vec<Open>,
    #[serde(default)]
    drafts: Drafts,
    /// All that format 1 has besides the offer and the timeline.
    window: Option<FormatOne>,
}

/// Its times are seconds.
#[derive(Deserialize)]
struct FormatOne {
    #[serde(flatten)]
    picks: Picks,
    latest: i64,
    ended_until: i64,
    tallies: Vec<Tally>,
}

/// Writes what is in progress into the state folder.
pub fn save(state: &Path, pacer: &Pacer, summaries: &Summaries, sharder: &Sharder) -> Result<()> {
    let Summaries { offer, timeline, meaning, open, .. } = summaries;
    let written =
        Written { offer, timeline: *timeline, meaning, picks: &pacer.picks, open, drafts: &sharder.drafts };
    alpine_files::write_secret_record(FORMAT, &state.join(FILE), &written)
}

/// Takes up what [`save`] wrote. A failure costs the readings of the open slots, and nothing else.
pub fn resume(
    state: &Path,
    pacer: &mut Pacer,
    summaries: &mut Summaries,
    sharder: &mut Sharder,
    ledger: &Ledger,
) -> Result<()> {
    let Some(read): Option<Read> = alpine_files::read_record_up_to(FORMAT, &state.join(FILE))? else {
        return Ok(());
    };
    let are_levels = summaries.meaning.kinds.iter().all(|&kind| kind == Kind::Level);
    let means_the_same = read.meaning.map_or(are_levels, |meaning| meaning == summaries.meaning);
    let fits = means_the_same && read.offer == summaries.offer && read.timeline == summaries.timeline;
    match read.window {
        Some(FormatOne { picks, latest, ended_until, tallies }) => {
            summaries.begin(&[picks.pacing], latest.max(ended_until));
            summaries.adopt_tallies(tallies, latest * 1000);
            pacer.picks = [(0, picks)].into();
        }
        None => {
            pacer.picks = read.picks;
            summaries.open = read.open;
        }
    }
    if fits {
        sharder.drafts = read.drafts;
    }
    let had_readings = summaries.holds_readings();
    // After a crash, the ledger may know of a report that the checkpoint does not.
    let is_behind =
        pacer.picked(summaries.slot()).any(|(portion, picked)| ledger.left_of(portion, picked) == Some(0));
    if !fits || is_behind {
        pacer.picks.clear();
        summaries.open.clear();
        ensure!(fits || !had_readings, "its readings are of other fields, kinds or times");
    }
    summaries.replayed_until = summaries.latest().filter(|_| summaries.timeline == Timeline::Recorded);
    Ok(())
}
