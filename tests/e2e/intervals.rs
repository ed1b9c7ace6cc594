//! A study's intervals, over seeded trials with fleets that are drawn from the Swiss homes. Each home reports one
//! random hour a day at ε 4. The bounds are the product's goals. With `--nocapture` it prints the figures.

use std::{collections::BTreeMap, sync::Arc};

use alpine_analysis::estimate::{
    Weigh, When,
    internal::{By, Cell, Collection, Grouping, Map, Origin, Point, Study, Sums, Times},
};
use alpine_privacy::CheckedTable;
use alpine_protocol::{
    Domain, Epsilon, Field, Length, Split,
    internal::{Design, Encoding, Noise},
};
use alpine_tests::{homes, process::Scratch};
use rand::{Rng, SeedableRng, rngs::StdRng};
use rayon::prelude::*;

const TRIALS: u64 = 1000;
const DAYS: usize = 28;
const HOURS: usize = 24 * DAYS;
/// 3 kW, in the range of 10 kW.
const HIGH: f64 = 0.3;

/// An estimate, its interval, and the truth that this claims to cover.
type Outcome = (f64, [f64; 2], f64);

struct Population {
    /// Each home's clamped hours, as shares of the range, from a Monday on.
    homes: Vec<Vec<f64>>,
    table: Arc<CheckedTable>,
    scratch: Scratch,
}

impl Population {
    fn swiss() -> Option<Self> {
        let scratch = Scratch::with_data()?;
        let hours = |home: &Vec<f64>| {
            home.chunks(4).take(HOURS).map(|hour| (hour.iter().sum::<f64>() / 40_000.0).min(1.0)).collect()
        };
        let homes = homes::swiss(&scratch).iter().map(hours).collect();
        Some(Self { homes, table: homes::tables("builtin:best-mechanism", &[4.0]).remove(0), scratch })
    }

    /// The mean of `statistic` over all homes, in the hours that are wanted.
    fn mean(&self, is_wanted: impl Fn(usize) -> bool, statistic: impl Fn(f64) -> f64) -> f64 {
        let hours: Vec<_> = (0..HOURS).filter(|&hour| is_wanted(hour)).collect();
        let sum: f64 =
            self.homes.iter().flat_map(|home| hours.iter().map(|&hour| statistic(home[hour]))).sum();
        sum / (self.homes.len() * hours.len()) as f64
    }

    fn fleet(&self, size: usize, rng: &mut StdRng) -> Vec<&[f64]> {
        (0..size).map(|_| &self.homes[rng.random_range(0..self.homes.len())][..]).collect()
    }

    /// A fleet's reports. `observe` gives, for a terminal, an hour and its value: its side and what it then reads.
    fn collect(
        &self,
        study: &Study,
        fleet: &[&[f64]],
        rng: &mut StdRng,
        observe: impl Fn(usize, usize, f64) -> Option<(Option<usize>, f64)>,
    ) -> Collection {
        let mut collection = Collection::new("x:0:1".parse().unwrap(), None).for_study(study.clone());
        collection.add_table(self.table.clone()).unwrap();
        for ((terminal, home), day) in
            fleet.iter().enumerate().flat_map(|home| (0..DAYS).map(move |day| (home, day)))
        {
            let hour = 24 * day + rng.random_range(0..24);
            if let Some((side, value)) = observe(terminal, hour, home[hour]) {
                collection.add_to(side, report(terminal, &self.table, value, rng), Some(at(hour))).unwrap();
            }
        }
        collection
    }
}

fn report(terminal: usize, table: &CheckedTable, value: f64, rng: &mut StdRng) -> Cell {
    Cell {
        terminal: terminal as u32,
        table: 0,
        output: table.simulate_index(Some(value), rng) as u16,
        reports: 1,
        chance: None,
    }
}

fn at(hour: usize) -> When {
    When { time: 3600 * hour as i64, slot: Some(Length::HOUR) }
}

fn trials<T: Send>(trial: impl Fn(&mut StdRng) -> T + Sync) -> Vec<T> {
    (0..TRIALS).into_par_iter().map(|seed| trial(&mut StdRng::seed_from_u64(seed))).collect()
}

fn difference(point: Option<Point>, truth: f64) -> Outcome {
    let findings = point.unwrap().findings;
    (findings.difference.unwrap(), findings.difference_interval.unwrap(), truth)
}

