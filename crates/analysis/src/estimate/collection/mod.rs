//! A field's reports, gathered from anywhere, and the estimates that they give.

mod findings;

use std::{collections::BTreeMap, sync::Arc};

use alpine_privacy::CheckedTable;
use alpine_protocol::{Field, Length, Scale};
use anyhow::{Result, ensure};
use rayon::prelude::*;

use self::findings::Statistics;
use super::{
    Weigh,
    answer::check_quantiles,
    average::{Average, NORMAL},
    debias::{Scorer, units},
    distribution::{self, Distribution},
    influence,
    internal::{Cell, Estimate, Grouping, Point, Series},
    newton::dot,
    sample::{Sample, Weighted},
    series::MAX_POINTS,
    study::Study,
};

const MAX_TABLES: usize = 10_000;
/// One table's reports share one ε, so their likelihood is sound. With this many its prior pulls
/// little, and it beats inexact scores. Each table so treated has this much of the weight, so that their
/// small leans cannot add up.
const ENOUGH_REPORTS: f64 = 2500.0;
const ENOUGH_WEIGHT: f64 = 0.25;

/// The reports of one field.
pub struct Collection {
    field: Field,
    pub(crate) tables: Vec<Arc<CheckedTable>>,
    /// Empty if only a series is wanted.
    pub(crate) whole: Sample,
    keeps_whole: bool,
    grouping: Option<Grouping>,
    points: BTreeMap<i64, Sample>,
    left_out: u64,
    study: Study,
    /// A sample for each side of the study: of each point, and under `None` of the whole.
    sides: BTreeMap<Option<i64>, Vec<Sample>>,
    /// How often each table gave each output.
    outputs: Vec<Vec<u64>>,
    /// For a map, every cell with its time.
    pub(super) timed: Option<Vec<(i64, Cell)>>,
}

/// When some reports were read.
#[derive(Debug, Clone, Copy)]
pub struct When {
    /// In seconds since 1970; for a slot, its middle.
    pub time: i64,
    /// The length of their slot, if they summarise one.
    pub slot: Option<Length>,
}

impl Collection {
    /// No reports yet. With a `grouping`, it can give a series too.
    pub fn new(field: Field, grouping: Option<Grouping>) -> Self {
        Self {
            field,
            tables: Vec::new(),
            whole: Sample::default(),
            keeps_whole: true,
            grouping,
            points: BTreeMap::new(),
            left_out: 0,
            study: Study::default(),
            sides: BTreeMap::new(),
            outputs: Vec::new(),
            timed: None,
        }
    }

    /// Has it answer a study's questions too. It must have no report yet.
    #[must_use]
    pub fn for_study(self, study: Study) -> Self {
        Self { study, ..self }
    }

    /// Like [`Self::new`], for a series and nothing else. That is much quicker.
    pub fn for_series(field: Field, grouping: Grouping) -> Self {
        Self { keeps_whole: false, ..Self::new(field, Some(grouping)) }
    }

    /// Like [`Self::new`], for a map. It keeps each report's time, by which two fields' reports are paired.
    pub fn for_map(field: Field) -> Self {
        Self { timed: Some(Vec::new()), ..Self::new(field, None) }
    }

    /// Gives a table its number.
    pub fn add_table(&mut self, table: Arc<CheckedTable>) -> Result<u16> {
        ensure!(table.value_levels() == self.field.domain().levels, "a table does not fit the field");
        ensure!(self.tables.len() < MAX_TABLES, "the reports use more than {MAX_TABLES} different tables");
        self.outputs.push(vec![0; table.values().len()]);
        self.tables.push(table);
        Ok((self.tables.len() - 1) as u16)
    }

    /// Adds reports. An output that their table cannot give is a dishonest terminal's, and left out.
    pub fn add(&mut self, cell: Cell, when: Option<When>) -> Result<()> {
        self.add_to(None, cell, when)
    }

    /// Adds reports that are also on one of the study's sides.
    pub fn add_to(&mut self, side: Option<usize>, cell: Cell, when: Option<When>) -> Result<()> {
        let table = &self.tables[usize::from(cell.table)];
        let output = usize::from(cell.output);
        if cell.reports == 0 || output >= table.values().len() || table.probability(0, output) == 0.0 {
            return Ok(());
        }
        let has_gaps = when.is_none_or(|when| when.slot < Some(Length::DAY))
            || cell.chance.is_some_and(|chance| chance.get() < 1.0);
        self.outputs[usize::from(cell.table)][output] += cell.reports;
        if let Some((timed, when)) = self.timed.as_mut().zip(when) {
            timed.push((when.time, cell));
        }
        let mut take_side = |point| {
            let sides = || self.study.sides.iter().map(|_| Sample::default()).collect();
            side.into_iter().for_each(|side| self.sides.entry(point).or_insert_with(sides)[side].push(cell));
        };
        if self.keeps_whole {
            take_side(None);
            self.whole.has_gaps |= has_gaps;
            self.whole.push(cell);
        }
        match (&mut self.grouping, when) {
            (None, _) => {}
            (Some(grouping), Some(When { time, slot })) if slot <= Some(grouping.length()) => {
                let key = grouping.point(time)?;
                take_side(Some(key));
                let point = self.points.entry(key).or_default();
                point.has_gaps |= has_gaps;
                point.push(cell);
                ensure!(
                    self.points.len() <= MAX_POINTS,
                    "the series has over {MAX_POINTS} points; ask for a shorter time"
                );
            }
            (Some(_), _) => self.left_out += cell.reports,
        }
        Ok(())
    }

