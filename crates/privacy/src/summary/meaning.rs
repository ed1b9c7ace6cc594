//! What the owner says that rows mean.

use std::{str::FromStr, time::Duration};

use alpine_protocol::{Budget, Length};
use serde::{Deserialize, Serialize};

/// What a field's numbers are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// A state that lasts until the next row, such as a power or a temperature.
    #[default]
    Level,
    /// A running total. A slot's value is its rise.
    Register,
    /// A count or a quantity of its own. A slot's value is the sum.
    Amount,
}

/// Which end of the time that a row describes its stamp is at.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stamps {
    /// It describes the time after it.
    #[default]
    Start,
    /// It describes the time before it.
    End,
}

/// How rows tell the course of the offered fields.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Meaning {
    /// One for each field.
    pub kinds: Vec<Kind>,
    /// What the rows' times mark.
    pub stamps: Stamps,
    /// The longest that a row lasts, if the owner has said.
    pub hold: Option<Duration>,
}

impl Meaning {
    /// The default, for this many fields.
    pub fn of_levels(fields: usize) -> Self {
        Self { kinds: vec![Kind::Level; fields], ..Self::default() }
    }

    /// The longest that a row lasts: by default one window, or a day with no budget.
    pub fn hold_under(&self, budget: Option<Budget>) -> Duration {
        self.hold.unwrap_or(Duration::from_secs(budget.map_or(Length::DAY, Budget::window).seconds().into()))
    }

    /// The most windows whose reports one row can reach. Each may cost the whole budget.
    pub fn windows_of_a_row(&self, budget: Budget) -> u32 {
        let window = u128::from(budget.window().seconds()) * 1000;
        let of = |kind: &Kind| match (kind, self.stamps) {
            (Kind::Level, Stamps::Start) => {
                1 + self.hold_under(Some(budget)).as_millis().div_ceil(window) as u32
            }
            (Kind::Register, _) => 2,
            _ => 1,
        };
        self.kinds.iter().map(of).max().unwrap_or(1)
    }

    /// A moment that a row at `time` describes.
    pub fn described(&self, time: i64) -> i64 {
        time - i64::from(self.stamps == Stamps::End)
    }

    /// The last moment that a replay has described, if its last row is at `time`.
    pub fn described_last(&self, time: i64) -> i64 {
        if self.kinds.iter().all(|&kind| kind == Kind::Register) { time - 1 } else { self.described(time) }
    }
}

impl FromStr for Kind {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "level" => Ok(Self::Level),
            "register" => Ok(Self::Register),
            "amount" => Ok(Self::Amount),
            _ => Err("expected `level`, `register` or `amount`"),
        }
    }
}

impl FromStr for Stamps {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "start" => Ok(Self::Start),
            "end" => Ok(Self::End),
            _ => Err("expected `start` or `end`"),
        }
    }
}
