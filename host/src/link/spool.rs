//! Privatised reports that the edge has not confirmed, kept as the exact bytes to send.
//!
//! The file is a header and then records: a kind, a length, a body and a CRC-32. It is appended to,
//! and rewritten when most of it is obsolete. A damaged record costs only itself.

use std::{
    collections::BTreeMap,
    fs,
    fs::File,
    io::{ErrorKind, Write},
    path::{Path, PathBuf},
};

use alpine_protocol::{Report, Timing};
use anyhow::{Context, Result, ensure};

const MAGIC: &[u8] = b"alpine-spool ";
const HEADER: &[u8] = b"alpine-spool 1\n";
const REPORT: u8 = b'R';
const CONFIRMED: u8 = b'C';
const MIN_OBSOLETE: usize = 4096;

/// The reports, by sequence number.
pub struct Spool {
    path: PathBuf,
    file: File,
    reports: BTreeMap<u64, Box<[u8]>>,
    obsolete: usize,
    unsynced: bool,
}

impl Spool {
    /// Opens a spool, or starts one, keeping every record that is whole.
    pub fn open(path: &Path) -> Result<Self> {
        let bytes = match fs::read(path) {
            Err(e) if e.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.with_context(|| format!("cannot read the spool {}", path.display()))?,
        };
        let newer = matches!(bytes.strip_prefix(MAGIC), Some([b'2'..=b'9', b'\n', ..]));
        ensure!(!newer, "the spool {} has a format that needs a newer release", path.display());
        let (reports, damaged) = replay(bytes.strip_prefix(HEADER).unwrap_or(&bytes));
        if damaged > 0 {
            tracing::warn!(
                "{damaged} bytes of the spool {} are damaged; its {} whole reports are kept",
                path.display(),
                reports.len()
            );
        }
        Ok(Self { file: rewrite(path, &reports)?, path: path.into(), reports, obsolete: 0, unsynced: false })
    }

    /// Adds a report. It survives the process at once, and a power cut after [`Self::sync`].
    pub fn push(&mut self, report: &Report) -> Result<()> {
        self.push_timed(report, Timing::default())
    }

    /// Adds a report with its timing. A slot's report cannot be drawn again, so it is forced to disk at once.
    pub fn push_timed(&mut self, report: &Report, timing: Timing) -> Result<()> {
        let bytes = report.encode_timed(timing);
        self.append(REPORT, &bytes)?;
        self.reports.insert(report.seq, bytes.into());
        if timing.slot.is_some() { self.sync() } else { Ok(()) }
    }

    /// Forgets the reports from `first` to `last`.
    pub fn confirm(&mut self, first: u64, last: u64) -> Result<()> {
        let removed = self.reports.extract_if(first..=last, |_, _| true).count();
        if removed == 0 {
            return Ok(());
        }
        self.obsolete += removed + 1;
        if self.obsolete < MIN_OBSOLETE.max(self.reports.len()) {
            return self.append(CONFIRMED, &[first.to_le_bytes(), last.to_le_bytes()].concat());
        }
        self.file = rewrite(&self.path, &self.reports)?;
        self.obsolete = 0;
        Ok(())
    }

    /// The reports that await a receipt.
    pub fn reports(&self) -> &BTreeMap<u64, Box<[u8]>> {
        &self.reports
    }

    /// Forces waiting reports to disk.
    pub fn sync(&mut self) -> Result<()> {
        if !self.reports.is_empty() && std::mem::take(&mut self.unsynced) {
            self.file
                .sync_data()
                .with_context(|| format!("cannot write the spool {}", self.path.display()))?;
        }
        Ok(())
    }

    fn append(&mut self, kind: u8, body: &[u8]) -> Result<()> {
        self.unsynced = true;
        self.file
            .write_all(&record(kind, body))
            .with_context(|| format!("cannot write the spool {}", self.path.display()))
    }
}

fn record(kind: u8, body: &[u8]) -> Vec<u8> {
    let mut bytes = [&[kind, body.len() as u8], body].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// The unconfirmed reports, and how many bytes belonged to no whole record.
fn replay(mut bytes: &[u8]) -> (BTreeMap<u64, Box<[u8]>>, usize) {
    let mut reports = BTreeMap::new();
    let mut damaged = 0;
    while let Some((&kind, rest)) = bytes.split_first() {
        let body = rest.split_first().and_then(|(&length, rest)| rest.get(..length.into()));
        let Some(body) =
            body.filter(|body| matches!(kind, REPORT | CONFIRMED) && bytes.starts_with(&record(kind, body)))
        else {
            bytes = rest;
            damaged += 1;
            continue;
        };
        if kind == REPORT {
            reports.extend(Report::decode(body).ok().map(|report| (report.seq, body.into())));
        } else if let &[first, last] = body.as_chunks().0 {
            let first = u64::from_le_bytes(first);
            let last = u64::from_le_bytes(last);
            reports.extract_if(first..=last.max(first), |_, _| true).for_each(drop);
        }
        bytes = &bytes[2 + body.len() + 4..];
    }
    (reports, damaged)
}

fn rewrite(path: &Path, reports: &BTreeMap<u64, Box<[u8]>>) -> Result<File> {
    let records = reports.values().flat_map(|report| record(REPORT, report));
    alpine_files::replace(path, &HEADER.iter().copied().chain(records).collect::<Vec<_>>())?;
    File::options()
        .append(true)
        .open(path)
        .with_context(|| format!("cannot write the spool {}", path.display()))
}

#[cfg(test)]
mod tests {
    use alpine_protocol::Epsilon;

    use super::*;

    #[test]
    fn damage_to_any_byte_costs_at_most_one_report() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("spool");
        let mut spool = Spool::open(&path).unwrap();
        for seq in 0..6 {
            spool
                .push(&Report {
                    seq,
                    time: 7,
                    task: 1,
                    release: 0,
                    epsilon: Epsilon::MIN,
                    mask: 1,
                    outputs: vec![9],
                })
                .unwrap();
        }
        spool.confirm(1, 2).unwrap();
        let bytes = fs::read(&path).unwrap();
        assert_eq!(Spool::open(&path).unwrap().reports().keys().collect::<Vec<_>>(), [&0, &3, &4, &5]);

        for index in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[index] ^= 0x40;
            let (reports, _) = replay(&damaged);
            assert!(
                spool.reports().iter().filter(|(seq, report)| reports.get(seq) == Some(report)).count() >= 3
            );
        }
    }
}
