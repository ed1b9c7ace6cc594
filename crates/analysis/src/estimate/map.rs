//! Where terminals are, and a second field's mean in each cell, as GeoJSON (RFC 7946).
//!
//! A report's fields are drawn independently. So the product of a cell's score and a value's score is unbiased for
//! "the value, if it was read in that cell". A cell's mean is the ratio of two averages of such products.

use std::collections::BTreeMap;

use alpine_protocol::{Field, internal::Grid};
use anyhow::{Context, Result};
use rayon::prelude::*;
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Category, Weigh,
    answer::Estimate,
    average::{NORMAL, best_rung, reach, unbiasing},
    collection::Collection,
    debias::{MIDDLE, Scorer, units},
    pool::nearest_shares,
    sample::Cell,
    study::Measured,
};

/// A cell has a mean only if it is this many intervals' half-widths clear of being empty.
const CLEARLY_OCCUPIED: f64 = 1.5;

/// A GeoJSON feature collection, with a feature for each cell. All intervals are 95%, and for terminals like these.
#[derive(Debug, Serialize, ToSchema)]
#[serde(tag = "type", rename = "FeatureCollection")]
pub struct Map {
    /// The place's name.
    pub field: String,
    /// The name of the field whose means the cells have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_of: Option<String>,
    /// Its unit, if the task gives one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// How many terminals it rests on.
    pub terminals: usize,
    /// How many reports.
    pub reports: u64,
    /// All that is outside the grid.
    pub elsewhere: Place,
    /// What makes the answer less than it seems.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<String>,
    /// The cells.
    pub features: Vec<Feature>,
}

/// One cell.
#[derive(Debug, Serialize, ToSchema)]
#[serde(tag = "type")]
pub struct Feature {
    /// Its H3 index.
    pub id: String,
    /// Its outline.
    pub geometry: Polygon,
    /// Its estimates.
    pub properties: Place,
}

/// An outline.
#[derive(Debug, Serialize, ToSchema)]
#[serde(tag = "type")]
pub struct Polygon {
    /// One ring of longitudes and latitudes.
    pub coordinates: Vec<Vec<[f64; 2]>>,
}

/// What the reports say of one cell.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Place {
    /// Its H3 index, or `elsewhere`.
    pub cell: String,
    /// The share of the terminals' time that is spent in it. All add up to 1.
    pub share: f64,
    /// Its interval.
    pub share_interval: Option<[f64; 2]>,
    /// The second field's mean in it; none where noise could account for all of its reports.
    pub mean: Option<f64>,
    /// Its interval.
    pub mean_interval: Option<[f64; 2]>,
}

/// One terminal's reports of both fields at one time: the place's, and their value's mean scores.
struct Visit<'a> {
    terminal: u32,
    places: &'a [(i64, Cell)],
    /// For the value's distance from the middle of the range, and for whether it had one.
    scores: [f64; 2],
}

impl Map {
    /// From local noise. Both collections are [for a map](Collection::for_map), and `values` is of a number.
    pub fn of(places: &Collection, values: Option<&Collection>, weigh: Weigh) -> Result<Self> {
        let by_table: Vec<_> = places.tables.par_iter().map(|table| Scorer::of_each_level(table)).collect();
        let mut by_cell: Vec<Vec<Scorer>> = (0..places.field().domain().levels).map(|_| Vec::new()).collect();
        by_table
            .into_iter()
            .for_each(|all| by_cell.iter_mut().zip(all).for_each(|(own, scorer)| own.push(scorer)));
        let measured = by_cell.par_iter().map(|scorers| {
            Measured::of(&places.whole, weigh, scorers).map(|found| (found.average.value, found.share().1))
        });
        let measured: Vec<_> = measured.collect::<Option<_>>().context("no report holds the place")?;
        let shares = nearest_shares(&measured.iter().map(|&(share, _)| share).collect::<Vec<_>>());

        let timed = sorted(places);
        let (visits, bias) = values.map(|values| visits(&timed, values)).unwrap_or_default();
        let place = |(index, cell): (usize, String)| {
            let (share, (_, [low, high])) = (shares[index], measured[index]);
            let (mean, mean_interval) = values
                .and_then(|values| mean_in(&by_cell[index], &visits, weigh, bias, values.field()))
                .unzip();
            Place {
                cell,
                share,
                share_interval: Some([low.min(share), high.max(share)]),
                mean,
                mean_interval,
            }
        };
        let all = grid_of(places.field())?.labels().into_par_iter().enumerate().map(place);
        let sample = places.whole.weighted(weigh, places.tables.len());
        let map = Self::with(places.field(), all.collect(), sample.terminals.len(), sample.reports)?;
        Ok(Self {
            mean_of: values.map(|values| values.field().name().into()),
            warnings: values.map(Collection::warnings).unwrap_or_default(),
            ..map
        })
    }

    /// From the estimate that secure sums give of a place.
    pub fn of_sums(field: &Field, estimate: Estimate) -> Result<Self> {
        let place = |Category { label, share, interval }| Place {
            cell: label,
            share,
            share_interval: interval,
            mean: None,
            mean_interval: None,
        };
        let places = estimate.categories.into_iter().map(place).collect();
        Ok(Self {
            warnings: estimate.warnings,
            ..Self::with(field, places, estimate.terminals, estimate.reports)?
        })
    }

