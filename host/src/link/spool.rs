//! Privatised reports that the edge has not confirmed, kept as the exact bytes to send.
//!
//! The file is a header and then records: a kind, a length, a body and a CRC-32. It is appended to,
//! and rewritten when most of it is obsolete. A damaged record costs only itself. Format 2 adds reports
//! with a [`Mark`], and only a terminal with a key writes it. Format 3 adds records whose length takes two
//! bytes, and is written only once there is one.

use std::{
    collections::BTreeMap,
    fs,
    fs::File,
    io::{ErrorKind, Write},
    path::{Path, PathBuf},
};

use alpine_protocol::{Mark, internal::Report};
use anyhow::{Context, Result, bail};

const MAGIC: &[u8] = b"alpine-spool ";

const REPORT: u8 = b'R';
const MARKED_REPORT: u8 = b'M';
const LONG_REPORT: u8 = b'L';
const CONFIRMED: u8 = b'C';
const MIN_OBSOLETE: usize = 4096;

/// The reports, by sequence number.
pub struct Spool {
    path: PathBuf,
    file: File,
    waiting: Waiting,
    /// The mark of new reports.
    mark: Mark,
    obsolete: usize,
    unsynced: bool,
}

/// The reports that await a receipt.
#[derive(Default)]
struct Waiting {
    reports: BTreeMap<u64, Box<[u8]>>,
    /// Each mark, under the first sequence number that has it.
    marks: BTreeMap<u64, Mark>,
    /// Whether any report has needed a long record.
    has_long: bool,
}

impl Spool {
    /// Opens a spool, or starts one, keeping every record that is whole. New reports get `mark`.
    pub fn open(path: &Path, mark: Mark) -> Result<Self> {
        let bytes = match fs::read(path) {
            Err(e) if e.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.with_context(|| format!("cannot read the spool {}", path.display()))?,
        };
        let records = match bytes.strip_prefix(MAGIC) {
            Some([b'1'..=b'3', b'\n', records @ ..]) => records,
            Some([b'4'..=b'9', b'\n', ..]) => {
                bail!("the spool {} has a format that needs a newer release", path.display())
            }
            _ => &bytes,
        };
        let (waiting, damaged) = replay(records);
        if damaged > 0 {
            tracing::warn!(
                "{damaged} bytes of the spool {} are damaged; its {} whole reports are kept",
                path.display(),
                waiting.reports.len()
            );
        }
        let file = rewrite(path, &waiting, mark)?;
        Ok(Self { file, path: path.into(), waiting, mark, obsolete: 0, unsynced: false })
    }

    /// Adds a report. It survives the process at once, and a power cut after [`Self::sync`]. A slot's
    /// report cannot be drawn again, so it is forced to disk at once.
    pub fn push(&mut self, report: &Report) -> Result<()> {
        let bytes = report.encode();
        if is_long(&bytes) && !std::mem::replace(&mut self.waiting.has_long, true) {
            self.file = rewrite(&self.path, &self.waiting, self.mark)?;
        }
        self.append(&report_record(&bytes, self.mark))?;
        self.waiting.insert(report.seq, bytes.into(), self.mark);
        if report.slot.is_some() { self.sync() } else { Ok(()) }
    }

    /// Forgets the reports from `first` to `last`; with a `mark`, only those that have it.
    pub fn confirm(&mut self, first: u64, last: u64, mark: Option<Mark>) -> Result<()> {
        let Some(mark) = mark else { return self.forget(first, last) };
        let named: Vec<u64> = self.reports().range(first..=last).map(|(&seq, _)| seq).collect();
        let mut own = Vec::new();
        for run in named.chunk_by(|&a, &b| self.mark_of(a) == self.mark_of(b)) {
            own.extend((self.mark_of(run[0]) == mark).then(|| (run[0], run[run.len() - 1])));
        }
        own.into_iter().try_for_each(|(first, last)| self.forget(first, last))
    }

