//! A smart meter, as `init` offers it.

use std::{path::Path, time::Duration};

use alpine_readings::{Format, Lines, Table, internal::Quantity};
use anyhow::{Context, Result};
use tracing::subscriber::{NoSubscriber, with_default};

use super::Offer;
use crate::internal::{
    config::Framing,
    input::{Port, choose_port},
};

/// The slowest meters send a frame every ten seconds, and the first may be half over.
const PATIENCE: Duration = Duration::from_secs(22);

/// Listens until a frame is whole, on a serial port at each speed that meters have. Returns the one that worked.
pub(super) fn offers(input: &Path, framing: Option<Framing>) -> Result<(Vec<Offer>, Option<Framing>)> {
    let ports = match choose_port(input, framing)? {
        Some(Port::Serial(path, None)) => {
            Framing::OF_METERS.map(|framing| Some(Port::Serial(path.clone(), Some(framing)))).into()
        }
        port => vec![port],
    };
    let mut found = None;
    for port in ports {
        let framing = if let Some(Port::Serial(_, framing)) = port { framing } else { None };
        framing.inspect(|framing| tracing::info!("listening to {} at {framing}", input.display()));
        let lines = port.map_or_else(|| Lines::open(input), |port| port.glimpse(PATIENCE))?;
        // At a wrong speed there is only noise.
        found = with_default(NoSubscriber::new(), || first_frame(input, lines)).map(|frame| (frame, framing));
        if found.is_some() {
            break;
        }
    }
    let ((form, quantities), framing) = found.with_context(|| {
        format!(
            "{} gives no whole frame of DSMR, TIC or SML. Check the cable, and that the utility has switched the meter's port on. \
             For any other input, write the settings by hand",
            input.display()
        )
    })?;
    tracing::info!("it is a meter that sends {form}");
    let offers = quantities.iter().enumerate().map(|(index, quantity)| offer(quantity, index == 0));
    Ok((offers.collect::<Result<_>>()?, framing))
}

fn first_frame(input: &Path, lines: Lines) -> Option<(&'static str, Vec<Quantity>)> {
    let mut table = Table::new(input, lines, &Format::default(), Vec::new()).ok()?;
    table.read(&mut Vec::new()).ok()?;
    Some((table.form(), table.quantities())).filter(|(_, quantities)| !quantities.is_empty())
}

fn offer(quantity: &Quantity, is_chosen: bool) -> Result<Offer> {
    let &Quantity { name, codes, scale, unit, is_register, value } = quantity;
    let mut settings = vec![match codes {
        [code] => ("from", serde_json::to_string(code)?),
        _ => ("sum", serde_json::to_string(codes)?),
    }];
    settings.extend((scale != 1.0).then(|| ("scale", format!("{scale:?}"))));
    settings.extend(is_register.then(|| ("kind", "\"register\"".into())));
    let (high, remark) = match (is_register, name) {
        (true, "gas") => (20.0, format!("a register; the range is for a day's use, in {unit}")),
        (true, _) => (100.0, format!("a register; the range is for a day's use, in {unit}")),
        (false, _) => (10_000.0, format!("in {unit}")),
    };
    Ok(Offer {
        name: name.into(),
        range: (0.0, high),
        value: Some((value, unit)),
        source: codes.join(" + "),
        settings,
        remark,
        is_chosen,
    })
}