    /// Whether it has no report.
    pub fn is_empty(&self) -> bool {
        self.whole.cells().is_empty() && self.points.is_empty() && self.left_out == 0
    }

    /// The field that it is of.
    pub fn field(&self) -> &Field {
        &self.field
    }

    /// Estimates the field over all reports.
    pub fn estimate(&self, weigh: Weigh, quantiles: &[f64]) -> Result<Estimate> {
        check_quantiles(quantiles)?;
        let field = &self.field;
        ensure!(!self.whole.cells().is_empty(), "no report holds the field `{}`", field.name());
        let sample = self.whole.weighted(weigh, self.tables.len());
        let tables: Vec<usize> = sample.tables().collect();
        let units = units(field.domain().levels);
        let scorers = self.scorers(&units);
        let mut bounded = sample.clone();
        let moved = influence::bound(&mut bounded, &scorers);
        let average = Average::of(&bounded, &scorers, &tables);
        let (mean, [below, above]) = self.refined_mean(&bounded, &scorers);
        let around = |margins| self.around(mean, margins, moved / average.presence);
        let noise = if self.whole.has_gaps {
            1.0
        } else {
            average.share_of_noise(&bounded, &scorers, &self.squares())
        };
        let no_value = self.no_value(&average, &tables, moved);

        // Each band's fit is a distribution, so none can move the mixture by more than its weight.
        let inflation =
            Some(average.cluster_margin / average.noise_margin).filter(|ratio| *ratio > 1.0).unwrap_or(1.0);
        let distribution =
            Distribution::fit(&sample, &self.tables, &sample.outputs(&self.tables), inflation.powi(2));
        let is_plain = self.study.sides.is_empty() && field.domain().categorical;
        let shares = if is_plain { Vec::new() } else { self.scorers_of_shares() };
        let mut estimate = Estimate {
            field: field.name().into(),
            reports: sample.reports,
            mean: self.value(mean),
            mean_interval: around([below, above].map(|margin| margin.max(average.cluster_margin))),
            noise_interval: around([below * noise, above * noise]),
            no_value_share: no_value.map(|(share, _)| share),
            no_value_interval: no_value.map(|(_, interval)| interval),
            unit: None,
            cohort: None,
            total: None,
            cut_off: self.cut_off(true),
            findings: self.findings(
                None,
                &self.whole,
                weigh,
                &Statistics { mean: &scorers, shares: &shares },
            ),
            excluded: 0,
            late: 0,
            warnings: self.warnings(),
            terminals: sample.weights.len(),
            weigh,
            quantiles: Vec::new(),
            histogram: distribution.histogram.clone(),
            levels: units.iter().map(|&unit| field.from_unit(unit)).collect(),
            categories: Vec::new(),
        };
        match field.scale() {
            Scale::Categorical(labels) => {
                estimate.categories = labels
                    .par_iter()
                    .enumerate()
                    .map(|(index, label)| distribution.category(index, label))
                    .collect();
            }
            Scale::Numeric { .. } => {
                estimate.quantiles = quantiles.par_iter().map(|&q| distribution.quantile(field, q)).collect();
            }
        }
        Ok(estimate)
    }

    /// Estimates the field's mean at each point; `None` without a grouping.
    pub fn series(&self, weigh: Weigh) -> Option<Series> {
        let by = self.grouping.as_ref()?.by;
        let estimate = self.estimator(weigh);
        let point = |(&key, sample): (&i64, &Sample)| estimate(Some(key), sample).at(by, key);
        Some(Series {
            by,
            series: self.points.par_iter().map(point).collect(),
            left_out: self.left_out,
            empty: Vec::new(),
        })
    }

    /// All reports as one point, which has no time; `None` if there are none.
    pub fn as_point(&self, weigh: Weigh) -> Option<Point> {
        (!self.whole.cells().is_empty()).then(|| self.estimator(weigh)(None, &self.whole))
    }

