//! Reference data as terminals really send it: at their period, or in the slots that their budget pays for.

use std::{ops::Range, time::Duration};

use alpine_privacy::Division;
use alpine_protocol::{Epsilon, Field, Pacing, Summary};
use alpine_readings::statistics::mean;
use anyhow::{Context, Result, ensure};
use rand::{Rng, seq::index};

use super::{Findings, Noise, Reference, Tabulate, Trial, noise::Drawing};

const MAX_REPORTS: f64 = 50e6;
/// With more rows than this for each report, one draw is mostly luck, so the mean of several is taken.
const SPARSE: usize = 10;
const DRAWS: u64 = 30;
const DAY: f64 = 86_400.0;

/// When terminals report.
#[derive(Debug, Clone, Copy)]
pub struct Stream {
    /// The time between the reference data's rows. If it is unknown, each row is one report.
    pub row_interval: Option<Duration>,
    /// The time between readings; zero for one of each row.
    pub period: Duration,
    /// The terminals' slots, if they report in slots.
    pub pacing: Option<Pacing>,
}

/// What terminals are put to the test with.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    /// The reference data.
    pub reference: &'a Reference,
    /// The task's fields and split.
    pub noise: &'a Noise<'a>,
    /// The operator's model for the downstream task.
    pub model: Option<&'a [u8]>,
    /// The trial with no noise.
    pub control: &'a Trial,
}

/// What the edge sees of the reference data.
struct Seen {
    /// For each row: the mean of the reports that cover it, or their commonest category. A row that no
    /// report covers repeats the one before.
    rows: Vec<Vec<f64>>,
    reports: usize,
    /// What a terminal spends in a day, if the time between its reports is known.
    epsilon_per_day: Option<f64>,
}

/// The reports so far of each row, field by field: the sum of a number, or a count for each category.
struct Coverage<'a> {
    fields: &'a [Field],
    reports: usize,
    rows: Vec<(u32, Vec<Vec<f64>>)>,
}

impl Stream {
    /// Sends the reference data, and attacks what is seen. The policy proposes each of `budgets` in turn.
    pub fn measure(
        &self,
        setting: Setting<'_>,
        mechanism: &mut dyn Tabulate,
        budgets: &[Epsilon],
    ) -> Result<(Trial, Findings)> {
        let Setting { reference, noise, model, control } = setting;
        let first = self.send(reference, noise, mechanism, budgets, 0)?;
        let judge = |trial: Trial| {
            let findings = trial.judge(control, reference, first.epsilon_per_day);
            (trial, findings)
        };
        if first.reports * SPARSE >= reference.rows.len() {
            return Trial::run(reference, &first.rows, model, 0).map(judge);
        }

        let mut trials = Vec::new();
        for draw in 0..DRAWS {
            // A report that covered a training run and a testing run would link their labels, whatever it held.
            let mut rows = Vec::new();
            while rows.len() < reference.rows.len() {
                let seen = self.send(reference, noise, mechanism, budgets, draw << 32 | rows.len() as u64)?;
                rows.extend(seen.rows.into_iter().skip(rows.len()).take(reference.run_length()));
            }
            trials.push(Trial::run(reference, &rows, model, 0)?);
        }
        Ok(judge(Trial::mean(&trials)))
    }

    fn send(
        &self,
        reference: &Reference,
        noise: &Noise<'_>,
        mechanism: &mut dyn Tabulate,
        budgets: &[Epsilon],
        seed: u64,
    ) -> Result<Seen> {
        ensure!(
            !budgets.is_empty() && self.row_interval != Some(Duration::ZERO),
            "`row_interval` must be more than nothing"
        );
        let mut drawing = noise.drawing(reference, mechanism, seed)?;
        let mut coverage = Coverage::new(reference);
        let epsilon_per_day = match self.pacing {
            Some(pacing) => Some(self.send_slots(pacing, reference, budgets, &mut drawing, &mut coverage)?),
            None => self.send_readings(reference, budgets, &mut drawing, &mut coverage)?,
        };
        Ok(Seen { reports: coverage.reports, rows: coverage.finish(), epsilon_per_day })
    }

    fn send_readings(
        &self,
        reference: &Reference,
        budgets: &[Epsilon],
        drawing: &mut Drawing<'_>,
        coverage: &mut Coverage<'_>,
    ) -> Result<Option<f64>> {
        let period = Some(self.period).filter(|period| !period.is_zero()).or(self.row_interval);
        let per_row = self.row_interval.zip(period).map_or(1.0, |(row, period)| row.div_duration_f64(period));
        let reports = check_count(reference.rows.len() as f64 * per_row)?;
        for (report, &epsilon) in (0..reports).zip(budgets.iter().cycle()) {
            let row = ((report as f64 / per_row) as usize).min(reference.rows.len() - 1);
            coverage.add(row..row + 1, &drawing.release(&reference.rows[row], epsilon)?);
        }
        Ok(period
            .map(|period| mean(budgets.iter().map(|epsilon| epsilon.get())) * DAY / period.as_secs_f64()))
    }

