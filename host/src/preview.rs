//! `alpine-host preview`: the raw values, for the owner's eyes. It opens no ledger and no link.

use std::{
    io::{self, Write},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use alpine_diagnostics::Lock;
use alpine_privacy::internal::Ended;
use alpine_protocol::{Field, Scale, Span, Summary};
use alpine_readings::{Counts, Origin};
use anyhow::{Context, Result};
use serde_json::{Map, Value, json};

use crate::internal::{
    config::Config,
    input::{self, Health, Input, Time},
    sampling,
    sent::true_value,
    slots::{self, Audience, Timekeeper},
};

/// A sensor never ends, so it is read this often unless the owner says otherwise.
const SENSOR_ROWS: u64 = 5;

/// Prints a line for each row that has a value, and logs what the input was taken for.
pub(super) fn rows(mut settings: Config, limit: Option<u64>) -> Result<()> {
    let choice = input::choose(&mut settings)?;
    let is_polled = choice.is_polled();
    let period = sampling::least_period(&settings, &choice);
    let limit = limit.unwrap_or(if is_polled { SENSOR_ROWS } else { u64::MAX });
    let health = Arc::new(Health::new(&settings));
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

/// Prints a line for each slot, with the values that a report of it would be drawn from.
pub(super) fn slots(mut settings: Config, limit: Option<u64>) -> Result<()> {
    let choice = input::choose(&mut settings)?;
    choice.check_times(&settings)?;
    let pacing = settings.terms()?.pacing(None).context("--slots needs a --slot or a --budget")?;
    let period = if choice.is_stream() { Duration::ZERO } else { sampling::least_period(&settings, &choice) };
    let keeper = Arc::new(Mutex::new(Timekeeper::new(&settings, choice.is_stream(), slots::now())?));
    keeper.locked().follow([pacing]);
    let mut audience = Printer(settings.fields.clone(), pacing.summary);
    let (clock, mut ticked) = (keeper.clone(), audience.clone());
    thread::Builder::new().name("clock".into()).spawn(move || {
        while clock.locked().tick(slots::now(), &mut ticked).is_ok() {
            let pause = clock.locked().until_next_draw(slots::now());
            thread::sleep(pause.min(Duration::from_secs(10)));
        }
    })?;

    let health = Arc::new(Health::new(&settings));
    let mut input = Input::open(choice, &settings, health.clone())?;
    tracing::info!("reading {}", input.describe());
    let mut row = Vec::new();
    for _ in 0..limit.unwrap_or(u64::MAX) {
        let Some(time) = input.read(&mut row)? else { break };
        keeper.locked().read(time, &row, slots::now(), &mut audience)?;
        thread::sleep(period);
    }
    health.conclude();
    let mut keeper = keeper.locked();
    keeper.finish(slots::now(), &mut audience)?;
    if let Some(slot) = keeper.unfinished(slots::now()) {
        tracing::info!("the slot until {} is not over, so it is not shown", slots::date(slot.end));
    }
    tracing::info!("{} malformed rows skipped. Nothing was spent or sent", input.counts().malformed);
    Ok(())
}

/// Prints every slot of these fields.
#[derive(Clone)]
struct Printer(Vec<Field>, Summary);

impl Audience for Printer {
    fn begin(&mut self, _: Span) -> Result<()> {
        Ok(())
    }

    fn end(&mut self, ended: &Ended) -> Result<()> {
        let values = self
            .0
            .iter()
            .zip(ended.readings(|_| self.1))
            .map(|(field, reading)| (field.name().into(), true_value(field, reading)));
        let (lacking, values): (Vec<(String, Value)>, Vec<_>) =
            values.partition(|(_, value)| value.is_null());
        let lacking: Vec<_> = lacking.into_iter().map(|(name, _)| name).collect();
        let line = json!({ "time": ended.slot.start, "values": Map::from_iter(values), "no_value": lacking });
        Ok(writeln!(io::stdout(), "{line}")?)
    }

    fn is_closed(&self, _: Span) -> bool {
        false
    }
}

fn describe(settings: &Config, index: usize, Origin { column, unit }: Origin) {
    let name = settings.fields[index].name();
    let column = settings.sum.get(name).map_or(column, |parts| parts.join("` + `"));
    let unit = unit.map(|unit| format!(", in {unit}")).unwrap_or_default();
    let scale = settings.scale.get(name).map(|scale| format!(", times {scale}")).unwrap_or_default();
    tracing::info!("`{name}` is read from `{column}`{unit}{scale}");
}

fn line(fields: &[Field], row: &[Option<f64>], time: Time) -> Value {
    let value = |field: &Field, value: f64| match field.scale() {
        Scale::Categorical(labels) => {
            labels.get(field.grid().map_or(value as usize, |grid| grid.category_of(value))).cloned().into()
        }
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
