//! A field's secure sums, and the estimates that they give. They have the shapes of those from local noise.
//!
//! A sum tells nothing of how terminals differ, so both of a mean's intervals are for these very terminals.

mod findings;

use std::{collections::BTreeMap, ops::Range};

use alpine_protocol::{
    Field, Length, Scale, Span,
    internal::{Aggregation, Encoding, Noise},
};
use anyhow::{Result, ensure};

use super::{
    Category, Quantile, Weigh,
    answer::{CutOff, Estimate, Total, check_quantiles},
    debias::units,
    distribution::MAX_CATEGORY_INTERVALS,
    pool::{Pool, REACH},
    series::{Grouping, Point, Series},
    study::{Findings, Study},
    times::Times,
};

/// One window's share with no value is remarked on if it is this many standard deviations above nothing.
const STANDS_OUT: f64 = 4.0;

/// The closed batches of one field.
pub struct Sums {
    field: Field,
    /// The times that are asked about. A slot counts if its middle does.
    span: Range<i64>,
    times: Times,
    /// The reports whose slots are of those times only in part.
    pub straddling: u64,
    /// How many levels its histogram or its categories have, if it has either.
    levels: Option<usize>,
    study: Study,
    /// The times that are compared with the others, if any.
    compared: Option<Times>,
    slots: Vec<SlotSum>,
    /// The sums of whether a value is above one of the study's thresholds, each with that.
    beyond: Vec<(f64, SlotSum)>,
    /// By their cohorts, and the first second of their windows.
    counts: BTreeMap<(u8, i64), Counts>,
}

/// Whose a batch is, and of when.
#[derive(Clone, Copy)]
pub struct Origin {
    /// The number of its cohort. Each cohort's sums have noise of their own.
    pub cohort: u8,
    /// If cohorts are compared, whether it is the one that is named.
    pub is_compared: Option<bool>,
    /// Its first second.
    pub start: i64,
}

/// One slot's sum of places in the range, or its count at each level.
struct SlotSum {
    cohort: u8,
    side: Option<usize>,
    start: i64,
    length: Length,
    reports: u64,
    elements: Vec<f64>,
    variance: f64,
}

/// The shares of a window's slots that had no value, and one that was cut off.
struct Counts {
    end: i64,
    shares: [f64; 2],
    variance: f64,
}

/// The variance of each element of a sum of so many reports, in which a report adds at most 1.
pub(super) fn variance(sum: &Aggregation, reports: u64) -> f64 {
    let (scale, length, top) = (sum.scale.get(), sum.length() as f64, top_of(sum));
    let of_one_aggregator = match sum.noise {
        Noise::Laplace => 0.5 / (0.5 / scale).sinh().powi(2),
        Noise::Cube => (length + 1.0) * (length + 2.0) * scale * scale / 3.0,
    };
    // Rounding a value at random adds at most a quarter of a level's square.
    let rounding = if top > 1.0 { reports as f64 / 4.0 } else { 0.0 };
    (2.0 * of_one_aggregator + rounding) / (top * top)
}

fn top_of(sum: &Aggregation) -> f64 {
    if let Encoding::OneOf(_) = sum.encoding { 1.0 } else { Aggregation::TOP.into() }
}

impl Sums {
    /// No sums yet. Those of earlier times may be added too, for their counts.
    pub fn new(field: Field, span: Range<i64>, times: Times) -> Self {
        let (study, slots, beyond, counts) = Default::default();
        Self { field, span, times, straddling: 0, levels: None, study, compared: None, slots, beyond, counts }
    }

    /// Has it answer a study's questions too. It must have no sum yet.
    #[must_use]
    pub fn for_study(self, study: Study, compared: Option<Times>) -> Self {
        Self { study, compared, ..self }
    }