/// Where the truth is no difference, 93% coverage is at most 7% of false findings.
fn judge(what: &str, homes: usize, outcomes: &[Outcome]) -> bool {
    let mean = |of: fn(&Outcome) -> f64| outcomes.iter().map(of).sum::<f64>() / outcomes.len() as f64;
    let coverage = mean(|&(_, [low, high], truth)| f64::from(low <= truth && truth <= high));
    let width = mean(|(_, [low, high], _)| (high - low) / 2.0)
        / mean(|(value, _, truth)| (value - truth).powi(2)).sqrt();
    println!(
        "{what}, {homes} homes: coverage {coverage:.3} of {}; half-width {width:.2} RMSEs",
        outcomes.len()
    );
    coverage >= if outcomes.iter().all(|outcome| outcome.2 == 0.0) { 0.93 } else { 0.92 } && width <= 3.0
}

fn is_night(hour: usize) -> bool {
    (hour + 2) % 24 < 8
}

#[test]
fn differences_shares_and_totals_cover_and_are_no_wider_than_they_need_be() {
    let Some(swiss) = Population::swiss() else { return };
    let (plain, is_weekday, is_after) = (|value| value, |hour| hour % 168 < 120, |hour| hour >= HOURS / 2);
    let (cohorts, times, both) = (
        Study::comparing(Some("a"), None),
        Study::comparing(None, Some("b")),
        Study::comparing(Some("a"), Some("b")),
    );
    let weekdays = swiss.mean(is_weekday, plain) - swiss.mean(|hour| !is_weekday(hour), plain);
    let (at_night, saved, high) = (
        swiss.mean(is_night, plain),
        swiss.mean(is_after, plain) * 0.2,
        swiss.mean(|_| true, |value| f64::from(value > HIGH)),
    );
    let mut verdicts = Vec::new();
    for homes in [30, 120, 403] {
        let compare =
            |study: &Study,
             truth: f64,
             observe: &(dyn Fn(usize, usize, f64) -> Option<(Option<usize>, f64)> + Sync)| {
                trials(|rng| {
                    difference(
                        swiss
                            .collect(study, &swiss.fleet(homes, rng), rng, observe)
                            .as_point(Weigh::Terminal),
                        truth,
                    )
                })
            };
        let of_a = |terminal| terminal < homes / 3;
        let side = |terminal| Study::side(Some(of_a(terminal)), None);
        let tariff = |saving: f64| {
            move |terminal, hour, value: f64| {
                Some((
                    Study::side(Some(of_a(terminal)), Some(is_after(hour))),
                    value * (1.0 - saving * f64::from(of_a(terminal) && is_after(hour))),
                ))
            }
        };
        let shares = trials(|rng| {
            let fleet = swiss.fleet(homes, rng);
            let collection = swiss.collect(
                &Study { above: Some(HIGH), ..Study::default() },
                &fleet,
                rng,
                |_, _, value| Some((None, value)),
            );
            let findings = collection.as_point(Weigh::Terminal).unwrap().findings;
            let total = collection
                .total(&(0..homes as u32).map(|terminal| (terminal, HOURS as f64)).collect())
                .unwrap();
            [
                (findings.share_above.unwrap(), findings.share_above_interval.unwrap(), high),
                (total.total, total.total_interval, fleet.concat().iter().sum()),
            ]
        });
        let kinds = [
            (
                "cohorts that are alike",
                compare(&cohorts, 0.0, &|terminal, hour, value| {
                    is_night(hour).then(|| (side(terminal), value))
                }),
            ),
            (
                "cohorts that differ",
                compare(&cohorts, at_night / 2.0, &|terminal, hour, value| {
                    is_night(hour).then(|| (side(terminal), if of_a(terminal) { value } else { value / 2.0 }))
                }),
            ),
            (
                "weekdays and weekends",
                compare(&times, weekdays, &|_, hour, value| {
                    Some((Study::side(None, Some(is_weekday(hour))), value))
                }),
            ),
            ("a tariff with no effect", compare(&both, 0.0, &tariff(0.0))),
            ("a tariff that saves a fifth", compare(&both, -saved, &tariff(0.2))),
            ("the share above 3 kW", shares.iter().map(|both| both[0]).collect()),
            ("the total", shares.iter().map(|both| both[1]).collect()),
        ];
        verdicts.extend(kinds.iter().map(|(what, outcomes)| judge(what, homes, outcomes)));
    }
    assert!(!verdicts.contains(&false));
}

