//! Sorts counts by a selection: which are wanted, and on which side of a comparison they are.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use alpine_analysis::estimate::internal::{Study, Times, resolution_for};
use alpine_diagnostics::{printable, spelling};
use alpine_protocol::{Length, Name, Span, internal::Task};
use anyhow::Result;

use super::Selection;
use crate::internal::{
    fleet::tags::GROUP,
    records::{Outcome, TagHistory},
    refusal::{Refusal, require},
    store::Session,
};

/// The most values of a tag that are named in an error, or that a breakdown has.
const MAX_VALUES: usize = 64;

/// What [`Times::hold`] says of a slot: for the times that are wanted, and for those that are compared, if any are.
type Held = (Option<bool>, Option<Option<bool>>);

pub(super) struct Sieve {
    conditions: Vec<Cohort>,
    cohort: Option<Cohort>,
    times: Times,
    compared_times: Option<Times>,
    pub study: Study,
    /// The longest count that is never wanted only in part.
    pub resolution: Length,
    /// What became of each stretch of time that was met.
    known: HashMap<(i64, i64), Held>,
}

pub(super) enum Verdict {
    Unwanted,
    /// Its slot is only partly of the times that are wanted, or compared.
    Straddling,
    /// It is wanted, and on this side if there is a comparison.
    Wanted(Option<usize>),
}

/// The terminals whose tag has one of some values.
struct Cohort {
    /// By the terminals' keys; `None` for the tag that is a task's group.
    histories: Option<Vec<TagHistory>>,
    values: BTreeSet<String>,
}

impl Sieve {
    /// `tasks` are those whose reports it will see, the first being the one that is asked about.
    pub(super) fn new(
        session: &mut Session,
        selection: &Selection,
        tasks: &[Task],
        now: u64,
    ) -> Result<Self> {
        let mut by_key = BTreeMap::<&str, BTreeSet<String>>::new();
        for condition in &selection.conditions {
            let (key, value) = pair(condition)?;
            by_key.entry(key).or_default().insert(value.into());
        }
        let mut find = |key: &str, values| Cohort::find(session, tasks, key, values);
        let conditions: Vec<_> =
            by_key.into_iter().map(|(key, values)| find(key, values)).collect::<Result<_>>()?;
        let compared = selection.compare.as_deref().map(pair).transpose()?;
        let cohort = compared.map(|(key, value)| find(key, [value.into()].into())).transpose()?;
        let (times, compared_times) =
            (selection.times(&tasks[0])?, selection.compared_times(&tasks[0], now)?);
        let dates = conditions
            .iter()
            .chain(&cohort)
            .flat_map(|cohort| cohort.histories.iter().flatten())
            .flat_map(|history| &history.0);
        let of_times = [&times].into_iter().chain(&compared_times).map(|times| times.resolution(now as i64));
        let resolution = of_times.fold(resolution_for(dates.map(|tag| tag.from as i64)), Length::min);
        let study = selection.study();
        Ok(Self { conditions, cohort, times, compared_times, study, resolution, known: HashMap::new() })
    }

    /// `time` is the middle of the count's minute, hour or day, which lies in the outcome's slot if that is no shorter.
    pub(super) fn sort(&mut self, group: &Name, time: u64, outcome: Outcome) -> Verdict {
        if !self.has(group, outcome.terminal, time) {
            return Verdict::Unwanted;
        }
        let is_compared = self.cohort.as_ref().map(|cohort| cohort.has(group, outcome.terminal, time));
        if self.times.are_all() && self.compared_times.is_none() {
            return Verdict::Wanted(Study::side(is_compared, None));
        }
        let slot = self.slot_of(time as i64, outcome.slot);
        let of_slot = || (self.times.hold(slot), self.compared_times.as_ref().map(|times| times.hold(slot)));
        match *self.known.entry((slot.start, slot.end)).or_insert_with(of_slot) {
            (Some(false), _) => Verdict::Unwanted,
            (None, _) | (_, Some(None)) => Verdict::Straddling,
            (_, is_of_the_times) => Verdict::Wanted(Study::side(is_compared, is_of_the_times.flatten())),
        }
    }