    /// Prepares the scores of every table, which all points share.
    fn estimator(&self, weigh: Weigh) -> impl Fn(Option<i64>, &Sample) -> Point + Sync {
        let levels = self.field.domain().levels;
        let scorers = self.scorers(&units(levels));
        let shares = self.scorers_of_shares();

        let is_gapless = |sample: &Sample| !sample.has_gaps && !sample.cells().is_empty();
        let squares = self.points.values().chain([&self.whole]).any(is_gapless).then(|| self.squares());

        move |key, sample| {
            let statistics = Statistics { mean: &scorers, shares: &shares };
            let findings = self.findings(key, sample, weigh, &statistics);
            let categories = self.categories(sample, weigh, &statistics);
            let squares = squares.as_ref().filter(|_| !sample.has_gaps);
            let mut sample = sample.weighted(weigh, self.tables.len());
            let tables: Vec<usize> = sample.tables().collect();
            let moved = influence::bound(&mut sample, &scorers);
            let average = Average::of(&sample, &scorers, &tables);
            let noise = squares.map_or(1.0, |squares| average.share_of_noise(&sample, &scorers, squares));
            let around = |margin: f64| self.around(average.value, [margin; 2], moved / average.presence);
            Point {
                start: None,
                hour: None,
                mean: self.value(average.value),
                mean_interval: around(average.margin()),
                noise_interval: around(average.noise_margin * noise),
                terminals: sample.weights.len(),
                reports: sample.reports,
                no_value_share: self.no_value(&average, &tables, moved).map(|(share, _)| share),
                total: None,
                cut_off: None,
                findings,
                provisional: false,
                shares: categories.iter().map(|&(label, share, _)| (label.into(), share)).collect(),
                share_intervals: categories
                    .iter()
                    .map(|&(label, _, interval)| (label.into(), interval))
                    .collect(),
            }
        }
    }

    /// The mean, and its margins below and above for these terminals: from the likelihood of each table that has
    /// enough of the reports but no exact scores, and from the scores of the rest.
    fn refined_mean(&self, sample: &Weighted<'_>, scorers: &[Scorer]) -> (f64, [f64; 2]) {
        let has_enough = |&table: &usize| {
            let mass = sample.by_table[table];
            !scorers[table].statistic.is_exact()
                && mass.weight >= ENOUGH_WEIGHT
                && mass.effective() >= ENOUGH_REPORTS
        };
        let (large, rest): (Vec<usize>, Vec<usize>) = sample.tables().partition(has_enough);
        let outputs = sample.outputs(&self.tables);
        let units = units(self.field.domain().levels);
        // Sums by weight: of the share that had a value, of those values, and of their margins.
        let (mut presence, mut total, mut margins) = (0.0, 0.0, [0.0_f64; 2]);
        for table in large {
            let weight = sample.by_table[table].weight;
            let fit = distribution::likelihood(sample, &self.tables, &outputs, &[table]).fit(1.0);
            let with_value: f64 = fit.distribution[..units.len()].iter().sum();
            let value = dot(&units, &fit.distribution) / with_value;
            // Counted as the mean, "no value" does not move it.
            let [low, high] = fit.interval(&[&units[..], &[value]].concat()[..fit.distribution.len()]);
            presence += weight * with_value;
            total += weight * with_value * value;
            margins = [margins[0] + weight * (value - low), margins[1] + weight * (high - value)];
        }
        if !rest.is_empty() {
            let average = Average::of(sample, scorers, &rest);
            let weight =
                average.presence * rest.iter().map(|&table| sample.by_table[table].weight).sum::<f64>();
            presence += weight;
            total += weight * average.value;
            // However few these reports are, their readings lie within the range.
            let margin = average.noise_margin.min(1.0 + average.value.abs());
            margins = margins.map(|other| other.hypot(weight * margin));
        }
        (total / presence, margins.map(|margin| margin / presence))
    }

    /// The share that had no value, and its interval, if any of these tables can tell.
    fn no_value(&self, average: &Average, tables: &[usize], moved: f64) -> Option<(f64, [f64; 2])> {
        let share = average.absence.clamp(0.0, 1.0);
        let margin = average.absence_margin.hypot(NORMAL * moved);
        let can_tell = tables.iter().any(|&table| self.tables[table].no_value().is_some());
        can_tell.then_some((share, [(share - margin).max(0.0), (share + margin).min(1.0)]))
    }

    fn squares(&self) -> Vec<Scorer> {
        let units = units(self.field.domain().levels);
        self.scorers(&units.iter().map(|unit| (2.0 * unit - 1.0).powi(2)).collect::<Vec<_>>())
    }

    pub(super) fn scorers(&self, target: &[f64]) -> Vec<Scorer> {
        self.tables.par_iter().map(|table| Scorer::new(table, target)).collect()
    }

    fn value(&self, unit: f64) -> f64 {
        self.field.from_unit(unit.clamp(0.0, 1.0))
    }

    /// The interval of a mean, of whose weight the share `moved` may belong anywhere in the range. One whose
    /// middle is beyond the range is moved to its end, so that it keeps its width.
    fn around(&self, mean: f64, [below, above]: [f64; 2], moved: f64) -> [f64; 2] {
        let inside = mean.clamp(0.0, 1.0);
        let low = mean - below.hypot(NORMAL * moved * inside);
        let high = mean + above.hypot(NORMAL * moved * (1.0 - inside));
        let middle = if (high - low).is_finite() { low.midpoint(high) } else { 0.5 };
        let shift = middle.clamp(0.0, 1.0) - middle;
        [self.value(low + shift), self.value(high + shift)]
    }
}
