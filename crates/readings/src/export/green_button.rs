//! Green Button's XML, by NAESB's Energy Services Provider Interface.
//!
//! It is an Atom feed. A `ReadingType` gives the unit, a `MeterReading` links to one, and the `IntervalBlock`s below
//! that one's address hold the values.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    vec,
};

use anyhow::{Context, Result, ensure};
use quick_xml::{Reader, events::Event};

use super::MAX_DOCUMENT_BYTES;
use crate::{
    Record,
    record::{MAX_DEPTH, Records},
    tape::Tape,
};

const UNITS: [(i64, &str); 9] = [
    (38, "W"),
    (42, "m3"),
    (61, "VA"),
    (71, "VAh"),
    (72, "Wh"),
    (73, "varh"),
    (119, "ft3"),
    (128, "gal"),
    (169, "therm"),
];
const DIRECTIONS: [(i64, &str); 3] = [(1, "forward"), (4, "net"), (19, "reverse")];

pub(super) struct Readings {
    blocks: Vec<Block>,
    intervals: vec::IntoIter<Interval>,
    number: u64,
}

/// What the values of one entry are of.
struct Block {
    unit: String,
    power_of_ten: i64,
    direction: &'static str,
    /// Which `MeterReading` it belongs to, from 1.
    register: usize,
}

/// An entry of the feed.
#[derive(Default)]
struct Entry {
    /// Its own address, or its collection's.
    addresses: Vec<String>,
    related: Vec<String>,
    is_meter_reading: bool,
    /// If it is a `ReadingType`, its numbers by their names.
    reading_type: Option<BTreeMap<String, i64>>,
}

/// An `IntervalReading`. A number that is missing or unreadable is `None`.
#[derive(Default)]
struct Interval {
    entry: usize,
    start: Option<i64>,
    duration: Option<i64>,
    value: Option<f64>,
}

pub(super) fn is_xml(line: &[u8]) -> bool {
    let start = String::from_utf8_lossy(&line[..line.len().min(64)]);
    let tag = start
        .trim_start_matches(['\u{feff}', ' '])
        .strip_prefix('<')
        .and_then(|rest| rest.split([' ', '>']).next());
    tag.is_some_and(|tag| matches!(tag.rsplit(':').next(), Some("?xml" | "feed" | "entry")))
}

impl Readings {
    pub(super) fn read(tape: &Tape) -> Result<Self> {
        ensure!(tape.rewind_for_good(), "it has too much before its XML");
        let mut bytes = Vec::new();
        tape.clone().take(2 * MAX_DOCUMENT_BYTES as u64 + 3).read_to_end(&mut bytes)?;
        let (entries, intervals) = parse(&alpine_files::decode_text(bytes, MAX_DOCUMENT_BYTES)?)?;
        ensure!(!intervals.is_empty(), "it is XML, but has none of Green Button's `IntervalReading`s");
        let mut blocks = Vec::new();
        let mut last = None;
        let renumber = |mut interval: Interval| {
            if last.replace(interval.entry) != Some(interval.entry) {
                blocks.push(Block::of(interval.entry, &entries)?);
            }
            interval.entry = blocks.len() - 1;
            Ok(interval)
        };
        let intervals: Vec<Interval> = intervals.into_iter().map(renumber).collect::<Result<_>>()?;
        Ok(Self { blocks, intervals: intervals.into_iter(), number: 0 })
    }
}

fn parse(text: &str) -> Result<(Vec<Entry>, Vec<Interval>)> {
    const MAX_ENTRIES: usize = 20_000;
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut entries, mut intervals) = (vec![Entry::default()], Vec::<Interval>::new());
    let mut open: Vec<String> = Vec::new();
    loop {
        let event = reader
            .read_event()
            .with_context(|| format!("its XML is broken at byte {}", reader.error_position()))?;
        let last = entries.len() - 1;
        let entry = &mut entries[last];
        match event {
            Event::Start(tag) => {
                let name = tag.local_name().into_inner();
                let attribute = |name| Some(tag.try_get_attribute(name).ok()??.value.into_owned());
                match (name, attribute("rel").as_deref()) {
                    ("entry", _) => entries.push(Entry::default()),
                    ("link", Some("self" | "up")) => entry.addresses.extend(attribute("href")),
                    ("link", Some("related")) => entry.related.extend(attribute("href")),
                    ("MeterReading", _) => entry.is_meter_reading = true,
                    ("ReadingType", _) => entry.reading_type = Some(BTreeMap::new()),
                    ("IntervalReading", _) => intervals.push(Interval { entry: last, ..Interval::default() }),
                    _ => {}
                }
                open.push(name.into());
                ensure!(open.len() <= MAX_DEPTH, "it is nested deeper than {MAX_DEPTH} levels");
                ensure!(entries.len() <= MAX_ENTRIES, "it has more than {MAX_ENTRIES} entries");
            }
            Event::End(_) => drop(open.pop()),
            Event::Text(text) => {
                let path: Vec<&str> = open.iter().rev().take(3).map(String::as_str).collect();
                let text = text.trim();
                match (&path[..], intervals.last_mut(), &mut entry.reading_type) {
                    (["value", "IntervalReading", ..], Some(interval), _) => {
                        interval.value = text.parse().ok().filter(|value: &f64| value.is_finite());
                    }
                    (["start", "timePeriod", "IntervalReading"], Some(interval), _) => {
                        interval.start = text.parse().ok()
                    }
                    (["duration", "timePeriod", "IntervalReading"], Some(interval), _) => {
                        interval.duration = text.parse().ok()
                    }
                    ([name, "ReadingType", ..], _, Some(numbers)) => {
                        numbers.extend(text.parse().ok().map(|number| (name.to_string(), number)));
                    }
                    _ => {}
                }
            }
            Event::Eof => {
                ensure!(open.is_empty(), "its XML is cut short");
                return Ok((entries, intervals));
            }
            _ => {}
        }
    }
}

