//! The store, when it also took reports in and was open to all.
#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    fmt::Display,
    path::Path,
    sync::Arc,
};

use alpine_protocol::{Digest, Epsilon, Length, Name, Share, Status, Timing, internal};
use anyhow::{Context, Result};

use super::{
    acting::{act, act_at},
    rows::{
        Arrival, Delivery, Dossier, Entry, Event, Heard, Hearing, Member, StoredReport, Tally, Terminal,
        terminal_id,
    },
};
use crate::internal::{
    fleet::{self, Fate, Statement, intake},
    lineage::{self, Identity, Rules},
    records::{self, Delegation, Draw, EventFilter, TerminalId},
    store::{self, Document, Leadership, Location},
};

pub struct Store(pub(super) Arc<store::Store>);

pub struct Session<'a>(&'a mut store::Session);

impl Store {
    pub fn open(location: Location) -> Result<Self> {
        Ok(Self(store::Store::open(location)?.into()))
    }

    pub fn view<T>(&self, work: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
        self.0.read(|session| work(&mut Session(session)))
    }

    pub fn change<T>(&self, work: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
        self.0.change(|session| work(&mut Session(session)))
    }

    pub fn note<T>(&self, work: impl FnOnce(&mut Session<'_>) -> Result<T>) -> Result<T> {
        self.0.note(|session| work(&mut Session(session)))
    }

    pub fn is_shared(&self) -> bool {
        self.0.is_shared()
    }

    pub fn back_up(&self, dir: &Path) -> Result<()> {
        self.0.back_up(dir)
    }

    pub fn hear(&self, hearings: &[Hearing], rules: Rules) -> Result<Vec<Heard>> {
        let statement = |Hearing { name, member, received }: &Hearing| {
            let member = records::Member { id: terminal_id(member.id), group: member.group.clone() };
            Statement { name: name.clone(), member, received: received.into() }
        };
        let statements: Vec<_> = hearings.iter().map(statement).collect();
        let outcomes = act_at(rules.now, |act| intake::hear(&self.0, act, &statements, rules.requires_keys))?;
        let heard = |lineage::Heard { rejection, awaits_answer, position, lost, .. }| Heard {
            rejection,
            awaits_answer,
            position,
            lost,
        };
        Ok(outcomes.into_iter().map(heard).collect())
    }

    pub fn record_statuses<'a>(
        &self,
        statuses: impl Iterator<Item = (i64, &'a Status)>,
        now: u64,
    ) -> Result<()> {
        let statuses: Vec<(_, internal::Status)> =
            statuses.map(|(id, status)| (terminal_id(id), status.into())).collect();
        let rows = statuses
            .iter()
            .map(|(id, status)| (*id, (status, status.failure.as_ref().map(|failure| failure.release))));
        self.0.note(|session| session.put_statuses(rows.collect(), now))
    }

    /// Durably stores the reports that are new, and have no seal. Returns how many those were.
    pub fn ingest(&self, arrivals: &[Arrival], now: u64) -> Result<usize> {
        let whole = |Arrival { terminal, report }: &Arrival| Delivery {
            arrival: Arrival { terminal: *terminal, report: report.clone() },
            timing: Timing::default(),
            seal: None,
        };
        let deliveries: Vec<_> = arrivals.iter().map(whole).collect();
        let fates = self.take_in(&deliveries, Rules { now, requires_keys: false })?;
        Ok(fates.iter().filter(|fate| matches!(fate, Fate::Stored { is_new: true, .. })).count())
    }

    pub fn take_in(&self, deliveries: &[Delivery], rules: Rules) -> Result<Vec<Fate>> {
        let arrival = |Delivery { arrival, timing, seal }: &Delivery| {
            let report = (arrival.report.clone(), *timing).into();
            fleet::Arrival { terminal: terminal_id(arrival.terminal), report, seal: *seal }
        };
        let arrivals: Vec<_> = deliveries.iter().map(arrival).collect();
        act_at(rules.now, |act| intake::store_reports(&self.0, act, &arrivals, rules.requires_keys))
    }

    pub fn reports(&self, after: i64, limit: u32) -> Result<Vec<StoredReport>> {
        Ok(self.timed_reports(after, limit)?.into_iter().map(|(stored, _)| stored).collect())
    }

    pub fn timed_reports(&self, after: i64, limit: u32) -> Result<Vec<(StoredReport, Timing)>> {
        let timed = |(terminal, records::StoredReport { id, received, report, .. })| {
            let (report, timing) = report.into();
            (StoredReport { id: id as i64, terminal, received, report }, timing)
        };
        Ok(self.0.read(|session| session.reports(after, limit))?.into_iter().map(timed).collect())
    }

    pub fn expire(&self, cutoff: u64, go_on: impl FnMut() -> bool) -> Result<usize> {
        self.0.count().and_then(|()| self.0.expire(cutoff..i64::MAX as u64, go_on))
    }

    pub fn count(&self) -> Result<()> {
        self.0.count()
    }

    pub fn last_counted(&self) -> Result<u64> {
        self.0.last_counted()
    }

    pub fn hours_touched(&self, after: Option<u64>, last: u64) -> Result<BTreeSet<(u32, u64)>> {
        self.0.hours_touched(after, last)
    }

    pub fn visit_counts(
        &self,
        task: u32,
        times: (u64, u64),
        resolution: Length,
        mut visit: impl FnMut(u64, super::rows::Outcome, u64) -> Result<()>,
    ) -> Result<()> {
        self.0.visit_counts(task, times, resolution, |time, outcome, reports| {
            let records::Outcome { terminal, field, mechanism, share, slot, draw, .. } = outcome;
            let (Draw::Plain(output) | Draw::OrNoValue(Some(output))) = draw else { return Ok(()) };
            visit(time, super::rows::Outcome { terminal, field, mechanism, share, slot, output }, reports)
        })
    }

    pub fn counted_until(&self, task: u32, now: u64) -> Result<Option<u64>> {
        self.0.counted_until(task, now)
    }

    pub fn spending(&self, terminal: u32, tasks: &[u32], from: u64) -> Result<BTreeMap<u64, f64>> {
        self.0.spending(TerminalId(terminal), tasks, from)
    }

    pub fn usage(&self, task: u32) -> Result<BTreeMap<Epsilon, u64>> {
        self.0.usage(task)
    }

    /// A field's counts over all terminals, for the times that [`Self::visit_counts`] visits.
    pub fn tallies(&self, task: u32, field: u32, times: (u64, u64)) -> Result<Vec<Tally>> {
        let mut sums = BTreeMap::<_, u64>::new();
        self.visit_counts(task, times, Length::DAY, |_, outcome, reports| {
            if u32::from(outcome.field) == field {
                *sums.entry((outcome.mechanism, outcome.share, outcome.output)).or_default() += reports;
            }
            Ok(())
        })?;
        let tally = |((mechanism, share, output), reports)| {
            let share = Share::from_millionths(share).context("a stored share is out of range")?;
            Ok(Tally { mechanism, share, output, reports })
        };
        sums.into_iter().map(tally).collect()
    }
}

impl Session<'_> {
    pub fn generation(&mut self) -> Result<i64> {
        Ok(self.0.generation()?.try_into()?)
    }

