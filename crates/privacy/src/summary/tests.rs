//! Rows at given minutes, and the hours that they make.

use std::time::Duration;

use alpine_protocol::{Length, Summary};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;

const MINUTE: i64 = 60_000;
const DAY: i64 = 24 * 60;
const UNKNOWN: f64 = f64::NAN;

fn summaries(field: &str, kind: Kind, stamps: Stamps, summary: Summary) -> Summaries {
    let meaning = Meaning { kinds: vec![kind], stamps, hold: None };
    let mut summaries = Summaries::new(vec![field.parse().unwrap()], meaning, Timeline::Recorded).unwrap();
    summaries.rng = StdRng::seed_from_u64(1);
    summaries.begin(&[Pacing { budget: "4/day".parse().ok(), slot: Length::HOUR, summary }], 0);
    summaries
}

fn of(kind: Kind, stamps: Stamps) -> Summaries {
    summaries("x:0:10000", kind, stamps, Summary::Mean)
}

impl Summaries {
    fn read(&mut self, rows: &[(i64, f64)]) -> &mut Self {
        for &(minute, value) in rows {
            let entry = Reading::new(value, &self.offer[0]).map_or(Entry::Unknown, Entry::Value);
            self.add(minute * MINUTE, &[entry]);
        }
        self
    }

    fn hours(&mut self, count: usize) -> Vec<Option<f64>> {
        let round = |reading: Reading| (reading.disclose_to_the_owner() * 100.0).round() / 100.0;
        let summary = self.open[0].pacing.summary;
        (0..count).map(|_| self.close().unwrap().readings(|_| summary)[0].map(round)).collect()
    }
}

#[test]
fn a_level_is_summarised_over_time_and_only_the_summary_is_clamped() {
    let rows = [(0, 1.0), (6, 20.0), (12, UNKNOWN), (42, 2.0)];
    let hour = |summary| summaries("x:0:8", Kind::Level, Stamps::Start, summary).read(&rows).hours(1)[0];
    assert_eq!(
        [Summary::Mean, Summary::Min, Summary::Max, Summary::Last].map(hour),
        [5.4, 1.0, 8.0, 2.0].map(Some)
    );
    let mut extremes = summaries("x:-1:1", Kind::Level, Stamps::Start, Summary::Mean);
    assert_eq!(extremes.read(&[(0, f64::INFINITY), (30, f64::NEG_INFINITY)]).hours(1), [Some(0.0)]);
}

#[test]
fn a_level_lasts_for_its_hold_and_the_last_row_as_long_as_the_one_before() {
    let hours = of(Kind::Level, Stamps::Start).read(&[(90, 7.0)]).hours(27);
    assert_eq!((hours[0], hours[1], hours[25], hours[26]), (None, Some(7.0), Some(7.0), None));

    let mut brief = of(Kind::Level, Stamps::Start);
    brief.meaning.hold = Some(Duration::from_secs(600));
    assert_eq!(brief.read(&[(0, 1.0), (50, 3.0)]).hours(2), [Some(2.0), None]);

    let mut file = of(Kind::Level, Stamps::Start);
    file.read(&[(0, 1.0), (10, 3.0)]).end_rows();
    assert_eq!(file.hours(2), [Some(2.0), None]);
}

#[test]
fn each_category_is_taken_as_often_as_it_lasts() {
    let mut door = summaries("x:a|b|c", Kind::Level, Stamps::Start, Summary::Max);
    let mut hour =
        |hour: i64| door.read(&[(hour * 60, 0.0), (hour * 60 + 1, 2.0), (hour * 60 + 16, 0.0)]).hours(1);
    assert!((0..4000).filter(|&index| hour(index) == [Some(2.0)]).count().abs_diff(1000) < 90);
}

#[test]
fn an_end_stamp_describes_the_time_before_it() {
    let rows = [(40, 100.0), (50, 200.0), (60, 600.0), (120, 5.0)];
    assert_eq!(of(Kind::Level, Stamps::End).read(&rows).hours(3), [Some(300.0), Some(5.0), None]);
    assert_eq!(of(Kind::Amount, Stamps::End).read(&rows).hours(3), [Some(900.0), Some(5.0), None]);
    assert_eq!(of(Kind::Amount, Stamps::Start).read(&rows).hours(3), [300.0, 600.0, 5.0].map(Some));
}

#[test]
fn a_registers_rise_is_divided_by_time_and_none_is_lost_to_a_slot_that_was_drawn() {
    let rows = [(0, 500.0), (30, 501.0), (45, UNKNOWN), (90, 505.0), (120, 506.0)];
    assert_eq!(of(Kind::Register, Stamps::Start).read(&rows).hours(3), [Some(3.0), Some(3.0), None]);

    let mut live = of(Kind::Register, Stamps::Start);
    assert_eq!(live.read(&rows[..2]).hours(1), [Some(1.0)]);
    assert_eq!(live.read(&rows[2..]).hours(1), [Some(5.0)]);
}

#[test]
fn silence_is_no_use_only_within_a_hold_that_the_owner_has_set() {
    for (hold, second) in [(None, None), (Some(Duration::from_secs(3600)), Some(0.0))] {
        let mut steps = of(Kind::Amount, Stamps::Start);
        steps.meaning.hold = hold;
        assert_eq!(
            steps.read(&[(30, 8.0), (200, 1.0)]).hours(6),
            [Some(8.0), second, None, Some(1.0), second, None]
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn nothing_of_one_day_reaches_the_next_but_a_held_level(
        first in vec((0..DAY, 0.0..100.0), 0..8),
        second in vec((DAY + 1..2 * DAY, 0.0..100.0), 0..8),
        has_a_hold: bool,
    ) {
        let sorted = |mut rows: Vec<(i64, f64)>| { rows.sort_by_key(|row| row.0); rows };
        let (first, second) = (sorted(first), sorted(second));
        for (kind, stamps) in [
            (Kind::Register, Stamps::Start), (Kind::Amount, Stamps::Start), (Kind::Amount, Stamps::End), (Kind::Level, Stamps::End),
        ] {
            let days = |first: &[(i64, f64)], second: &[(i64, f64)]| {
                let mut summaries = of(kind, stamps);
                summaries.meaning.hold = has_a_hold.then_some(Duration::from_secs(7 * 86_400));
                // The replay's very first row is the same for all, since its window is public.
                summaries.read(&[(-20, 0.0), (-10, 0.0)]).read(first).read(second).hours(48)
            };
            prop_assert_eq!(&days(&first, &second)[24..], &days(&[], &second)[24..]);
            prop_assert_eq!(&days(&first, &second)[..24], &days(&first, &[])[..24]);
        }
    }
}
