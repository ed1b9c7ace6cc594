//! Places: a position on the earth, and the hexagons of the H3 grid that a field sorts positions into.

use std::{fmt, str::FromStr};

use h3o::{CellIndex, LatLng, Resolution};

use crate::{Error, Result, require};

/// Eight rings are 217 cells. Nine would be more than a table has room for.
const MAX_RINGS: u32 = 8;
/// Finer cells would be nearly as small as the steps of a packed position.
const FINEST: u8 = 12;
/// The steps of a packed latitude, and of a longitude. Two such numbers fit into an `f64` exactly.
const STEPS: f64 = (1 << 26) as f64;

/// A latitude and a longitude. It is a raw value, and deliberately has no `Debug`.
#[derive(Clone, Copy)]
pub struct Position(LatLng);

/// The cells within some rings of a middle one, written `h3:LAT,LON:RESOLUTION:RINGS`. A field has one category
/// for each, and a last one for everywhere else.
#[derive(Debug, Clone, PartialEq)]
pub struct Grid {
    middle: (f64, f64),
    resolution: Resolution,
    rings: u32,
    /// In rising order.
    cells: Vec<CellIndex>,
}

impl Position {
    /// The numbers that [`Self::packed`] gives.
    pub const RANGE: (f64, f64) = (0.0, STEPS * STEPS);

    /// `None` unless both are degrees on the earth.
    pub fn new(latitude: f64, longitude: f64) -> Option<Self> {
        LatLng::new(latitude, longitude)
            .ok()
            .filter(|_| latitude.abs() <= 90.0 && longitude.abs() <= 180.0)
            .map(Self)
    }

    /// Both in one whole number, to within a metre.
    pub fn packed(self) -> f64 {
        let step = |degrees: f64, span: f64| ((degrees / span + 0.5) * STEPS).floor().clamp(0.0, STEPS - 1.0);
        step(self.0.lat(), 180.0) * STEPS + step(self.0.lng(), 360.0)
    }

    fn unpacked(number: f64) -> Option<Self> {
        let degrees = |step: f64, span: f64| ((step + 0.5) / STEPS - 0.5) * span;
        Self::new(degrees((number / STEPS).floor(), 180.0), degrees(number % STEPS, 360.0))
    }
}

impl Grid {
    /// The last category.
    pub const ELSEWHERE: &str = "elsewhere";

    /// Each cell's H3 index, and then [`Self::ELSEWHERE`].
    pub fn labels(&self) -> Vec<String> {
        self.cells.iter().map(ToString::to_string).chain([Self::ELSEWHERE.into()]).collect()
    }

    /// The category of a [packed](Position::packed) position.
    pub fn category_of(&self, packed: f64) -> usize {
        let cell = Position::unpacked(packed).map(|position| position.0.to_cell(self.resolution));
        cell.and_then(|cell| self.cells.binary_search(&cell).ok()).unwrap_or(self.cells.len())
    }

    /// Whether its cells are smaller than the other's.
    pub fn is_finer_than(&self, other: &Self) -> bool {
        self.resolution > other.resolution
    }

    /// Each cell's corners as GeoJSON has them: longitude first, anticlockwise, and the first again at the end.
    /// Across the 180th meridian longitudes count on, so that the cells stay together.
    pub fn outlines(&self) -> impl Iterator<Item = Vec<[f64; 2]>> {
        let round = |degrees: f64| (degrees * 1e7).round() / 1e7;
        let corner = move |corner: &LatLng| {
            let turns = ((self.middle.1 - corner.lng()) / 360.0).round();
            [corner.lng() + 360.0 * turns, corner.lat()].map(round)
        };
        self.cells.iter().map(move |cell| {
            let corners = cell.boundary();
            corners.iter().chain(corners.first()).map(corner).collect()
        })
    }
}

impl FromStr for Grid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let ["h3", middle, resolution, rings] = text.split(':').map(str::trim).collect::<Vec<_>>()[..]
            else {
                return None;
            };
            let (latitude, longitude) = middle.split_once(',')?;
            let middle = (latitude.trim().parse().ok()?, longitude.trim().parse().ok()?);
            let resolution = Resolution::try_from(resolution.parse::<u8>().ok()?).ok()?;
            Some((middle, Position::new(middle.0, middle.1)?, resolution, rings.parse().ok()?))
        };
        let usage = || {
            Error::Invalid(format!(
                "{text:?} is not a grid such as h3:47.37,8.54:7:3: a middle, a resolution and rings"
            ))
        };
        let (middle, position, resolution, rings) = parse().ok_or_else(usage)?;
        require!(
            rings <= MAX_RINGS && u8::from(resolution) <= FINEST,
            "a grid has a resolution of at most {FINEST}, and at most {MAX_RINGS} rings"
        );
        let mut cells: Vec<_> = position.0.to_cell(resolution).grid_disk(rings);
        cells.sort_unstable();
        Ok(Self { middle, resolution, rings, cells })
    }
}

impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "h3:{},{}:{}:{}", self.middle.0, self.middle.1, self.resolution, self.rings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The position and its cell are the example of H3's own documentation.
    #[test]
    fn a_position_is_in_its_cell_and_any_beyond_the_rings_is_elsewhere() {
        let grid: Grid = "h3:37.77,-122.42:9:3".parse().unwrap();
        let label = |latitude, longitude| {
            grid.labels()[grid.category_of(Position::new(latitude, longitude).unwrap().packed())].clone()
        };
        assert_eq!(
            [label(37.775_938_728_915_946, -122.417_950_630_187_99), label(90.0, 180.0)],
            ["8928308280fffff", "elsewhere"]
        );
        assert_eq!((grid.labels().len(), grid.to_string().parse()), (38, Ok(grid)));
    }

    #[test]
    fn outlines_are_closed_anticlockwise_and_together_across_the_meridian() {
        for ring in "h3:-16.8,179.99:6:2".parse::<Grid>().unwrap().outlines() {
            let area: f64 =
                ring.windows(2).map(|edge| edge[0][0] * edge[1][1] - edge[1][0] * edge[0][1]).sum();
            assert!(
                area > 0.0
                    && ring.first() == ring.last()
                    && ring.iter().all(|corner| (corner[0] - 180.0).abs() < 1.0)
            );
        }
    }

    #[test]
    fn refuses_what_is_off_the_earth_or_too_large() {
        for text in ["h3:91,0:7:1", "h3:NaN,0:7:1", "h3:0,0:13:1", "h3:0,0:7:9", "h3:0:7:1", "s2:0,0:7:1"] {
            assert!(text.parse::<Grid>().is_err(), "{text}");
        }
    }
}