    pub fn skip_generations(&mut self, generation: i64) -> Result<()> {
        self.0.skip_generations(generation.try_into().unwrap_or(0))
    }

    pub fn get<D: Document>(&mut self, id: impl Display) -> Result<Option<D>> {
        self.0.get(id)
    }

    pub fn list<D: Document>(&mut self, after: Option<&str>, limit: u32) -> Result<Vec<D>> {
        self.0.list(after, limit)
    }

    pub fn list_back<D: Document>(&mut self, before: Option<&str>, limit: u32) -> Result<Vec<D>> {
        self.0.list_back(before, limit)
    }

    pub fn put<D: Document>(&mut self, id: impl Display, document: &D) -> Result<()> {
        self.0.put(id, document)
    }

    pub fn remove<D: Document>(&mut self, id: impl Display) -> Result<bool> {
        self.0.remove::<D>(id)
    }

    pub fn put_blob(&mut self, bytes: &[u8]) -> Result<Digest> {
        self.0.put_blob(bytes)
    }

    pub fn remove_blob(&mut self, digest: Digest) -> Result<()> {
        self.0.remove_blob(digest)
    }

    pub fn blob(&mut self, digest: Digest) -> Result<Vec<u8>> {
        self.0.blob(digest)
    }

    pub fn log(&mut self, group: Option<&Name>, kind: &str, message: impl Display) -> Result<()> {
        act(|act| self.0.add_event(act, group, kind, message.to_string()))
    }

