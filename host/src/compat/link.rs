#![deprecated(note = "it is kept for programs that were written against release 0.1 or 0.2")]

use std::{collections::BTreeMap, path::Path};

use alpine_mqtt::Credentials;
use alpine_protocol::{
    AnyReceipt, Enrolment, Feedback, JoinToken, Manifest, Mark, Name, PacedTask, Receipt, Report, Standing,
    Task, Timing, Trust,
};
use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use crate::internal::link::{self, Joining};

/// What a terminal must remember to refuse forgeries and replays.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Verifier {
    terminal: Name,
    group: Name,
    /// The current delegation.
    pub trust: Trust,
    /// The highest release that was installed or given up on.
    pub release: u32,
    /// The highest task that was accepted.
    pub task: u32,
    /// The highest feedback that was accepted.
    pub feedback: u32,
}

/// An authentic, current message that is meant for this terminal.
#[derive(Debug, PartialEq)]
pub enum Order {
    /// A new delegation, which the verifier now follows.
    Trust,
    /// A release to fetch. Record its outcome in [`Verifier::release`].
    Release(Manifest),
    /// A new task.
    Task(Task),
    /// New feedback.
    Feedback(Feedback),
    /// A receipt.
    Receipt(Receipt),
    /// What the terminal already has: the edge has missed its status.
    Repeat,
}

/// An [`Order`], with all that its message says.
#[derive(Debug, PartialEq)]
pub enum Admitted {
    /// A delegation, a release, feedback, or a repeat of one.
    Order(Order),
    /// The current task.
    Task {
        /// The task.
        task: PacedTask,
        /// Whether the terminal did not have it.
        is_new: bool,
    },
    /// A receipt for a device of this name.
    Receipt(AnyReceipt),
    /// The edge's answer to a device of this name.
    Standing(Standing),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Membership {
    pub enrolment: Enrolment,
    credentials: Credentials,
}

pub struct Spool(link::Spool);

/// Records in `state` that the terminal belongs to a fleet, with no key and without trying the connection.
pub fn join(state: &Path, enrolment: Enrolment, credentials: Credentials, replace: bool) -> Result<()> {
    join_with(state, enrolment.into(), Joining { replace, offline: true, credentials })
}

pub fn join_with(state: &Path, token: JoinToken, how: Joining) -> Result<()> {
    link::join(state, token.into(), how)
}

impl Verifier {
    pub fn new(enrolment: &Enrolment) -> Self {
        Self::of(link::Verifier::new(&JoinToken::from(enrolment.clone()).into()))
    }

    /// Judges a message at `now`, in seconds since 1970. A refusal changes nothing.
    pub fn admit(&mut self, message: &[u8], now: u64) -> Result<Order> {
        Ok(match self.admit_whole(message, now)? {
            Admitted::Order(order) => order,
            Admitted::Task { task, is_new: true } => Order::Task(task.task),
            Admitted::Receipt(any) => Order::Receipt(any.receipt),
            Admitted::Standing(Standing { run: None, rejection: Some(rejection), .. }) => {
                bail!("the edge does not hear this device: {rejection}")
            }
            Admitted::Task { .. } | Admitted::Standing(_) => Order::Repeat,
        })
    }

    pub fn admit_whole(&mut self, message: &[u8], now: u64) -> Result<Admitted> {
        let Self { terminal, group, trust, release, task, feedback } = self.clone();
        let mut present = link::Verifier { terminal, group, trust, release, task, feedback };
        let order = present.admit(message, now)?;
        *self = Self::of(present);
        Ok(match order {
            link::Order::Trust => Admitted::Order(Order::Trust),
            link::Order::Release(manifest) => Admitted::Order(Order::Release(manifest)),
            link::Order::Feedback(feedback) => Admitted::Order(Order::Feedback(feedback)),
            link::Order::Repeat => Admitted::Order(Order::Repeat),
            link::Order::Task { task, is_new } => Admitted::Task { task: task.into(), is_new },
            link::Order::Receipt(receipt) => Admitted::Receipt(receipt.into()),
            link::Order::Standing(standing) => Admitted::Standing(standing.into()),
        })
    }

    fn of(link::Verifier { terminal, group, trust, release, task, feedback }: link::Verifier) -> Self {
        Self { terminal, group, trust, release, task, feedback }
    }
}

impl Membership {
    pub fn read(state: &Path) -> Result<Option<Self>> {
        let convert = |link::Membership { token, credentials, .. }| Self {
            enrolment: JoinToken::from(token).enrolment,
            credentials,
        };
        Ok(link::Membership::read(state)?.map(convert))
    }
}

impl Spool {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_marking(path, Mark::NONE)
    }

    pub fn open_marking(path: &Path, mark: Mark) -> Result<Self> {
        link::Spool::open(path, mark).map(Self)
    }

    pub fn push(&mut self, report: &Report) -> Result<()> {
        self.push_timed(report, Timing::default())
    }

    pub fn push_timed(&mut self, report: &Report, timing: Timing) -> Result<()> {
        self.0.push(&(report.clone(), timing).into())
    }

    pub fn confirm(&mut self, first: u64, last: u64) -> Result<()> {
        self.0.confirm(first, last, None)
    }

    pub fn confirm_marked(&mut self, first: u64, last: u64, mark: Mark) -> Result<()> {
        self.0.confirm(first, last, Some(mark))
    }

    pub fn reports(&self) -> &BTreeMap<u64, Box<[u8]>> {
        self.0.reports()
    }

    pub fn mark_of(&self, seq: u64) -> Mark {
        self.0.mark_of(seq)
    }

    pub fn sync(&mut self) -> Result<()> {
        self.0.sync()
    }
}
