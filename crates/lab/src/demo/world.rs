//! The demo's generated world: rooms whose heating comes and goes, and a channel that turns hostile.

use std::{fmt::Write, ops::Range};

use alpine_analysis::verification::{Reference, Target};
use alpine_protocol::Field;
use rand::{Rng, SeedableRng, rngs::StdRng};

pub(super) const FIELD: &str = "temperature:10:35";
/// The time is generated too: each reading is of the next window.
pub(super) const BUDGET: &str = "5/hour";
pub(super) const WINDOW_SECONDS: u64 = 3600;

/// Whether the heating is on, and the temperature.
pub(super) fn room(rng: &mut impl Rng) -> (bool, f64) {
    let heating = rng.random();
    (heating, if heating { 28.5 } else { 16.5 } + rng.random_range(-2.0..2.0))
}

/// Rooms whose heating is known, for the edge to measure utility on.
pub(super) fn reference(field: Field) -> Reference {
    let mut rng = StdRng::seed_from_u64(1);
    let (heating, rows) =
        (0..4000).map(|_| room(&mut rng)).map(|(heating, temperature)| (heating, vec![temperature])).unzip();
    Reference { fields: vec![field], rows, target: Target::Classes(heating), property: None }
}

/// A channel trace of `rows` rows, in which the rows `hostile` are jammed.
pub(super) fn channel(rows: usize, hostile: Range<usize>) -> String {
    let mut rng = StdRng::seed_from_u64(2);
    (0..rows).fold("rssi,quality,rtt\n".into(), |mut trace, row| {
        let (rssi, rtt) = if hostile.contains(&row) { (-85, 180.0) } else { (-52, 4.0) };
        let rssi = rssi + rng.random_range(-1..=1);
        let _ = writeln!(trace, "{rssi},{},{:.1}", rssi + 110, rtt * rng.random_range(0.8..1.25));
        trace
    })
}
