//! What a collection says besides its mean: shares, differences, its total, and what the range has cut off.

use std::collections::BTreeMap;

use alpine_protocol::Scale;

use super::{
    super::{
        Weigh,
        answer::{CutOff, Total},
        average::{Average, NORMAL},
        debias::{Scorer, units},
        distribution::MAX_CATEGORY_INTERVALS,
        influence,
        pool::nearest_shares,
        sample::{Cell, Sample},
        study::{self, ABOVE, BELOW, Difference, Findings, Measured, Side},
    },
    Collection,
};

/// Every table's scores: for the mean, and for each category's or threshold's share by its name.
pub(super) struct Statistics<'a> {
    pub mean: &'a [Scorer],
    pub shares: &'a [(&'a str, Vec<Scorer>)],
}

impl Collection {
    /// The total of a number, if each terminal ran for so many `slots`. One with no report counts as the others do.
    pub fn total(&self, slots: &BTreeMap<u32, f64>) -> Option<Total> {
        let all: f64 = slots.values().sum();
        let mut sample = self.whole.weighted_as(
            |terminal| slots.get(&terminal).map_or(1.0, |slots| slots.max(1.0)),
            self.tables.len(),
        );
        if self.field.domain().categorical || sample.reports == 0 || all == 0.0 {
            return None;
        }
        let (scorers, tables) =
            (self.scorers(&units(self.field.domain().levels)), sample.tables().collect::<Vec<_>>());
        let moved = influence::bound(&mut sample, &scorers);
        let average = Average::of(&sample, &scorers, &tables);
        let noise = if self.whole.has_gaps {
            1.0
        } else {
            average.share_of_noise(&sample, &scorers, &self.squares())
        };
        let (low, high) = self.field.range();
        let (mean, presence) = (self.field.from_unit(average.value), 1.0 - average.absence);
        let of_the_mean = (high - low) * (presence * noise * average.noise_margin).hypot(NORMAL * moved);
        let (total, margin) = (all * presence * mean, all * of_the_mean.hypot(mean * average.absence_margin));
        let possible = |total: f64| total.max(all * low.min(0.0)).min(all * high.max(0.0));
        let total = possible(total);
        Some(Total { total, total_interval: [total - margin, total + margin].map(possible) })
    }

    /// What makes the estimates less than they seem, in words.
    pub fn warnings(&self) -> Vec<String> {
        self.cut_off(false).and_then(|ends| ends.warning(&self.field)).into_iter().collect()
    }

    /// The share of a number's reports at the top of the range, and if it is wanted at its low end.
    pub(super) fn cut_off(&self, has_low_end: bool) -> Option<CutOff> {
        let domain = Some(self.field.domain()).filter(|domain| !domain.categorical)?;
        let mut all = Sample::default();
        for (outputs, table) in self.outputs.iter().zip(0..) {
            let seen = outputs.iter().zip(0..).filter(|(reports, _)| **reports > 0);
            seen.for_each(|(&reports, output)| {
                all.push(Cell { terminal: 0, table, output, reports, chance: None })
            });
        }
        let share_at = |end: usize| {
            let scorers =
                self.scorers(&(0..domain.levels).map(|level| f64::from(level == end)).collect::<Vec<_>>());
            Measured::of(&all, Weigh::Report, &scorers).map(|measured| measured.share())
        };
        let (cut_off_share, cut_off_interval) = share_at(domain.levels - 1)?;
        let low_end_share = has_low_end.then(|| share_at(0)).flatten().map(|(share, _)| share);
        Some(CutOff { cut_off_share, cut_off_interval, low_end_share })
    }

