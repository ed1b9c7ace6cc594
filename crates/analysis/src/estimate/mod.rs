//! Answers from noisy reports, for any mechanism and any mix of ε.
//!
//! A terminal's ε and its rate of reports both go with what it measures, so no estimate here takes
//! them to be independent of the readings. The mean is an `average` of scores that `debias` each
//! report alone, in which no few terminals have much `influence`. It is over the slots that had a value. The `distribution` is fitted by likelihood, separately for each band of ε. Where a
//! mechanism cannot tell a statistic, as Duchi's cannot tell a quantile, its interval is wide instead
//! of wrong.
//!
//! A `study` asks for shares and differences too, of some `times`, and a `map` gives both for places.
//! Secure `sums` give answers of the same shapes, and `designs` compares the two ways. A `plan`
//! forecasts errors, and the size of a `trial`.

mod answer;
mod average;
mod collection;
mod debias;
mod designs;
mod distribution;
mod forecast;
mod influence;
mod likelihood;
mod lines;
mod map;
mod newton;
mod plan;
mod pool;
mod sample;
mod series;
mod study;
mod sums;
mod times;
mod trial;

pub use answer::{Category, Quantile};
pub use collection::When;
pub use forecast::{Forecast, Spending};
pub use sample::Weigh;

#[doc(hidden)]
#[allow(deprecated)]
pub use crate::compat::{
    Answer, By, Cell, Collection, Counts, Estimate, FieldSeries, Grouping, Outlook, Plan, Point, Question,
    Row, Series, estimate, read_counts, read_files,
};

/// What ALPINE's own crates estimate with. It is not offered.
#[doc(hidden)]
pub mod internal {
    pub use super::{
        answer::{CutOff, Estimate, Total},
        collection::Collection,
        designs::{Candidate, Comparison},
        lines::read_files,
        map::Map,
        plan::{Outlook, Plan, Question},
        sample::Cell,
        series::{By, FieldSeries, Grouping, Point, Row, Series},
        study::{Difference, Findings, Side, Study},
        sums::{Origin, Sums},
        times::{Hours, Times, Weekdays, parse_time, resolution_for},
        trial::Trial,
    };
}

/// The quantiles that are estimated unless others are asked for.
pub const DEFAULT_QUANTILES: [f64; 3] = [0.25, 0.5, 0.75];