    fn forget(&mut self, first: u64, last: u64) -> Result<()> {
        let removed = self.waiting.remove(first, last);
        if removed == 0 {
            return Ok(());
        }
        self.obsolete += removed + 1;
        if self.obsolete < MIN_OBSOLETE.max(self.reports().len()) {
            return self.append(&record(CONFIRMED, &[first.to_le_bytes(), last.to_le_bytes()].concat()));
        }
        self.file = rewrite(&self.path, &self.waiting, self.mark)?;
        self.obsolete = 0;
        Ok(())
    }

    pub fn reports(&self) -> &BTreeMap<u64, Box<[u8]>> {
        &self.waiting.reports
    }

    /// The mark of a report that awaits a receipt.
    pub fn mark_of(&self, seq: u64) -> Mark {
        self.waiting.mark_of(seq)
    }

    pub fn sync(&mut self) -> Result<()> {
        if !self.reports().is_empty() && std::mem::take(&mut self.unsynced) {
            self.file
                .sync_data()
                .with_context(|| format!("cannot write the spool {}", self.path.display()))?;
        }
        Ok(())
    }

    fn append(&mut self, record: &[u8]) -> Result<()> {
        self.unsynced = true;
        self.file.write_all(record).with_context(|| format!("cannot write the spool {}", self.path.display()))
    }
}

impl Waiting {
    fn insert(&mut self, seq: u64, report: Box<[u8]>, mark: Mark) {
        self.has_long |= is_long(&report);
        self.reports.insert(seq, report);
        if self.mark_of(seq) != mark {
            self.marks.insert(seq, mark);
        }
    }

    /// Returns how many there were.
    fn remove(&mut self, first: u64, last: u64) -> usize {
        self.reports.extract_if(first..=last.max(first), |_, _| true).count()
    }

    fn mark_of(&self, seq: u64) -> Mark {
        self.marks.range(..=seq).next_back().map_or(Mark::NONE, |(_, &mark)| mark)
    }
}

fn is_long(report: &[u8]) -> bool {
    size_of::<Mark>() + report.len() > usize::from(u8::MAX)
}

fn report_record(report: &[u8], mark: Mark) -> Vec<u8> {
    match mark {
        Mark(mark) if is_long(report) => record(LONG_REPORT, &[&mark.to_le_bytes(), report].concat()),
        Mark::NONE => record(REPORT, report),
        Mark(mark) => record(MARKED_REPORT, &[&mark.to_le_bytes(), report].concat()),
    }
}