    /// The time that a count is of. A slot whose middle is not where UTC would have it is that of an owner whose day
    /// has an offset.
    fn slot_of(&self, time: i64, seconds: u32) -> Span {
        let count = self.resolution.around(time);
        let Some(slot) = Length::from_seconds(seconds).filter(|&slot| slot > self.resolution) else {
            return count;
        };
        let (aligned, half) = (slot.around(time), i64::from(seconds / 2));
        if count.contains(aligned.start + half) {
            aligned
        } else {
            Span { start: count.start - half, end: count.start + half }
        }
    }

    /// Whether a terminal meets the conditions at `time`.
    pub(super) fn has(&self, group: &Name, terminal: u32, time: u64) -> bool {
        self.conditions.iter().all(|cohort| cohort.has(group, terminal, time))
    }

    pub(super) fn times(&self) -> &Times {
        &self.times
    }
}

impl Cohort {
    /// Refuses a tag or a value that nobody has, since a misspelt one would silently select nothing.
    fn find(session: &mut Session, tasks: &[Task], key: &str, values: BTreeSet<String>) -> Result<Self> {
        let tagged = (key != GROUP).then(|| tagged(session, key)).transpose()?;
        let known = values_of(tagged.as_ref(), tasks);
        if let Some(unknown) = values.iter().find(|value| !value.is_empty() && !known.contains(*value)) {
            let named: Vec<_> = known.iter().take(MAX_VALUES).map(String::as_str).collect();
            let unknown = printable(unknown, 64);
            return Err(Refusal::Invalid(format!(
                "no terminal has the tag {key}={unknown}; its values are: {}",
                named.join(", ")
            ))
            .into());
        }
        let by_key = |tagged: BTreeMap<u32, TagHistory>| {
            let mut histories =
                vec![TagHistory::default(); tagged.keys().last().map_or(0, |&last| last as usize + 1)];
            tagged.into_iter().for_each(|(terminal, history)| histories[terminal as usize] = history);
            histories
        };
        Ok(Self { histories: tagged.map(by_key), values })
    }

    fn has(&self, group: &Name, terminal: u32, time: u64) -> bool {
        self.values.contains(match &self.histories {
            None => group.as_str(),
            Some(histories) => histories.get(terminal as usize).map_or("", |history| history.at(time)),
        })
    }
}

/// For a breakdown by `key`: the condition for each of its values, and for the terminals that have none.
pub(super) fn cohorts(session: &mut Session, tasks: &[Task], key: &str) -> Result<Vec<String>> {
    let tagged = (key != GROUP).then(|| tagged(session, key)).transpose()?;
    let values = values_of(tagged.as_ref(), tasks);
    require!(
        values.len() <= MAX_VALUES,
        "the tag `{key}` has {} values, and a breakdown at most {MAX_VALUES}",
        values.len()
    );
    Ok(values.into_iter().chain([String::new()]).map(|value| format!("{key}={value}")).collect())
}

fn tagged(session: &mut Session, key: &str) -> Result<BTreeMap<u32, TagHistory>> {
    let keys = session.tag_keys()?;
    let hint = spelling::suggestion(key, keys.iter().map(String::as_str));
    require!(keys.iter().any(|known| known == key), "no terminal has a tag `{}`{hint}", printable(key, 64));
    session.tagged(key)
}

fn values_of(tagged: Option<&BTreeMap<u32, TagHistory>>, tasks: &[Task]) -> BTreeSet<String> {
    let values: BTreeSet<&str> = match tagged {
        Some(tagged) => {
            tagged.values().flat_map(|history| &history.0).map(|tag| tag.value.as_str()).collect()
        }
        None => tasks.iter().map(|task| task.group.as_str()).collect(),
    };
    values.into_iter().filter(|value| !value.is_empty()).map(Into::into).collect()
}

fn pair(text: &str) -> Result<(&str, &str), Refusal> {
    text.split_once('=')
        .ok_or_else(|| Refusal::Invalid(format!("{:?} is not KEY=VALUE", printable(text, 128))))
}