impl Block {
    /// Follows the links of the entry with this index. Where they lead nowhere, the feed must have one `ReadingType`.
    fn of(index: usize, entries: &[Entry]) -> Result<Self> {
        let is_under = |address: &String, parent: &String| {
            address.strip_prefix(parent.as_str()).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let holds_it = |reading: &Entry| {
            let own = reading.addresses.iter().max_by_key(|address| address.len());
            let mut parents = own.into_iter().chain(&reading.related);
            parents.any(|parent| entries[index].addresses.iter().any(|address| is_under(address, parent)))
        };
        let reading =
            entries.iter().filter(|entry| entry.is_meter_reading).zip(1..).find(|(entry, _)| holds_it(entry));
        let types = || entries.iter().filter_map(|entry| Some((entry, entry.reading_type.as_ref()?)));
        let is_linked = |entry: &Entry| {
            reading.is_some_and(|(reading, _)| {
                entry.addresses.iter().any(|address| reading.related.contains(address))
            })
        };
        let linked = types().find(|(entry, _)| is_linked(entry));
        let (_, numbers) = linked
            .or_else(|| types().next().filter(|(_, first)| types().all(|(_, other)| other == *first)))
            .context("no link says which `ReadingType` gives the unit of its values")?;
        let word = |words: &[(i64, &'static str)], name: &str| {
            words.iter().find(|(code, _)| numbers.get(name) == Some(code)).map(|&(_, word)| word)
        };
        let code = || format!("uom{}", numbers.get("uom").unwrap_or(&0));
        Ok(Self {
            unit: word(&UNITS, "uom").map_or_else(code, Into::into),
            power_of_ten: numbers.get("powerOfTenMultiplier").map_or(0, |&power| power.clamp(-30, 30)),
            direction: word(&DIRECTIONS, "flowDirection").unwrap_or("forward"),
            register: reading.map_or(1, |(_, number)| number),
        })
    }

    /// A value goes by its unit, and by `value`. One in Wh goes by `kWh` too.
    fn record(&self, interval: &Interval) -> Result<Record, String> {
        let start = interval.start.ok_or("it has no start")?;
        let value = interval.value.ok_or("it has no value")?;
        let mut record = Record::keyed();
        let end = interval.duration.map(|duration| format!(" to {}", start.saturating_add(duration)));
        record.push_time("time", &format!("{start}{}", end.unwrap_or_default()));
        let in_thousands = (self.unit == "Wh").then_some(("kWh", "kWh", -3));
        for (name, unit, power) in
            [("value", self.unit.as_str(), 0), (&self.unit, &self.unit, 0)].into_iter().chain(in_thousands)
        {
            // As text, a power of ten rounds only once.
            let scaled =
                format!("{value}e{}", self.power_of_ten + power).parse().map_err(|_| "it has no value")?;
            record.push_measure(name, scaled, unit);
        }
        record.push_text("direction", self.direction);
        record.push_text("unit", &self.unit);
        record.push_text("register", &self.register.to_string());
        Ok(record)
    }
}

impl Records for Readings {
    fn next(&mut self) -> io::Result<Option<Result<Record, String>>> {
        self.number += 1;
        Ok(self.intervals.next().map(|interval| self.blocks[interval.entry].record(&interval)))
    }

    fn position(&self) -> (&'static str, u64) {
        ("reading", self.number)
    }

    fn form(&self) -> &'static str {
        "Green Button XML"
    }
}
