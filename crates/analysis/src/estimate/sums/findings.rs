//! What secure sums tell a study. No terminal is known in them, so sides are never paired: each has its full noise.

use std::collections::BTreeMap;

use super::{
    super::{
        series::Point,
        study::{ABOVE, BELOW, Difference, Findings, Side},
    },
    SlotSum, Sums,
};

/// A value and its interval.
type Figure = (f64, [f64; 2]);

impl Sums {
    /// The point of some slots, with the study's findings. `beyond` are the thresholds' sums of the same time.
    pub(super) fn studied(&self, slots: &[&SlotSum], beyond: &[&(f64, SlotSum)]) -> Point {
        let of_thresholds = self.shares_beyond(beyond.iter().copied());
        let [(share_above, share_above_interval), (share_below, share_below_interval)] =
            [ABOVE, BELOW].map(|name| of_thresholds.get(name).copied().unzip());
        let mut findings = Findings {
            share_above,
            share_above_interval,
            share_below,
            share_below_interval,
            ..Findings::default()
        };

        let (mut means, mut shares) = (Vec::new(), BTreeMap::<String, Vec<(f64, Figure)>>::new());
        for (place, (name, sign)) in self.study.sides.iter().cloned().enumerate() {
            let own: Vec<_> = slots.iter().copied().filter(|slot| slot.side == Some(place)).collect();
            if own.is_empty() {
                continue;
            }
            let Point {
                mean, mean_interval, terminals, reports, shares: of_categories, share_intervals, ..
            } = self.point(&own);
            let of_categories = of_categories
                .into_iter()
                .zip(share_intervals.into_values())
                .map(|((label, share), interval)| (label, (share, interval)));
            let of_thresholds =
                self.shares_beyond(beyond.iter().copied().filter(|(_, slot)| slot.side == Some(place)));
            of_categories
                .chain(of_thresholds)
                .for_each(|(label, share)| shares.entry(label).or_default().push((sign, share)));
            means.push((sign, (mean, mean_interval)));
            findings.sides.push(Side { name, sign, mean, mean_interval, terminals, reports });
        }
        let differ = |sides: &[_]| {
            (!sides.is_empty() && sides.len() == self.study.sides.len()).then(|| unpaired(sides))
        };
        let of_means = differ(&means).filter(|_| self.is_numeric());
        (findings.difference, findings.difference_interval) =
            of_means.map(|found| (found.difference, found.interval)).unzip();
        findings.share_differences =
            shares.into_iter().filter_map(|(label, sides)| Some((label, differ(&sides)?))).collect();
        Point { findings, ..self.point(slots) }
    }

    /// The shares `above` and `below`, as far as they are asked for and these sums have them.
    fn shares_beyond<'a>(
        &self,
        sums: impl Iterator<Item = &'a (f64, SlotSum)> + Clone,
    ) -> BTreeMap<String, Figure> {
        let above = |wanted: Option<f64>| {
            let slots: Vec<_> = sums
                .clone()
                .filter(|(threshold, _)| Some(*threshold) == wanted)
                .map(|(_, slot)| slot)
                .collect();
            let pool = (!slots.is_empty()).then(|| self.pool(&slots))?;
            Some(pool.ratio(&pool.weights(|_| 1.0, 0.0), 0.0))
        };
        let below = above(self.study.below)
            .map(|(share, [low, high])| (BELOW.into(), (1.0 - share, [1.0 - high, 1.0 - low])));
        above(self.study.above).map(|share| (ABOVE.into(), share)).into_iter().chain(below).collect()
    }
}

/// Adds up independent figures by their signs. Each end of the interval comes from the ends that push it that way.
fn unpaired(sides: &[(f64, Figure)]) -> Difference {
    let difference: f64 = sides.iter().map(|(sign, (value, _))| sign * value).sum();
    let margin = |end: usize| {
        let reach = |&(sign, (value, interval)): &(f64, Figure)| {
            interval[if sign > 0.0 { end } else { 1 - end }] - value
        };
        sides.iter().map(reach).fold(0.0, f64::hypot)
    };
    Difference { difference, interval: [difference - margin(0), difference + margin(1)] }
}
