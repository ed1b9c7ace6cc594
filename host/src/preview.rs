//! `alpine-host preview`: the raw values, for the owner's eyes. It opens no ledger and no link.

use std::{
    io::{self, Write},
    sync::Arc,
    thread,
};

use alpine_protocol::{Field, Scale};
use alpine_readings::{Counts, Origin};
use anyhow::Result;
use serde_json::{Map, Value, json};

use crate::internal::{
    config::Config,
    input::{self, Choice, Health, Input, Time},
    sampling,
};

/// A sensor never ends, so it is read this often unless the owner says otherwise.
const SENSOR_ROWS: u64 = 5;

/// Prints a line for each row that has a value, and logs what the input was taken for.
pub(super) fn run(mut settings: Config, limit: Option<u64>) -> Result<()> {
    let choice = input::choose(&mut settings)?;
    let is_polled = matches!(choice, Choice::Sensors(_));
    let period = sampling::least_period(&settings, &choice);
    let limit = limit.unwrap_or(if is_polled { SENSOR_ROWS } else { u64::MAX });
    let health = Arc::new(Health::new(&settings.fields));
    let mut input = Input::open(choice, &settings, health.clone())?;
    tracing::info!("reading {}", input.describe());

    let mut out = io::BufWriter::new(io::stdout().lock());
    let mut undescribed: Vec<usize> = (0..settings.fields.len()).collect();
    let mut missing = 0;
    let mut rows = 0;
    while rows < limit {
        if is_polled && rows > 0 {
            thread::sleep(period);
        }
        let Some((time, row)) = input.disclose_for_preview()? else { break };
        rows += 1;
        missing += row.iter().filter(|value| value.is_none()).count();
        undescribed
            .retain(|&index| input.origin(index).map(|origin| describe(&settings, index, origin)).is_none());
        if row.iter().any(Option::is_some) {
            writeln!(out, "{}", line(&settings.fields, &row, time))?;
        }
        if is_polled {
            health.conclude();
        }
        if is_polled || input.is_stream() {
            out.flush()?;
        }
    }
    out.flush()?;
    health.conclude();
    let Counts { malformed, foreign, .. } = input.counts();
    tracing::info!(
        "{rows} rows read, with {missing} missing values; {malformed} malformed rows skipped, and {foreign} of other \
         devices or quantities. Nothing was spent or sent"
    );
    Ok(())
}

fn describe(settings: &Config, index: usize, Origin { column, unit }: Origin) {
    let name = settings.fields[index].name();
    let unit = unit.map(|unit| format!(", in {unit}")).unwrap_or_default();
    let scale = settings.scale.get(name).map(|scale| format!(", times {scale}")).unwrap_or_default();
    tracing::info!("`{name}` is read from `{column}`{unit}{scale}");
}

fn line(fields: &[Field], row: &[Option<f64>], time: Time) -> Value {
    let value = |field: &Field, value: f64| match field.scale() {
        Scale::Categorical(labels) => labels.get(value as usize).cloned().into(),
        Scale::Numeric { .. } => rounded(value).into(),
    };
    let present =
        fields.iter().zip(row).filter_map(|(field, &read)| Some((field.name().into(), value(field, read?))));
    let values: Map<String, Value> = present.collect();
    match time {
        Time::Now => json!({ "values": values }),
        Time::Recorded(time) => json!({ "time": time, "values": values }),
    }
}

/// To 15 digits, which hides the rounding of a scale. JSON has no infinity.
fn rounded(value: f64) -> f64 {
    format!("{value:.14e}").parse().unwrap_or(value).clamp(f64::MIN, f64::MAX)
}
