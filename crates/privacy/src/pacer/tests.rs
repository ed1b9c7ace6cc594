//! The pacer and a real ledger, told the time.

use std::collections::BTreeMap;

use alpine_protocol::{Budget, Length, Summary};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use tempfile::TempDir;

use super::*;
use crate::{
    Limits, Timeline, checkpoint,
    secure::Sharder,
    summary::{Meaning, Summaries},
};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

struct Terminal {
    state: TempDir,
    pacing: Pacing,
    /// The slot of a second task, which then has half of the budget.
    beside: Option<Length>,
    proposed: Epsilon,
    pacer: Pacer,
    summaries: Summaries,
    quota: &'static str,
    ledger: Option<Ledger>,
    released: Vec<(Span, Epsilon)>,
}

impl Terminal {
    fn new(budget: &str, slot: Length, timeline: Timeline, seed: u64) -> Self {
        let offer = vec!["x:0:1".parse().unwrap()];
        let mut terminal = Self {
            // Thousands of synced writes are quick only in memory.
            state: tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap(),
            pacing: Pacing { budget: budget.parse().ok(), slot, summary: Summary::Mean },
            beside: None,
            proposed: Epsilon::floor(4.5).unwrap(),
            pacer: Pacer { rng: StdRng::seed_from_u64(seed), picks: BTreeMap::new() },
            summaries: Summaries::new(offer, Meaning::of_levels(1), timeline).unwrap(),
            quota: "",
            ledger: None,
            released: Vec::new(),
        };
        terminal.start();
        terminal
    }

    /// Starts from what is on disk, as after `kill -9`.
    fn start(&mut self) {
        self.ledger = None;
        let mut ledger =
            Ledger::open(self.state.path(), Limits { per_report: Epsilon::MAX, window: None }).unwrap();
        ledger.keep_to(self.pacing.budget);
        ledger.keep_within(self.quota.parse().ok());
        self.pacer.picks.clear();
        self.summaries.open.clear();
        checkpoint::resume(
            self.state.path(),
            &mut self.pacer,
            &mut self.summaries,
            &mut Sharder::new().unwrap(),
            &ledger,
        )
        .unwrap();
        self.ledger = Some(ledger);
    }

    fn save(&mut self) {
        checkpoint::save(self.state.path(), &self.pacer, &self.summaries, &Sharder::new().unwrap()).unwrap();
        self.ledger().settle().unwrap();
    }

    fn ledger(&mut self) -> &mut Ledger {
        self.ledger.as_mut().unwrap()
    }

    fn tasks(&self) -> Vec<(Pacing, Portion)> {
        let Some(slot) = self.beside else { return vec![(self.pacing, Portion::WHOLE)] };
        let half = |task| Portion { task, steps: self.pacing.budget.unwrap().steps() / 2 };
        vec![(self.pacing, half(0)), (Pacing { slot, ..self.pacing }, half(2))]
    }

    /// Follows the clock to `time`, wherever that is.
    fn read(&mut self, time: i64) {
        let tasks = self.tasks();
        let ended: Vec<_> = self.summaries.slots().filter(|slot| !slot.contains(time)).collect();
        for (slot, &(_, portion)) in
            ended.into_iter().flat_map(|slot| tasks.iter().map(move |task| (slot, task)))
        {
            if let Some(share) = self.pacer.share_of(portion, slot) {
                self.report_for(portion, slot, self.proposed.min(share));
            }
        }
        self.summaries.begin(&tasks.iter().map(|&(pacing, _)| pacing).collect::<Vec<_>>(), time);
        for (pacing, portion) in tasks {
            self.pacer.begin(
                pacing.slot_at(time),
                (pacing, portion),
                self.proposed,
                self.ledger.as_mut().unwrap(),
            );
        }
    }

    fn report(&mut self, slot: Span, epsilon: Epsilon) {
        self.report_for(Portion::WHOLE, slot, epsilon);
    }

    fn report_for(&mut self, portion: Portion, slot: Span, epsilon: Epsilon) {
        let timeline = self.summaries.timeline;
        if self.ledger().charge_to(portion, slot, timeline, epsilon).unwrap().is_some() {
            self.released.push((slot, epsilon));
        }
    }

    fn replay(&mut self, times: std::ops::Range<i64>) {
        times.step_by(HOUR as usize / 2).for_each(|time| self.read(time));
    }

    fn epsilons(&self) -> Vec<f64> {
        self.released.iter().map(|(_, epsilon)| epsilon.get()).collect()
    }
}

