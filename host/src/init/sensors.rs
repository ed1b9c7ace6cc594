//! The machine's own sensors, as `init` offers them.

use std::path::Path;

use alpine_diagnostics::printable;
use alpine_readings::{Found, internal::Pin};
use anyhow::Result;

use super::Offer;

/// A range for each quantity that is usual in a home. A narrower range means less noise.
const RANGES: [(&str, f64, f64); 5] = [
    ("temperature", -10.0, 40.0),
    ("humidity", 0.0, 100.0),
    ("pressure", 90.0, 110.0),
    ("light", 0.0, 2000.0),
    ("capacity", 0.0, 100.0),
];

/// Names each sensor for its quantity, and numbers those after the first that answers. The best of a room's is chosen.
pub(super) fn offers(root: &Path) -> Result<Vec<Offer>> {
    let mut read: Vec<_> =
        Found::under(root).into_iter().map(|found| (found.sensor.read().ok(), found)).collect();
    read.sort_by_key(|(value, found)| (!found.is_of_a_room, value.is_none()));
    let of_a_room = read.iter().enumerate().filter(|(_, (_, found))| found.is_of_a_room);
    let best = of_a_room.min_by_key(|(_, (value, found))| (found.quantity != "temperature", value.is_none()));
    let offer = |(index, (value, found)): (usize, &(Option<f64>, Found))| {
        let name =
            match read[..index].iter().filter(|(_, earlier)| earlier.quantity == found.quantity).count() {
                0 => found.quantity.into(),
                earlier => format!("{}{}", found.quantity, earlier + 1),
            };
        let (path, unit) = (found.sensor.path(), found.sensor.unit().unwrap_or_default());
        let pin = Pin::of(path).filter(|pin| pin.find(root).is_ok());
        let source = pin.map_or_else(|| path.display().to_string(), |pin| pin.to_string());
        let place = if found.is_of_a_room { "a room sensor" } else { "perhaps part of the machine" };
        Ok(Offer {
            name,
            range: range(found.quantity, *value),
            value: value.map(|value| (value, unit)),
            settings: vec![("sensors", serde_json::to_string(&source)?)],
            source,
            remark: format!("{}, in {unit}; {place}", printable(&found.driver, 64)),
            is_chosen: best.is_some_and(|(best, _)| best == index),
        })
    };
    read.iter().enumerate().map(offer).collect()
}

/// A quantity with no usual range gets one that reaches the next power of ten past twice its value.
fn range(quantity: &str, value: Option<f64>) -> (f64, f64) {
    let usual = RANGES.iter().find(|(usual, ..)| *usual == quantity);
    let value = value.unwrap_or(1.0);
    let high = 10_f64.powi((2.0 * value.abs()).max(1.0).log10().ceil() as i32);
    usual.map_or((if value < 0.0 { -high } else { 0.0 }, high), |&(_, low, high)| (low, high))
}