    /// Adds the noisy sum of a batch.
    pub fn add(&mut self, sum: &Aggregation, origin: Origin, reports: u64, elements: &[i64]) -> Result<()> {
        let Origin { cohort, is_compared, start } = origin;
        ensure!(elements.len() == sum.length() && reports > 0, "a stored sum does not fit its offer");
        let (top, variance) = (top_of(sum), variance(sum, reports));
        let elements: Vec<f64> = elements.iter().map(|&element| element as f64 / top).collect();
        let (slots, counts) = match sum.encoding {
            Encoding::Value | Encoding::OneOf(_) => (vec![&elements[..]], None),
            Encoding::Counts | Encoding::Vector => {
                let (values, counts) = elements.split_at(elements.len() - 2);
                (values.chunks(1).collect(), Some([counts[0], counts[1]]))
            }
        };
        if let Encoding::OneOf(levels) = sum.encoding {
            self.levels = Some(levels.into());
        }
        if let Some(counts) = counts.filter(|_| sum.above.is_none()) {
            let Span { end, .. } = sum.span.around(start);
            let count = reports as f64;
            self.counts.insert(
                (cohort, start),
                Counts { end, shares: counts.map(|sum| sum / count), variance: variance / count.powi(2) },
            );
        }
        for (elements, start) in slots.into_iter().zip((start..).step_by(sum.slot.seconds() as usize)) {
            let time = sum.slot.around(start);
            let is_of_the_times = self.compared.as_ref().map(|times| times.hold(time));
            let side = Study::side(is_compared, is_of_the_times.flatten());
            let slot = SlotSum {
                cohort,
                side,
                start,
                length: sum.slot,
                reports,
                elements: elements.into(),
                variance,
            };
            match (self.times.hold(time), is_of_the_times, sum.above) {
                _ if !self.span.contains(&slot.middle()) => {}
                (Some(false), ..) => {}
                (None, _, above) | (_, Some(None), above) => self.straddling += above.map_or(reports, |_| 0),
                (.., Some(threshold)) => self.beyond.push((threshold, slot)),
                (.., None) => self.slots.push(slot),
            }
        }
        Ok(())
    }

    /// Whether it has no slot.
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// The field that it is of.
    pub fn field(&self) -> &Field {
        &self.field
    }

    /// Estimates the field over all slots. Only a histogram gives quantiles.
    pub fn estimate(&self, quantiles: &[f64]) -> Result<Estimate> {
        check_quantiles(quantiles)?;
        let slots = &Vec::from_iter(&self.slots);
        let (pool, point) = (self.pool(slots), self.studied(slots, &Vec::from_iter(&self.beyond)));
        let (absence, margin) = pool.sum(&pool.missing());
        let histogram = self.levels.map_or_else(Vec::new, |_| pool.distribution(self.is_numeric()));
        let quantiles = quantiles.iter().filter(|_| self.is_numeric() && self.levels.is_some());
        Ok(Estimate {
            field: self.field.name().into(),
            reports: point.reports,
            mean: point.mean,
            mean_interval: point.mean_interval,
            noise_interval: point.noise_interval,
            terminals: point.terminals,
            no_value_share: point.no_value_share,
            no_value_interval: Some(
                [-margin, margin].map(|margin| (absence.clamp(0.0, 1.0) + margin).clamp(0.0, 1.0)),
            ),
            total: point.total,
            cut_off: point.cut_off,
            findings: point.findings,
            unit: None,
            cohort: None,
            excluded: 0,
            late: 0,
            warnings: self.warnings(),
            weigh: Weigh::Report,
            quantiles: quantiles.map(|&q| self.quantile(&pool, &histogram, q)).collect(),
            levels: self
                .levels
                .map(units)
                .into_iter()
                .flatten()
                .map(|unit| self.field.from_unit(unit))
                .collect(),
            categories: self.categories(&pool),
            histogram,
        })
    }

    /// Estimates the field's mean at each point.
    pub fn series(&self, grouping: &Grouping) -> Result<Series> {
        let (mut grouping, mut left_out) = (grouping.clone(), 0);
        let mut points = BTreeMap::<i64, Vec<&SlotSum>>::new();
        for slot in &self.slots {
            if slot.length <= grouping.length() {
                points.entry(grouping.point(slot.middle())?).or_default().push(slot);
            } else {
                left_out += slot.reports;
            }
        }
        let mut beyond = BTreeMap::<i64, Vec<_>>::new();
        for sum in &self.beyond {
            beyond.entry(grouping.point(sum.1.middle())?).or_default().push(sum);
        }
        let point = |(key, slots): (i64, Vec<&SlotSum>)| {
            self.studied(&slots, &beyond.remove(&key).unwrap_or_default()).at(grouping.by, key)
        };
        Ok(Series {
            by: grouping.by,
            series: points.into_iter().map(point).collect(),
            left_out,
            empty: Vec::new(),
        })
    }