/// A home's category, and its cell, is that of its load: under 500 W, under 3 kW, or more.
#[test]
fn the_shares_of_categories_and_cells_add_up_and_cover_and_so_do_cells_means() {
    let Some(swiss) = Population::swiss() else { return };
    let class = |value: f64| usize::from(value > 0.05) + usize::from(value > HIGH);
    let share = swiss.mean(|_| true, |value| f64::from(class(value) == 1));
    let mean = swiss.mean(|_| true, |value| value * f64::from(class(value) == 1)) / share;
    let place: Field = "at:h3:47,8:7:1".parse().unwrap();
    let table =
        |epsilon, domain| homes::table_of("builtin:best-mechanism", Epsilon::floor(epsilon).unwrap(), domain);
    let (of_places, of_values) = (table(2.0, place.domain()), table(2.0, Domain::NUMERIC));
    let mut verdicts = Vec::new();
    for homes in [30, 403] {
        let outcomes = trials(|rng| {
            let [mut places, mut values] = [place.clone(), "x:0:1".parse().unwrap()].map(Collection::for_map);
            places.add_table(of_places.clone()).unwrap();
            values.add_table(of_values.clone()).unwrap();
            for (terminal, home) in swiss.fleet(homes, rng).into_iter().enumerate() {
                for day in 0..DAYS {
                    let hour = 24 * day + rng.random_range(0..24);
                    places
                        .add(
                            report(terminal, &of_places, class(home[hour]) as f64 / 7.0, rng),
                            Some(at(hour)),
                        )
                        .unwrap();
                    values.add(report(terminal, &of_values, home[hour], rng), Some(at(hour))).unwrap();
                }
            }
            let (map, point) = (
                Map::of(&places, Some(&values), Weigh::Terminal).unwrap(),
                places.as_point(Weigh::Terminal).unwrap(),
            );
            let cell = &map.features[1].properties;
            assert!((point.shares.values().sum::<f64>() - 1.0).abs() < 1e-9);
            let of_cell = cell.mean.zip(cell.mean_interval).map(|(found, interval)| (found, interval, mean));
            [
                Some((point.shares[&cell.cell], point.share_intervals[&cell.cell], share)),
                Some((cell.share, cell.share_interval.unwrap(), share)),
                of_cell,
            ]
        });
        for (index, what) in ["a category's share", "a cell's share", "a cell's mean"].into_iter().enumerate()
        {
            verdicts.push(judge(what, homes, &Vec::from_iter(outcomes.iter().filter_map(|all| all[index]))));
        }
    }
    assert!(!verdicts.contains(&false));
}

/// Each aggregator's discrete Laplace noise is the difference of two geometric draws.
#[test]
fn secure_differences_and_shares_cover() {
    let Some(swiss) = Population::swiss() else { return };
    let field: Field = "x:0:1".parse().unwrap();
    let design = Design {
        thresholds: vec![("x".into(), HIGH)],
        ..Design::of("4/day".parse().unwrap(), Length::HOUR, Noise::Laplace)
    };
    let aggregations = design.aggregations(std::slice::from_ref(&field), &Split::Even).unwrap();
    let cohorts = [&swiss.homes[..120], &swiss.homes[120..]];
    let sum_of = |homes: &[Vec<f64>], hour: usize, above: Option<f64>| {
        homes.iter().map(|home| above.map_or(home[hour], |above| f64::from(home[hour] > above))).sum::<f64>()
    };
    let mean = |homes: &[Vec<f64>], above| {
        (0..168).map(|hour| sum_of(homes, hour, above)).sum::<f64>() / (168 * homes.len()) as f64
    };
    let outcomes = trials(|rng| {
        let study = Study { above: Some(HIGH), ..Study::comparing(Some("a"), None) };
        let mut sums = Sums::new(field.clone(), 0..i64::MAX, Times::new(None, None, &"UTC".parse().unwrap()))
            .for_study(study, None);
        for (sum, (homes, cohort)) in
            aggregations.iter().flat_map(|sum| cohorts.iter().zip(0..).map(move |cohort| (sum, cohort)))
        {
            for hour in (0..168).step_by(sum.slots() as usize) {
                let mut geometric = || (-sum.scale.get() * (1.0 - rng.random::<f64>()).ln()) as i64;
                let exact = if sum.encoding == Encoding::Counts {
                    vec![0; 2]
                } else {
                    vec![(255.0 * sum_of(homes, hour, sum.above)).round() as i64]
                };
                let noisy: Vec<_> = exact
                    .iter()
                    .map(|exact| exact + geometric() - geometric() + geometric() - geometric())
                    .collect();
                sums.add(
                    sum,
                    Origin { cohort, is_compared: Some(cohort == 0), start: 3600 * hour as i64 },
                    homes.len() as u64,
                    &noisy,
                )
                .unwrap();
            }
        }
        let findings = sums.series(&Grouping::new(By::Month, None)).unwrap().series.remove(0).findings;
        [
            (
                findings.difference.unwrap(),
                findings.difference_interval.unwrap(),
                mean(cohorts[0], None) - mean(cohorts[1], None),
            ),
            (
                findings.share_above.unwrap(),
                findings.share_above_interval.unwrap(),
                mean(&swiss.homes, Some(HIGH)),
            ),
        ]
    });
    let verdicts = [(0, "a secure difference"), (1, "a secure share above 3 kW")]
        .map(|(index, what)| judge(what, 403, &Vec::from_iter(outcomes.iter().map(|both| both[index]))));
    assert_eq!(verdicts, [true; 2]);
}