    pub fn events(&mut self, before: i64, limit: u32) -> Result<Vec<Event>> {
        Ok(self
            .entries(&EventFilter::default(), before, limit)?
            .into_iter()
            .map(|entry| entry.event)
            .collect())
    }

    pub fn entries(&mut self, filter: &EventFilter, before: i64, limit: u32) -> Result<Vec<Entry>> {
        self.0.events(filter, before, limit).map(convert)
    }

    pub fn entries_since(&mut self, kind: &str, since: u64, limit: u32) -> Result<Vec<Entry>> {
        self.0.events_since(kind, since, limit).map(convert)
    }

    pub fn last_times(&mut self, kind: &str) -> Result<BTreeMap<String, u64>> {
        self.0.last_times(kind)
    }

    pub fn enrol(&mut self, name: &Name, group: &Name, label: &str) -> Result<u64> {
        self.0.enrol(name, group, label)
    }

    pub fn retire(&mut self, name: &Name) -> Result<bool> {
        self.0.retire(name)
    }

    pub fn roster(&mut self) -> Result<Vec<(Name, Member)>> {
        Ok(self.0.roster()?.into_iter().map(|(name, member)| (name, member.into())).collect())
    }

    pub fn terminal(&mut self, name: &Name) -> Result<Option<Terminal>> {
        Ok(self.dossier(name)?.map(|dossier| dossier.terminal))
    }

    pub fn dossier(&mut self, name: &Name) -> Result<Option<Dossier>> {
        Ok(self.0.terminal(name)?.map(Into::into))
    }

    pub fn any_dossier(&mut self, name: &Name) -> Result<Option<Dossier>> {
        Ok(self.0.terminal_ever(name)?.map(Into::into))
    }

    pub fn terminals(
        &mut self,
        group: Option<&Name>,
        text: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<Terminal>> {
        Ok(self.dossiers(group, text, after, limit)?.into_iter().map(|dossier| dossier.terminal).collect())
    }

    pub fn dossiers(
        &mut self,
        group: Option<&Name>,
        text: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<Dossier>> {
        self.0.terminals(group, text, after, limit).map(convert)
    }

    pub fn names(&mut self, group: Option<&Name>, text: &str) -> Result<HashSet<Name>> {
        self.0.names(group, text)
    }

    pub fn all_terminals(&mut self, group: Option<&Name>) -> Result<Vec<Terminal>> {
        self.each_dossier(group, |dossier| dossier.terminal)
    }

    pub fn each_dossier<T>(
        &mut self,
        group: Option<&Name>,
        mut keep: impl FnMut(Dossier) -> T,
    ) -> Result<Vec<T>> {
        self.0.each_terminal(group, |terminal| keep(terminal.into()))
    }

    pub fn each_dossier_ever<T>(&mut self, mut keep: impl FnMut(Dossier) -> T) -> Result<Vec<T>> {
        let mut kept = Vec::new();
        self.0.visit_terminals_ever(|_, page| {
            kept.extend(page.into_iter().map(|terminal| keep(terminal.into())));
            Ok(())
        })?;
        Ok(kept)
    }

    pub fn failures(&mut self, group: &Name, release: u32) -> Result<usize> {
        self.0.failures(group, release)
    }

    pub fn lock_identities(&mut self) -> Result<()> {
        self.0.lock_identities()
    }

    pub fn put_identities<'a>(
        &mut self,
        identities: impl IntoIterator<Item = (i64, &'a Identity)>,
    ) -> Result<()> {
        self.0.put_identities(identities.into_iter().map(|(id, identity)| (terminal_id(id), identity)))
    }
}

impl Delegation {
    #[doc(hidden)]
    pub fn current(session: &mut Session<'_>) -> Result<Self> {
        session.0.last()?.context("the store has no root key")
    }
}

impl Leadership {
    #[doc(hidden)]
    pub fn check(&mut self, store: &Store) -> Result<bool> {
        self.bid(&store.0)
    }
}

fn convert<T, U: From<T>>(all: Vec<T>) -> Vec<U> {
    all.into_iter().map(Into::into).collect()
}
