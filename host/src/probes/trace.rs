//! A recorded channel, replayed in place of the probes.

use std::path::Path;

use alpine_readings::{Column, Format, Table, channel_signal, slug};
use alpine_runtime::signals::{Signal, Signals};
use anyhow::{Result, ensure};

/// Columns that say when a row was taken or what it is, not how the channel was.
const NOT_FEATURES: [&str; 6] = ["time", "timestamp", "date", "datetime", "label", "anomaly"];
const MAX_FEATURES: usize = 32;

/// Gives one row per reading, and starts over at the end.
pub struct Trace {
    table: Table,
    features: Vec<String>,
    signals: Vec<Signal>,
    row: Vec<Option<f64>>,
}

impl Trace {
    /// Opens a trace, and registers a signal for each feature.
    pub fn open(path: &Path, features: &[String], signals: &mut Signals) -> Result<Self> {
        let mut features = features.to_vec();
        if features.is_empty() {
            features = Table::open(path, &Format::default(), Vec::new())?.header().to_vec();
            features.retain(|name| !name.is_empty() && !NOT_FEATURES.contains(&slug(name).as_str()));
        }
        ensure!(
            (1..=MAX_FEATURES).contains(&features.len()),
            "{}: name 1 to {MAX_FEATURES} columns with --channel-features",
            path.display()
        );
        let signals = features.iter().map(|feature| signals.register(&channel_signal(feature))).collect();
        let table = Table::open(path, &Format::default(), features.iter().map(Column::number).collect())?;
        Ok(Self { table, features, signals, row: Vec::new() })
    }

    pub fn features(&self) -> &[String] {
        &self.features
    }

    /// The next row's samples.
    pub fn advance(&mut self) -> Result<impl Iterator<Item = (Signal, Option<f64>)>> {
        if !self.table.read(&mut self.row)? {
            self.table.rewind()?;
            ensure!(
                self.table.read(&mut self.row)?,
                "the channel trace {} has no usable row",
                self.table.name()
            );
        }
        Ok(self.signals.iter().copied().zip(self.row.iter().copied()))
    }
}
