//! Tagging terminals.

mod table;

use std::{collections::BTreeMap, sync::Arc};

use alpine_analysis::estimate::internal::parse_time;
use alpine_readings::Zone;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::table::NewTags;
use super::replica::Replica;
use crate::internal::{
    records::{Act, DatedTag, Tags, TerminalId},
    refusal::{OrInvalid, OrMissing, require},
};

/// The start of 1980.
const EARLIEST: u64 = 315_532_800;

/// The tag that every report has without being given it: the group of its task.
pub(super) const GROUP: &str = "group";
const MAX_BYTES: usize = 64;
/// The most keys in a fleet, and the most dated values of one terminal's tag.
const MAX_KEYS: usize = 64;
const MAX_DATES: usize = 100;

pub struct Tagger(pub(super) Arc<Replica>);

/// Tags to give terminals. It is carried out whole, or not at all.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Tagging {
    pub terminals: Vec<NewTags>,
    /// The zone of the dates; UTC by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
}

impl Tagging {
    /// The most bytes of a table.
    pub const MAX_BYTES: usize = 16 << 20;

    /// From CSV with the column `terminal`, perhaps `from`, and one for each tag.
    pub fn of_table(bytes: &[u8], time_zone: Option<String>) -> Result<Self> {
        let terminals =
            alpine_files::decode_text(bytes.into(), Self::MAX_BYTES).and_then(|text| table::read(&text));
        Ok(Self { terminals: terminals.or_invalid()?, time_zone })
    }
}

impl Tagger {
    /// Returns how many terminals were named.
    pub fn tag(&self, act: &Act, tagging: &Tagging) -> Result<usize> {
        let zone: Zone = tagging.time_zone.as_deref().unwrap_or("UTC").parse().or_invalid()?;
        let mut dated = Vec::new();
        for new in &tagging.terminals {
            new.tags.iter().try_for_each(|(key, value)| check(key, value))?;
            let from =
                new.from.as_ref().map_or(Ok(0), |time| parse_time(time, &zone, act.now)).or_invalid()?;
            // A spreadsheet's number of a day, or a date with no dashes, would pass for seconds.
            require!(
                from == 0 || from >= EARLIEST,
                "{:?} would be a time before 1980; write a date as 2018-12-14",
                new.from.as_deref().unwrap_or_default()
            );
            dated.push((from, new));
        }
        // A value replaces those of later times, so the earliest goes first.
        dated.sort_by_key(|&(from, _)| from);
        self.0.change(act, |change| {
            let mut changed = BTreeMap::<TerminalId, Tags>::new();
            for &(from, NewTags { name, tags, .. }) in &dated {
                let terminal = change.terminal_ever(name)?.or_missing(format_args!("terminal `{name}`"))?.id;
                let mut all = changed.remove(&terminal).map_or_else(|| change.tags(terminal), Ok)?;
                for (key, value) in tags {
                    let history = all.entry(key.clone()).or_default();
                    history.set(DatedTag { from, value: value.clone() });
                    require!(
                        history.0.len() <= MAX_DATES,
                        "the tag `{key}` of `{name}` can change at most {MAX_DATES} times"
                    );
                    change.put_tag(terminal, key, history)?;
                }
                changed.insert(terminal, all);
            }
            require!(change.tag_keys()?.len() <= MAX_KEYS, "a fleet has at most {MAX_KEYS} kinds of tag");
            let whom = match &tagging.terminals[..] {
                [only] => format!("`{}`", only.name),
                _ => format!("{} terminals", changed.len()),
            };
            change.log(None, "tagged", format_args!("the tags of {whom} are set")).map(|()| changed.len())
        })
    }

    pub fn of(&self, terminal: TerminalId) -> Result<Tags> {
        self.0.read(|session| session.tags(terminal))
    }

    /// For each key, how many terminals have each value at `now`.
    pub fn census(&self, now: u64) -> Result<BTreeMap<String, BTreeMap<String, u64>>> {
        let mut all = BTreeMap::<String, BTreeMap<String, u64>>::new();
        for key in self.0.read(|session| session.tag_keys())? {
            let histories = self.0.read(|session| session.tagged(&key))?;
            let counts = all.entry(key).or_default();
            for value in histories.values().map(|history| history.at(now)).filter(|value| !value.is_empty()) {
                *counts.entry(value.into()).or_default() += 1;
            }
        }
        Ok(all)
    }
}

pub(super) fn check(key: &str, value: &str) -> Result<()> {
    let is_plain = |text: &str| {
        text.len() <= MAX_BYTES && text.trim() == text && !text.contains(|c: char| c.is_control() || c == ',')
    };
    require!(
        is_plain(key) && is_plain(value) && !key.is_empty() && !key.contains('='),
        "{:?} is no tag: its key and its value are one line of up to {MAX_BYTES} bytes each, with no comma and no space at either end",
        alpine_diagnostics::printable(&format!("{key}={value}"), 2 * MAX_BYTES)
    );
    require!(
        key != GROUP,
        "every report has the tag `{GROUP}` already; `terminal move` changes a terminal's group"
    );
    Ok(())
}
