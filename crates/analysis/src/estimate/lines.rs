//! Counts from the JSON lines that `alpine-host` prints.

use std::{
    collections::{BTreeMap, HashMap, btree_map::Entry},
    path::Path,
};

use alpine_diagnostics::{Throttle, printable, spelling};
use alpine_protocol::{ComponentSettings, Field, Share};
use alpine_readings::{Lines, opens_array};
use alpine_runtime::{
    builtin,
    sandbox::{Mechanism, Sandbox},
};
use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::Counts;

const MAX_TABLES: usize = 10_000;

#[derive(Deserialize)]
struct Line {
    values: HashMap<String, serde_json::Value>,
    mechanism: String,
    draws: BTreeMap<String, Draw>,
}

#[derive(Deserialize)]
struct Draw {
    epsilon: f64,
    output: usize,
}

/// Counts `field`'s outputs in the file at `path`. `mechanisms` are component files for those that
/// are not built in. A malformed line is skipped, with a warning.
pub fn read_counts(
    path: &Path,
    field: &Field,
    mechanisms: &[impl AsRef<Path>],
    settings: &ComponentSettings,
) -> Result<Vec<Counts>> {
    let sandbox = Sandbox::for_user()?;
    let mut running = HashMap::new();
    for file in mechanisms {
        let component = sandbox.load(&file.as_ref().display().to_string(), &builtin::read(file.as_ref())?)?;
        let mechanism = Mechanism::start(&component, settings)?;
        running.insert(mechanism.about().name.clone(), mechanism);
    }

    let (mut lines, mut counts) = (Lines::open(path)?, BTreeMap::<_, Counts>::new());
    let (mut names, mut skipped, mut warnings) = (Vec::new(), 0, Throttle::warnings());
    while lines.advance().with_context(|| format!("cannot read {}", path.display()))? {
        let at = || format!("{} line {}", path.display(), lines.number());
        let text = lines.text().unwrap_or_default();
        ensure!(
            !(counts.is_empty() && opens_array(text)),
            "{} is a JSON array; save it as JSON Lines, with one report on each line",
            path.display()
        );
        let mut line: Line = match serde_json::from_str(text) {
            Ok(line) => line,
            Err(error) => {
                skipped += 1;
                if warnings.admit() {
                    let cause = printable(&error.to_string(), 256);
                    let cause = cause.split(" at line ").next().unwrap_or_default();
                    tracing::warn!("{} is skipped: it is not a report of alpine-host's: {cause}", at());
                }
                continue;
            }
        };
        let Some(Draw { epsilon, output }) = line.draws.remove(field.name()) else {
            names = line.draws.into_keys().collect();
            continue;
        };

        ensure!(counts.len() < MAX_TABLES, "the reports use more than {MAX_TABLES} different tables");
        let share = Share::nearest(epsilon).with_context(|| format!("{}: its ε is out of range", at()))?;
        let Counts { table, outputs } = match counts.entry((line.mechanism, share)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let name = &new.key().0;
                if !running.contains_key(name) {
                    let unknown = || {
                        format!(
                            "{}: the mechanism `{}` is not built in; give its file with --mechanism",
                            at(),
                            printable(name, 64)
                        )
                    };
                    let builtin = builtin::MECHANISMS
                        .iter()
                        .find(|builtin| builtin.name == name)
                        .with_context(unknown)?;
                    running.insert(name.clone(), Mechanism::start(&builtin.load(&sandbox)?, settings)?);
                }
                let table =
                    running.get_mut(name).context("the mechanism has gone")?.table(share, field.domain())?;
                new.insert(Counts::new(table))
            }
        };
        let agrees = |&unit: &f64| match (field.label(unit), line.values.get(field.name())) {
            (Some(label), Some(value)) => value == label,
            (None, Some(value)) => value.as_f64().is_some_and(|value| {
                (value - field.from_unit(unit)).abs() <= 1e-6 * (field.range().1 - field.range().0)
            }),
            (_, None) => false,
        };
        ensure!(
            table.values().get(output).is_some_and(agrees),
            "{}: its value does not fit `{field}`; give the --field and the mechanism that the terminal used",
            at()
        );
        outputs[output] += 1;
    }
    if skipped > 0 {
        tracing::warn!("{skipped} lines were skipped");
    }
    ensure!(!counts.is_empty() || !names.is_empty(), "{} holds no report", path.display());
    let hint = spelling::suggestion(field.name(), names.iter().map(String::as_str));
    ensure!(
        !counts.is_empty(),
        "no report holds `{}`; they hold: {}{hint}",
        field.name(),
        printable(&names.join(", "), 512)
    );
    Ok(counts.into_values().collect())
}