    /// The scores for up to 32 categories, or for a number's thresholds.
    pub(super) fn scorers_of_shares(&self) -> Vec<(&str, Vec<Scorer>)> {
        let levels = self.field.domain().levels;
        let above = |value: f64| study::above(self.field.to_unit(value), levels);
        let targets: Vec<(&str, Vec<f64>)> = match self.field.scale() {
            Scale::Categorical(_) if levels > MAX_CATEGORY_INTERVALS => Vec::new(),
            Scale::Categorical(labels) => {
                let is_it = |index| (0..levels).map(|level| f64::from(level == index)).collect();
                labels.iter().enumerate().map(|(index, label)| (label.as_str(), is_it(index))).collect()
            }
            Scale::Numeric { .. } => {
                let below = self
                    .study
                    .below
                    .map(|value| (BELOW, above(value).iter().map(|share| 1.0 - share).collect()));
                self.study.above.map(|value| (ABOVE, above(value))).into_iter().chain(below).collect()
            }
        };
        targets.into_iter().map(|(name, target)| (name, self.scorers(&target))).collect()
    }

    /// Each category's label, share and interval. The shares are the nearest to the unbiased ones that add up to 1.
    pub(super) fn categories<'a>(
        &self,
        sample: &Sample,
        weigh: Weigh,
        statistics: &Statistics<'a>,
    ) -> Vec<(&'a str, f64, [f64; 2])> {
        let of_categories = statistics.shares.iter().filter(|_| self.field.domain().categorical);
        let measured: Vec<_> = of_categories
            .filter_map(|(label, scorers)| Some((*label, Measured::of(sample, weigh, scorers)?)))
            .collect();
        let shares =
            nearest_shares(&measured.iter().map(|(_, measured)| measured.average.value).collect::<Vec<_>>());
        let category = |((label, measured), share): ((&'a str, Measured), f64)| {
            let (_, [low, high]) = measured.share();
            (label, share, [low.min(share), high.max(share)])
        };
        measured.into_iter().zip(shares).map(category).collect()
    }

    /// The study's answers for a point, or under `None` for the whole.
    pub(super) fn findings(
        &self,
        point: Option<i64>,
        sample: &Sample,
        weigh: Weigh,
        statistics: &Statistics<'_>,
    ) -> Findings {
        let is_numeric = !self.field.domain().categorical;
        let share = |wanted: &str| {
            let (_, scorers) = statistics.shares.iter().find(|(name, _)| is_numeric && *name == wanted)?;
            Measured::of(sample, weigh, scorers).map(|measured| measured.share())
        };
        let ((share_above, share_above_interval), (share_below, share_below_interval)) =
            (share(ABOVE).unzip(), share(BELOW).unzip());
        let mut findings = Findings {
            share_above,
            share_above_interval,
            share_below,
            share_below_interval,
            ..Findings::default()
        };
        let Some(sides) = self.sides.get(&point) else { return findings };

        let measure = |scorers: &[Scorer]| {
            sides.iter().map(|side| Measured::of(side, weigh, scorers)).collect::<Vec<_>>()
        };
        let differ = |measured: &[Option<Measured>]| {
            let signed =
                self.study.sides.iter().zip(measured).map(|((_, sign), side)| Some((*sign, side.as_ref()?)));
            signed.collect::<Option<Vec<_>>>().map(|sides| study::difference(&sides))
        };
        let (means, (low, high)) = (measure(statistics.mean), self.field.range());
        if let Some(Difference { difference, interval }) = differ(&means).filter(|_| is_numeric) {
            findings.difference = Some((high - low) * difference);
            findings.difference_interval = Some(interval.map(|end| (high - low) * end));
        }
        let of_shares = statistics
            .shares
            .iter()
            .filter_map(|(name, scorers)| Some((name.to_string(), differ(&measure(scorers))?)));
        findings.share_differences = of_shares.collect();
        for ((name, sign), measured) in self.study.sides.iter().cloned().zip(means) {
            let Some(Measured { average, moved, terminals, reports }) = measured else { continue };
            let (mean, mean_interval) =
                (self.value(average.value), self.around(average.value, [average.margin(); 2], moved));
            findings.sides.push(Side {
                name,
                sign,
                mean,
                mean_interval,
                terminals: terminals.len(),
                reports,
            });
        }
        findings
    }
}