#[test]
fn every_slot_has_the_same_chance() {
    for (proposed, each_day) in [(4.5, 1), (1.0, 4)] {
        let mut terminal = Terminal::new("4/day", "3h".parse().unwrap(), Timeline::Recorded, 1);
        terminal.proposed = Epsilon::floor(proposed).unwrap();
        terminal.replay(0..800 * DAY + 1);
        let mut counts = [0_u32; 8];
        terminal.released.iter().for_each(|(slot, _)| counts[(slot.start % DAY / (3 * HOUR)) as usize] += 1);
        assert_eq!(counts.iter().sum::<u32>(), 800 * each_day);
        assert!(counts.iter().all(|count| count.abs_diff(100 * each_day) < 35), "{counts:?}");
    }
}

#[test]
fn two_tasks_each_get_their_half_on_every_day() {
    let mut terminal = Terminal::new("4/day+01:00", Length::HOUR, Timeline::Recorded, 1);
    terminal.beside = Some(Length::DAY);
    terminal.replay(DAY - HOUR..31 * DAY - HOUR + 1);
    assert_eq!(terminal.epsilons(), [2.0; 60]);
    let days = terminal.released.iter().filter(|(slot, _)| slot.length() == Some(Length::DAY));
    assert!(days.map(|(slot, _)| slot.start).eq((1..31).map(|day| day * DAY - HOUR)));
}

#[test]
fn a_further_slot_is_reported_only_in_full() {
    for (proposed, expected) in [(4.5, &[4.0][..]), (3.0, &[3.0]), (1.5, &[1.5, 1.5])] {
        let mut terminal = Terminal::new("4/day", Length::HOUR, Timeline::Recorded, 1);
        terminal.proposed = Epsilon::floor(proposed).unwrap();
        for hour in 0..=24 {
            terminal.read(hour * HOUR);
            // Forgetting the picks must not turn the remainder into one more report.
            if terminal.released.len() == expected.len() {
                terminal.start();
            }
        }
        assert_eq!(terminal.epsilons(), expected);
    }
}

#[test]
fn a_second_replay_releases_nothing_more_even_where_a_picked_slot_was_missed() {
    let mut terminal = Terminal::new("10/day", Length::HOUR, Timeline::Recorded, 1);
    let mornings =
        |terminal: &mut Terminal| (0..20).for_each(|day| terminal.replay(day * DAY..day * DAY + 8 * HOUR));
    mornings(&mut terminal);
    let first = terminal.released.len();
    terminal.save();
    terminal.start();
    mornings(&mut terminal);
    assert!((5..30).contains(&first) && terminal.released.len() == first);
}

#[test]
fn an_honest_clock_is_never_held_back() {
    let mut terminal = Terminal::new("4/day", Length::HOUR, Timeline::Live, 1);
    for hour in 23..=200 * 24 {
        terminal.read(hour * HOUR);
        terminal.ledger().skip(HOUR as u64 * 1000);
    }
    assert_eq!(terminal.released.len(), 200);
}

#[test]
fn a_quota_is_spent_in_full_on_days_that_all_have_the_same_chance() {
    let mut terminal = Terminal::new("4/day", Length::DAY, Timeline::Recorded, 1);
    terminal.quota = "42/month";
    terminal.start();
    // The 240 months from 1970 on.
    (0..=7305).for_each(|day| terminal.read(day * DAY));
    assert_eq!(terminal.epsilons(), [4.0; 2400]);
    let mut weeks = [0_u32; 5];
    for (slot, _) in &terminal.released {
        let date = jiff::tz::Offset::UTC.to_datetime(jiff::Timestamp::from_second(slot.start).unwrap());
        weeks[(date.day() as usize - 1) / 7] += 1;
    }
    // Each of the first four expects 552, with a standard deviation of 19.
    assert!(weeks[..4].iter().all(|count| count.abs_diff(552) < 70), "{weeks:?}");
}

#[test]
fn a_quota_for_all_time_is_never_passed() {
    let mut terminal = Terminal::new("4/day", Length::DAY, Timeline::Recorded, 1);
    terminal.quota = "42/ever";
    terminal.start();
    (0..5000).for_each(|day| terminal.report(Length::DAY.around(day * DAY), Epsilon::floor(4.0).unwrap()));
    assert_eq!(terminal.epsilons(), [4.0; 10]);
}

