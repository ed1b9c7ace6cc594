//! The ledger's file. It has the earliest format that holds it, so that earlier releases can still read it.

use std::path::Path;

use alpine_protocol::Budget;
use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};

use crate::{
    account::Account,
    calendar::Calendar,
    clock::Stamp,
    quota::{History, Quota},
};

/// The format of a ledger that has a calendar. Without one it keeps format 1.
const WITH_CALENDAR: u32 = 2;
/// The format of one that also remembers its budget.
const WITH_MEMORY: u32 = 3;

pub(super) const MEND: &str =
    "What was spent is unknown, so nothing is released. To start a new budget, move the state folder away";

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Record {
    pub account: Account,
    pub reserved: u64,
    pub clock: Stamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub calendar: Option<Calendar>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<Memory>,
}

/// The last budget and the last quota that were set, and what was spent under budgets.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Memory {
    pub budget: Budget,
    pub quota: Option<Quota>,
    pub history: History,
}

impl Record {
    pub(super) fn read(path: &Path) -> Result<Option<Self>> {
        alpine_files::read_record_up_to(WITH_MEMORY, path)
            .map_err(|e| anyhow!("the ledger is unusable: {e:#}. {MEND}"))
    }

    pub(super) fn write(&self, path: &Path) -> Result<()> {
        let format = match (&self.memory, &self.calendar) {
            (Some(_), _) => WITH_MEMORY,
            (None, Some(_)) => WITH_CALENDAR,
            (None, None) => 1,
        };
        alpine_files::write_record_in(format, path, self)
            .context("cannot update the ledger, so nothing more is released")
    }
}