/// The power rises with the fleet. So the plan is within 25% if a fleet of 1/1.25 of it finds the difference less than four times
/// in five, and one of 1/0.75 more often.
#[test]
fn the_plan_says_how_many_homes_a_difference_needs() {
    let Some(swiss) = Population::swiss() else { return };
    for (hours, is_wanted, cohort, wanted) in
        [("22-06", is_night as fn(usize) -> bool, 0.5, 600.0), ("0-24", |_| true, 0.2, 800.0)]
    {
        let mean = swiss.mean(is_wanted, |value| value);
        let spread = swiss.mean(is_wanted, |value| (value - mean).powi(2)).sqrt();
        let own = |home: &Vec<f64>| {
            (0..HOURS).filter(|&hour| is_wanted(hour)).map(|hour| home[hour] - mean).sum::<f64>()
                / (0..HOURS).filter(|&hour| is_wanted(hour)).count() as f64
        };
        let between =
            (swiss.homes.iter().map(|home| own(home).powi(2)).sum::<f64>() / swiss.homes.len() as f64).sqrt();
        let [mean_watts, spread, between] = [mean, spread, between].map(|share| share * 10_000.0);
        let plan = swiss.scratch.run(&format!(
            "alpine-edge plan --terminals 100 --budget 4/day --slot 1h --field x:0:10000 --mechanism builtin:best-mechanism --json \
             --difference {wanted} --hours {hours} --cohort-share {cohort} --mean {mean_watts} --spread {spread} --terminal-spread {between}"
        ));
        let planned = plan.json()["trial"]["terminals_needed"].as_f64().unwrap();
        // The cohort uses so much more in every hour, as far as the range lets it.
        let added = (0..8).fold(wanted / 10_000.0, |added, _| {
            added * wanted / 10_000.0 / (swiss.mean(is_wanted, |value| (value + added).min(1.0)) - mean)
        });
        let power = |homes: f64| {
            let found = trials(|rng| {
                let is_in = |terminal: usize| (terminal as f64) < cohort * homes;
                let observe = |terminal, hour, value: f64| {
                    is_wanted(hour).then(|| {
                        (
                            Study::side(Some(is_in(terminal)), None),
                            (value + added * f64::from(is_in(terminal))).min(1.0),
                        )
                    })
                };
                let collection = swiss.collect(
                    &Study::comparing(Some("a"), None),
                    &swiss.fleet(homes as usize, rng),
                    rng,
                    observe,
                );
                f64::from(difference(collection.as_point(Weigh::Terminal), 0.0).1[0] > 0.0)
            });
            found.iter().sum::<f64>() / TRIALS as f64
        };
        let powers =
            BTreeMap::from([1.25, 1.0, 0.75].map(|ratio| ((planned / ratio) as u32, power(planned / ratio))));
        println!("{wanted} W in the hours {hours} is planned for {planned} homes, and found by {powers:?}");
        assert!(powers.values().next() < Some(&0.8) && powers.values().last() > Some(&0.8));
    }
}