#[test]
fn a_clock_that_shows_a_new_month_each_day_gets_no_quota_for_each() {
    let mut terminal = Terminal::new("4/day", Length::DAY, Timeline::Live, 1);
    terminal.quota = "8/month";
    terminal.start();
    for day in 0..28 {
        terminal.report(Length::DAY.around(day * 31 * DAY), Epsilon::floor(4.0).unwrap());
        terminal.ledger().skip(DAY as u64 * 1000);
    }
    // The month that has passed, and the two by which the calendar may be ahead.
    assert!((4..=6).contains(&terminal.released.len()), "{:?}", terminal.released);
}

#[derive(Debug, Clone)]
enum Step {
    /// Time really passes, with a reading each half hour.
    Run {
        half_hours: i64,
    },
    SetClock {
        half_hours: i64,
    },
    Task {
        slot: Length,
    },
    Release {
        proposed: Epsilon,
    },
    /// A second task is launched, or stopped.
    Beside {
        slot: Option<Length>,
    },
    /// The owner starts the day at another hour.
    Offset {
        hours: u8,
    },
    Checkpoint,
    Kill,
    /// The ledger is asked directly, as a faulty pacer might.
    Bypass {
        half_hours: i64,
        slot: Length,
        epsilon: Epsilon,
        task: u32,
    },
}

fn step() -> impl Strategy<Value = Step> {
    let slot = || {
        prop::sample::select(&[1800, 3600, 21_600, 86_400][..]).prop_map(|s| Length::from_seconds(s).unwrap())
    };
    let epsilon = || (1..=200_u8).prop_map(|step| Epsilon::from_step(step).unwrap());
    prop_oneof![
        4 => (1..40_i64).prop_map(|half_hours| Step::Run { half_hours }),
        2 => (-200..200_i64).prop_map(|half_hours| Step::SetClock { half_hours }),
        1 => slot().prop_map(|slot| Step::Task { slot }),
        1 => epsilon().prop_map(|proposed| Step::Release { proposed }),
        2 => prop::option::of(slot()).prop_map(|slot| Step::Beside { slot }),
        1 => prop::sample::select(&[0, 0, 0, 1, 12][..]).prop_map(|hours| Step::Offset { hours }),
        1 => Just(Step::Checkpoint),
        2 => Just(Step::Kill),
        1 => (-100..100_i64, slot(), epsilon(), 0..4_u32).prop_map(|(half_hours, slot, epsilon, task)| Step::Bypass { half_hours, slot, epsilon, task }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// With recorded times, a clock that is set back is a replay.
    #[test]
    fn nothing_gets_more_than_the_guarantee_allows(steps in vec(step(), 1..80), is_live: bool, seed: u64) {
        let budget: Budget = "4/day".parse().unwrap();
        let timeline = if is_live { Timeline::Live } else { Timeline::Recorded };
        let mut terminal = Terminal::new("4/day", Length::HOUR, timeline, seed);
        let mut clock = 1000 * DAY;
        let mut really_passed = 0;
        let mut by_day = BTreeMap::<i64, u32>::new();
        for step in steps {
            match step {
                Step::Run { half_hours } => {
                    for _ in 0..half_hours {
                        terminal.read(clock);
                        terminal.ledger().skip(HOUR as u64 * 500);
                        clock += HOUR / 2;
                        really_passed += HOUR / 2;
                    }
                }
                Step::SetClock { half_hours } => clock += half_hours * HOUR / 2,
                Step::Task { slot } => terminal.pacing.slot = slot,
                Step::Release { proposed } => terminal.proposed = proposed,
                Step::Beside { slot } => terminal.beside = slot,
                Step::Offset { hours } => {
                    terminal.pacing.budget = format!("4/day+{hours}:00").parse().ok();
                    terminal.start();
                }
                Step::Checkpoint => terminal.save(),
                Step::Kill => terminal.start(),
                Step::Bypass { half_hours, slot, epsilon, task } => {
                    terminal.report_for(Portion { task, ..Portion::WHOLE }, slot.around(clock + half_hours * HOUR / 2), epsilon)
                }
            }

            for (slot, epsilon) in terminal.released.drain(..) {
                let day = terminal.pacing.window_at(slot.start);
                prop_assert!(day.contains(slot.end - 1) && by_day.keys().all(|other| *other == day.start || other.abs_diff(day.start) >= DAY as u64));
                *by_day.entry(day.start).or_default() += u32::from(epsilon.step());
            }
            prop_assert!(by_day.values().all(|&steps| steps <= budget.steps()), "{by_day:?}");
            let real_days = really_passed / DAY + 1;
            prop_assert!(!is_live || by_day.len() as i64 <= real_days + 1, "{by_day:?} in {real_days} days");
        }
    }
}