    fn send_slots(
        &self,
        pacing: Pacing,
        reference: &Reference,
        budgets: &[Epsilon],
        drawing: &mut Drawing<'_>,
        coverage: &mut Coverage<'_>,
    ) -> Result<f64> {
        let row = self.row_interval.context(
            "terminals report in slots, so the reference data needs a column of times, or `row_interval`",
        )?;
        let rows_per_slot = f64::from(pacing.slot.seconds()) / row.as_secs_f64();
        let slots = pacing.window().seconds() / pacing.slot.seconds();
        let all_slots = check_count(reference.rows.len() as f64 / rows_per_slot)?;
        let windows = all_slots.div_ceil(slots as usize);
        let mut spent = 0;
        for (window, &proposed) in (0..windows).zip(budgets.iter().cycle()) {
            let everything = Division { reports: 1, share: u32::MAX };
            let division = pacing
                .budget
                .map_or(everything, |budget| Division::of(budget.steps(), proposed, slots, true));
            let epsilon =
                Epsilon::from_step(division.share.min(proposed.step().into()) as u8).unwrap_or(Epsilon::MIN);
            spent += u64::from(epsilon.step()) * u64::from(division.reports);
            for picked in index::sample(&mut drawing.rng, slots as usize, division.reports as usize) {
                let slot = (window * slots as usize + picked) as f64;
                let rows = (slot * rows_per_slot) as usize
                    ..(((slot + 1.0) * rows_per_slot).ceil() as usize).min(reference.rows.len());
                if !rows.is_empty() {
                    let summary = summarise(
                        &reference.fields,
                        &reference.rows[rows.clone()],
                        pacing.summary,
                        &mut drawing.rng,
                    );
                    coverage.add(rows, &drawing.release(&summary, epsilon)?);
                }
            }
        }
        Ok(spent as f64 * DAY
            / (f64::from(Epsilon::STEPS_PER_UNIT) * windows as f64 * f64::from(pacing.window().seconds())))
    }
}

fn check_count(reports: f64) -> Result<usize> {
    ensure!(
        reports <= MAX_REPORTS,
        "the reference data spans over {MAX_REPORTS} readings or slots; use fewer `rows`"
    );
    Ok(reports.ceil() as usize)
}

fn summarise(fields: &[Field], rows: &[Vec<f64>], summary: Summary, rng: &mut impl Rng) -> Vec<f64> {
    let of_field = |(index, field): (usize, &Field)| {
        let values = rows.iter().map(|row| row[index]);
        match summary {
            _ if field.domain().categorical => rows[rng.random_range(0..rows.len())][index],
            Summary::Mean => mean(values),
            Summary::Min => values.fold(f64::MAX, f64::min),
            Summary::Max => values.fold(f64::MIN, f64::max),
            Summary::Last => rows[rows.len() - 1][index],
        }
    };
    fields.iter().enumerate().map(of_field).collect()
}

impl<'a> Coverage<'a> {
    fn new(reference: &'a Reference) -> Self {
        let width = |field: &Field| if field.domain().categorical { field.domain().levels } else { 1 };
        let empty = reference.fields.iter().map(|field| vec![0.0; width(field)]).collect();
        Self { fields: &reference.fields, reports: 0, rows: vec![(0, empty); reference.rows.len()] }
    }

    fn add(&mut self, rows: Range<usize>, report: &[f64]) {
        self.reports += 1;
        for (reports, sums) in &mut self.rows[rows] {
            *reports += 1;
            for (sums, &value) in sums.iter_mut().zip(report) {
                match &mut sums[..] {
                    [sum] => *sum += value,
                    counts => counts[(value.round() as usize).min(counts.len() - 1)] += 1.0,
                }
            }
        }
    }

    fn finish(self) -> Vec<Vec<f64>> {
        let seen = |(reports, sums): &(u32, Vec<Vec<f64>>)| {
            let of_field = |sums: &Vec<f64>| match sums[..] {
                [sum] => sum / f64::from(*reports),
                _ => (0..sums.len()).max_by(|&a, &b| sums[a].total_cmp(&sums[b])).unwrap_or(0) as f64,
            };
            (*reports > 0).then(|| sums.iter().map(of_field).collect::<Vec<_>>())
        };
        // The rows before the first report repeat the last one, since a fixed value would mark them out.
        let middle = || self.fields.iter().map(|field| field.from_unit(0.5)).collect();
        let mut last = self.rows.iter().rev().find_map(seen).unwrap_or_else(middle);
        let of_row = |row| {
            last = seen(row).unwrap_or_else(|| last.clone());
            last.clone()
        };
        self.rows.iter().map(of_row).collect()
    }
}