    /// All slots as one point, which has no time; `None` if there are none.
    pub fn as_point(&self) -> Option<Point> {
        (!self.is_empty()).then(|| self.point(&Vec::from_iter(&self.slots)))
    }

    /// What makes the estimates less than they seem, in words.
    pub fn warnings(&self) -> Vec<String> {
        let slots = &Vec::from_iter(&self.slots);
        let (pool, point) = (self.pool(slots), self.point(slots));
        let (name, cut_off) = (self.field.name(), point.cut_off.and_then(|ends| ends.warning(&self.field)));
        let (absence, margin) = pool.sum(&pool.missing());
        let stands_out = |slot: &SlotSum| {
            self.counts_of(slot)
                .is_some_and(|(_, counts)| counts.shares[0] > STANDS_OUT * counts.variance.sqrt())
        };
        let has_gaps = self.levels.is_none() && (absence > margin || self.slots.iter().any(stands_out));
        let gaps = has_gaps.then(|| {
            format!(
                "some slots had no value of `{name}`. Only each day's share of them is known, so gaps that follow the hour \
                 bend the curve, beyond its intervals"
            )
        });
        let provisional = point.provisional.then(|| {
            format!(
                "the slots with no value of `{name}` are not yet counted for all of this time. Until then its means go by \
                 the last count, or take no slot to be missing"
            )
        });
        [cut_off, gaps, provisional].into_iter().flatten().collect()
    }

    fn point(&self, slots: &[&SlotSum]) -> Point {
        let (pool, field) = (self.pool(slots), &self.field);
        let reports: u64 = slots.iter().map(|slot| slot.reports).sum();
        let top = self.levels.map(|levels| levels as f64 - 1.0);
        let is_histogram = self.is_numeric() && top.is_some();
        let values = pool.weights(|level| top.map_or(1.0, |top| level as f64 / top), is_histogram.into());
        let rounding = top.filter(|_| is_histogram).map_or(0.0, |top| 0.25 / (top * top * reports as f64));
        let (mean, interval) = pool.ratio(&values, rounding);
        let interval = interval.map(|unit| field.from_unit(unit));
        let categories =
            if self.labels().len() <= MAX_CATEGORY_INTERVALS { self.categories(&pool) } else { Vec::new() };
        let (cut_off_share, cut_off_interval) = pool.ratio(&pool.weights(|_| 0.0, 1.0), 0.0);
        let is_uncounted =
            |slot: &&SlotSum| self.counts_of(slot).is_none_or(|(_, counts)| counts.end <= slot.start);
        Point {
            start: None,
            hour: None,
            mean: field.from_unit(mean),
            mean_interval: interval,
            noise_interval: interval,
            terminals: most_at_once(slots),
            reports,
            no_value_share: Some(pool.sum(&pool.missing()).0.clamp(0.0, 1.0)),
            total: self.is_numeric().then(|| self.total(&pool, &values, rounding, reports as f64)),
            cut_off: self.is_numeric().then_some(CutOff {
                cut_off_share,
                cut_off_interval,
                low_end_share: None,
            }),
            findings: Findings::default(),
            share_intervals: categories
                .iter()
                .filter_map(|category| Some((category.label.clone(), category.interval?)))
                .collect(),
            provisional: self.levels.is_none() && slots.iter().any(is_uncounted),
            shares: categories.into_iter().map(|category| (category.label, category.share)).collect(),
        }
    }