    fn with(field: &Field, mut places: Vec<Place>, terminals: usize, reports: u64) -> Result<Self> {
        let elsewhere = places.pop().context("the place has no categories")?;
        let feature = |(properties, ring): (Place, _)| Feature {
            id: properties.cell.clone(),
            geometry: Polygon { coordinates: vec![ring] },
            properties,
        };
        let features = places.into_iter().zip(grid_of(field)?.outlines()).map(feature).collect();
        Ok(Self {
            field: field.name().into(),
            mean_of: None,
            unit: None,
            terminals,
            reports,
            elsewhere,
            warnings: Vec::new(),
            features,
        })
    }
}

fn grid_of(field: &Field) -> Result<&Grid> {
    field.grid().with_context(|| format!("`{}` is not a place", field.name()))
}

fn sorted(collection: &Collection) -> Vec<(i64, Cell)> {
    let mut cells = collection.timed.clone().unwrap_or_default();
    cells.sort_unstable_by_key(|&(time, cell)| (cell.terminal, time));
    cells
}

/// The times at which a terminal reported both fields, by terminal; and the most bias that the values' scores have.
fn visits<'a>(places: &'a [(i64, Cell)], values: &Collection) -> (Vec<Visit<'a>>, f64) {
    let scorers = values.scorers(&units(values.field().domain().levels));
    let sample = values.whole.weighted(Weigh::Report, scorers.len());
    let rung = best_rung(&scorers.iter().zip(sample.by_table.iter().copied()).collect::<Vec<_>>());
    let bias = scorers
        .iter()
        .zip(&sample.by_table)
        .map(|(scorer, mass)| mass.weight * scorer.statistic.rung(rung).largest_bias);
    let key = |&(time, cell): &(i64, Cell)| (cell.terminal, time);
    let scores = |own: &[(i64, Cell)]| {
        let of_value =
            mean_score(own, |table, output| scorers[table].statistic.rung(rung).of_output[output] - MIDDLE);
        (key(&own[0]), [of_value, mean_score(own, |table, output| scorers[table].presence[output])])
    };
    let scores: BTreeMap<_, _> = sorted(values).chunk_by(|a, b| key(a) == key(b)).map(scores).collect();
    let visit = |places: &'a [(i64, Cell)]| {
        Some(Visit { terminal: places[0].1.terminal, places, scores: *scores.get(&key(&places[0]))? })
    };
    (places.chunk_by(|a, b| key(a) == key(b)).filter_map(visit).collect(), bias.sum())
}

fn mean_score(cells: &[(i64, Cell)], score: impl Fn(usize, usize) -> f64) -> f64 {
    let sum: f64 = cells
        .iter()
        .map(|(_, cell)| cell.reports as f64 * score(cell.table.into(), cell.output.into()))
        .sum();
    sum / cells.iter().map(|(_, cell)| cell.reports as f64).sum::<f64>()
}

/// The mean of `field` in the cell that has these scorers, and Fieller's interval for it, over terminals.
fn mean_in(
    scorers: &[Scorer],
    visits: &[Visit<'_>],
    weigh: Weigh,
    bias: f64,
    field: &Field,
) -> Option<(f64, [f64; 2])> {
    let is_here = |table: usize, output: usize| {
        scorers[table].statistic.rung(0).of_output[output] - MIDDLE * (1.0 - scorers[table].presence[output])
    };
    let of_terminal = |own: &[Visit<'_>]| {
        let weight = if weigh == Weigh::Terminal { (own.len() as f64).recip() } else { 1.0 };
        own.iter().fold([0.0; 2], |sums, visit| {
            let here = weight * mean_score(visit.places, is_here);
            [0, 1].map(|index| sums[index] + here * visit.scores[index])
        })
    };
    let parts: Vec<[f64; 2]> = visits.chunk_by(|a, b| a.terminal == b.terminal).map(of_terminal).collect();
    let count = parts.len() as f64;
    let [total, presence] = [0, 1].map(|index| parts.iter().map(|part| part[index]).sum::<f64>());
    let means = [total / count, presence / count];
    let square = (reach(count) * unbiasing(count)).powi(2);
    let product = |i: usize, j: usize| {
        square * parts.iter().map(|part| (part[i] - means[i]) * (part[j] - means[j])).sum::<f64>()
    };
    let is_occupied = count >= 2.0 && presence > CLEARLY_OCCUPIED * product(1, 1).sqrt();

    // Every r with (total − r · presence)² ≤ reach² · variance(total − r · presence).
    let (a, b, c) = (
        presence * presence - product(1, 1),
        total * presence - product(0, 1),
        total * total - product(0, 0),
    );
    let margin = ((b * b - a * c).max(0.0).sqrt() / a).hypot(NORMAL * bias);
    let value = |distance: f64| field.from_unit((MIDDLE + distance).clamp(0.0, 1.0));
    is_occupied.then(|| (value(total / presence), [b / a - margin, b / a + margin].map(value)))
}