fn record(kind: u8, body: &[u8]) -> Vec<u8> {
    let mut bytes = [&[kind], &body.len().to_le_bytes()[..length_bytes(kind)], body].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn length_bytes(kind: u8) -> usize {
    if kind == LONG_REPORT { 2 } else { 1 }
}

/// The unconfirmed reports, and how many bytes belonged to no whole record.
fn replay(mut bytes: &[u8]) -> (Waiting, usize) {
    let mut waiting = Waiting::default();
    let mut damaged = 0;
    while let Some((&kind, rest)) = bytes.split_first() {
        let is_whole = |body: &&[u8]| {
            matches!(kind, REPORT | MARKED_REPORT | LONG_REPORT | CONFIRMED)
                && bytes.starts_with(&record(kind, body))
        };
        let body = rest.split_at_checked(length_bytes(kind)).and_then(|(length, rest)| {
            rest.get(..length.iter().rev().fold(0, |all, &byte| all << 8 | usize::from(byte)))
        });
        let Some(body) = body.filter(is_whole) else {
            bytes = rest;
            damaged += 1;
            continue;
        };
        let (mark, report) = match (kind, body) {
            (MARKED_REPORT | LONG_REPORT, [low, high, report @ ..]) => {
                (Mark(u16::from_le_bytes([*low, *high])), report)
            }
            _ => (Mark::NONE, body),
        };
        if let (CONFIRMED, &[first, last]) = (kind, body.as_chunks().0) {
            waiting.remove(u64::from_le_bytes(first), u64::from_le_bytes(last));
        } else if let Ok(Report { seq, .. }) = Report::decode(report) {
            waiting.insert(seq, report.into(), mark);
        }
        bytes = &bytes[1 + length_bytes(kind) + body.len() + 4..];
    }
    (waiting, damaged)
}

/// `mark` is that of the reports to come.
fn rewrite(path: &Path, waiting: &Waiting, mark: Mark) -> Result<File> {
    let format = match (waiting.has_long, mark == Mark::NONE && waiting.marks.is_empty()) {
        (true, _) => b"3\n",
        (false, false) => b"2\n",
        (false, true) => b"1\n",
    };
    let mut bytes = [MAGIC, format].concat();
    bytes.extend(
        waiting.reports.iter().flat_map(|(&seq, report)| report_record(report, waiting.mark_of(seq))),
    );
    alpine_files::replace(path, &bytes)?;
    File::options()
        .append(true)
        .open(path)
        .with_context(|| format!("cannot write the spool {}", path.display()))
}

#[cfg(test)]
mod tests {
    use alpine_protocol::{Epsilon, internal::Sharded};

    use super::*;

    fn report(seq: u64) -> Report {
        Report { time: 7, ..Report::of(seq, 1, Epsilon::MIN, 9) }
    }

    #[test]
    fn a_receipt_for_another_run_forgets_nothing_and_marks_survive_restarts() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("spool");
        for (mark, seqs) in [(Mark::NONE, 0..2), (Mark(7), 2..4), (Mark(8), 4..6)] {
            let mut spool = Spool::open(&path, mark).unwrap();
            seqs.for_each(|seq| spool.push(&report(seq)).unwrap());
        }
        let mut spool = Spool::open(&path, Mark::NONE).unwrap();
        spool.confirm(0, 9, Some(Mark(99))).unwrap();
        spool.confirm(0, 9, Some(Mark(7))).unwrap();
        let spool = Spool::open(&path, Mark::NONE).unwrap();
        let left: Vec<_> = spool.reports().keys().map(|&seq| (seq, spool.mark_of(seq).0)).collect();
        assert_eq!(left, [(0, 0), (1, 0), (4, 8), (5, 8)]);
    }

    #[test]
    fn a_long_report_is_kept_as_its_exact_bytes_in_a_format_that_earlier_releases_refuse() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("spool");
        let sharded = Sharded { offer: 0, cost: Epsilon::MIN.into(), steps: 1, dap: vec![b'L'; 30_000] };
        let reports = [report(0), Report::of_shares(1, 1, sharded), report(2)];
        let mut spool = Spool::open(&path, Mark(7)).unwrap();
        reports.iter().for_each(|report| spool.push(report).unwrap());
        assert!(fs::read(&path).unwrap().starts_with(b"alpine-spool 3"));
        let spool = Spool::open(&path, Mark::NONE).unwrap();
        assert!(spool.reports().values().map(|bytes| bytes.to_vec()).eq(reports.iter().map(Report::encode)));
    }

    #[test]
    fn damage_to_any_byte_costs_at_most_one_report() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("spool");
        let mut spool = Spool::open(&path, Mark(7)).unwrap();
        (0..6).for_each(|seq| spool.push(&report(seq)).unwrap());
        spool.confirm(1, 2, None).unwrap();
        let bytes = fs::read(&path).unwrap();
        assert_eq!(
            Spool::open(&path, Mark::NONE).unwrap().reports().keys().collect::<Vec<_>>(),
            [&0, &3, &4, &5]
        );

        for index in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[index] ^= 0x40;
            let (Waiting { reports, .. }, _) = replay(&damaged);
            assert!(
                spool.reports().iter().filter(|(seq, report)| reports.get(seq) == Some(report)).count() >= 3
            );
        }
    }
}