    fn categories(&self, pool: &Pool) -> Vec<Category> {
        let shares = if self.is_numeric() { Vec::new() } else { pool.distribution(false) };
        let category = |(index, (label, share)): (usize, (&String, f64))| {
            let (_, [low, high]) = pool.ratio(&pool.weights(|level| f64::from(level == index), 0.0), 0.0);
            Category { label: label.clone(), share, interval: Some([low.min(share), high.max(share)]) }
        };
        self.labels().iter().zip(shares).enumerate().map(category).collect()
    }

    fn total(&self, pool: &Pool, values: &[f64], rounding: f64, slots: f64) -> Total {
        let (low, high) = self.field.range();
        let weights: Vec<f64> = values
            .iter()
            .zip(pool.missing())
            .map(|(value, missing)| (high - low) * value - low * missing)
            .collect();
        let (sum, margin) = pool.sum(&weights);
        let (total, margin) =
            (slots * (low + sum), slots * margin.hypot(REACH * (high - low) * rounding.sqrt()));
        Total { total, total_interval: [total - margin, total + margin] }
    }

    fn pool(&self, slots: &[&SlotSum]) -> Pool {
        let reports: f64 = slots.iter().map(|slot| slot.reports as f64).sum();
        let mean = |index: usize| slots.iter().map(|slot| slot.elements[index]).sum::<f64>() / reports;
        let variance = slots.iter().map(|slot| slot.variance).sum::<f64>() / reports.powi(2);
        if let Some(levels) = self.levels {
            return Pool::of_shares(&(0..levels + 2).map(mean).collect::<Vec<_>>(), variance);
        }
        // The slots of one window share its counts, and their noise.
        let mut windows = BTreeMap::new();
        for slot in slots {
            if let Some((window, counts)) = self.counts_of(slot) {
                windows.entry(window).or_insert((counts, 0.0)).1 += slot.reports as f64 / reports;
            }
        }
        let share =
            |index: usize| windows.values().map(|(counts, weight)| weight * counts.shares[index]).sum();
        let of_counts = windows.values().map(|(counts, weight)| weight * weight * counts.variance).sum();
        Pool::of(vec![mean(0), share(0), share(1)], vec![variance, of_counts, of_counts])
    }

    /// The counts of the slot's window, or else the last before it.
    fn counts_of(&self, slot: &SlotSum) -> Option<(&(u8, i64), &Counts)> {
        self.counts.range((slot.cohort, i64::MIN)..=(slot.cohort, slot.start)).next_back()
    }

    /// Each level stands for the half step on either side of it.
    fn quantile(&self, pool: &Pool, histogram: &[f64], q: f64) -> Quantile {
        let top = histogram.len() - 1;
        let value = |position: f64| self.field.from_unit((position / top as f64).clamp(0.0, 1.0));
        let up_to = |last: usize| histogram[..=last].iter().sum::<f64>();
        let interval = |last: usize| pool.ratio(&pool.weights(|level| f64::from(level <= last), 0.0), 0.0).1;
        let level = (0..top).find(|&last| up_to(last) >= q).unwrap_or(top);
        let lowest = (0..level).find(|&last| interval(last)[1] >= q).unwrap_or(level);
        let highest = (level..top).rfind(|&last| interval(last)[0] < q).map_or(level, |last| last + 1);
        let within = (0.5 - (up_to(level) - q) / histogram[level]).clamp(-0.5, 0.5);
        Quantile {
            q,
            value: value(level as f64 + within),
            interval: [value(lowest as f64 - 0.5), value(highest as f64 + 0.5)],
        }
    }

    fn labels(&self) -> &[String] {
        if let Scale::Categorical(labels) = self.field.scale() { labels } else { &[] }
    }

    fn is_numeric(&self) -> bool {
        self.labels().is_empty()
    }
}

/// The most reports that any one time has, over all cohorts.
fn most_at_once(slots: &[&SlotSum]) -> usize {
    let mut by_start = BTreeMap::<i64, u64>::new();
    slots.iter().for_each(|slot| *by_start.entry(slot.start).or_default() += slot.reports);
    by_start.into_values().max().unwrap_or(0) as usize
}

impl SlotSum {
    fn middle(&self) -> i64 {
        self.start + i64::from(self.length.seconds() / 2)
    }
}
