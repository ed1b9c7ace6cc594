//! `alpine-host init`: from the machine's sensors, or a meter, to a settings file.

mod meter;
mod sensors;

use std::{
    collections::BTreeSet,
    fmt::Write as _,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
};

use alpine_diagnostics::printable;
use alpine_protocol::{Budget, Length, MAX_FIELDS};
use anyhow::{Context, Result, ensure};

use crate::internal::config::Framing;

/// The tables that say where a field is read, each with its heading.
const TABLES: [(&str, &str); 5] = [
    (
        "sensors",
        "A file for each field, or its driver, its address on the bus and its file, which a restart does not change.",
    ),
    ("from", "The meter's code for each field."),
    ("sum", "The codes that add up to a field."),
    ("scale", "What the meter's values are multiplied by."),
    ("kind", "Of a register, each slot's rise is reported, and never its reading."),
];

#[derive(clap::Args)]
pub(super) struct Init {
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = "host.toml", alias = "config")]
    out: PathBuf,
    /// A smart meter to offer instead of sensors: its serial port, tcp://HOST:PORT, or a file of its frames
    #[arg(long, value_name = "PORT")]
    input: Option<PathBuf>,
    /// The port's speed and framing, such as 9600,7E1 [default: each that meters have is tried]
    #[arg(long, value_name = "SPEED,FRAME", requires = "input")]
    serial: Option<Framing>,
    /// The most ε for all the readings of a day
    #[arg(long, value_name = "E/WINDOW", default_value = "4/day")]
    budget: Budget,
    /// Ask nothing, and take the first room sensor or the meter's power; the default without a terminal
    #[arg(long)]
    yes: bool,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    /// The folder that holds sys and proc [default: /]
    #[arg(long, value_name = "DIR")]
    system_root: Option<PathBuf>,
}

/// A field as it would be offered.
struct Offer {
    name: String,
    range: (f64, f64),
    /// Its value now, and the unit.
    value: Option<(f64, &'static str)>,
    source: String,
    /// Its value in each of the [`TABLES`] that it is in, as TOML.
    settings: Vec<(&'static str, String)>,
    remark: String,
    is_chosen: bool,
}

impl Init {
    pub(super) fn run(mut self) -> Result<()> {
        ensure!(
            self.force || !self.out.exists(),
            "{} exists; give another --out, or --force to replace it",
            self.out.display()
        );
        let mut offers;
        (offers, self.serial) = match &self.input {
            Some(input) => meter::offers(input, self.serial)?,
            None => (
                sensors::offers(&std::path::absolute(self.system_root.as_deref().unwrap_or("/".as_ref()))?)?,
                None,
            ),
        };
        let mut out = io::stdout();
        list(&offers, &mut out)?;

        if !self.yes && io::stdin().is_terminal() {
            if !offers.is_empty() {
                let default = offers
                    .iter()
                    .position(|offer| offer.is_chosen)
                    .map_or("none".into(), |index| (index + 1).to_string());
                let chosen = ask("Which should this terminal offer, by number?", &default, |text| {
                    numbers(text, offers.len())
                })?;
                offers
                    .iter_mut()
                    .enumerate()
                    .for_each(|(index, offer)| offer.is_chosen = chosen.contains(&index));
            }
            self.budget =
                ask("What budget? A smaller one is more private.", &self.budget.to_string(), |text| {
                    Ok(text.parse()?)
                })?;
        }

        alpine_files::replace(&self.out, self.settings(&offers)?.as_bytes())?;
        let file = self.out.display();
        let step = if offers.iter().any(|offer| offer.is_chosen) {
            "See what it reads with"
        } else {
            "No sensor is chosen: name an input in it, then run"
        };
        Ok(writeln!(out, "Wrote {file}. {step}\n  alpine-host preview --config {file}")?)
    }

    fn settings(&self, offers: &[Offer]) -> Result<String> {
        let chosen = offers.iter().filter(|offer| offer.is_chosen);
        let fields: Vec<String> =
            chosen.map(|Offer { name, range: (low, high), .. }| format!("{name}:{low}:{high}")).collect();
        let fields = if fields.is_empty() { vec!["temperature:-10:40".into()] } else { fields };
        let mut text = format!(
            "# The settings of alpine-host. configuration.md, in the manual, lists them all.\n\n\
             # What this terminal offers, as NAME:LOW:HIGH. The edge can ask for nothing else. Readings are\n\
             # clamped to the range, and a narrower one means less noise.\n\
             fields = {}\n\n\
             # The most that it gives away about all the readings of one window, in about one report.\n\
             budget = \"{}\"\n\n\
             # How a slot's readings become one.\n\
             summary = \"mean\"\n\n\
             # The policy, unless a fleet sends another. This one keeps its budget for when the channel is calm.\n\
             components = [\"builtin:adaptive\"]\n\n\
             # The noise, until it joins a fleet. This one says the most for its ε.\n\
             mechanism = \"builtin:best-mechanism\"\n",
            serde_json::to_string(&fields)?,
            self.budget
        );
        if let Some(root) = &self.system_root {
            writeln!(text, "\nsystem_root = {}", serde_json::to_string(&std::path::absolute(root)?)?)?;
        }
        match &self.input {
            Some(input) => writeln!(text, "\n# The meter.\ninput = {}", serde_json::to_string(&lasting_name(input)?)?)?,
            None => text.push_str(
                "\n# Instead of sensors, a file or the home's own broker.\n#input = \"mqtt://localhost/zigbee2mqtt/hall\"\n",
            ),
        }
        self.serial.iter().try_for_each(|framing| writeln!(text, "serial = \"{framing}\""))?;
        text.push_str("\n# No task can narrow the range of these fields, change their summary, or ask for shorter slots.\n[pin]\n");
        let shortest = Some(Length::HOUR).filter(|hour| hour.divides(self.budget.window()));
        for (name, _) in fields.iter().filter_map(|field| field.split_once(':')) {
            writeln!(text, "{name} = \"{}\"", shortest.unwrap_or(self.budget.window()))?;
        }
        for (table, heading) in TABLES {
            let mut lines = String::new();
            for Offer { name, settings, remark, is_chosen, .. } in offers {
                let off = if *is_chosen { "" } else { "#" };
                let mut values = settings.iter().filter(|(other, _)| *other == table);
                values.try_for_each(|(_, value)| writeln!(lines, "{off}{name} = {value} # {remark}"))?;
            }
            if !lines.is_empty() {
                write!(text, "\n# {heading}\n[{table}]\n{lines}")?;
            }
        }
        Ok(text)
    }
}

/// An adapter that is plugged in again may be `ttyUSB1`, and keeps its name under `by-id`.
fn lasting_name(input: &Path) -> io::Result<PathBuf> {
    let Ok(device) = input.canonicalize() else { return Ok(input.into()) };
    let mut names =
        std::fs::read_dir("/dev/serial/by-id").into_iter().flatten().flatten().map(|entry| entry.path());
    names
        .find(|name| name.canonicalize().is_ok_and(|named| named == device))
        .map_or_else(|| std::path::absolute(input), Ok)
}

fn list(offers: &[Offer], out: &mut impl Write) -> Result<()> {
    if offers.is_empty() {
        writeln!(
            out,
            "No sensor was found. A DS18B20 needs `dtoverlay=w1-gpio` in /boot/firmware/config.txt, and a restart."
        )?;
    }
    for (number, Offer { name, value, source, remark, .. }) in (1..).zip(offers) {
        let value = value.map_or("no value now".into(), |(value, unit)| format!("{value:.2} {unit}"));
        writeln!(out, "{number:2}. {name:14} {value:14} {} ({remark})", printable(source, 512))?;
    }
    Ok(())
}

/// Asks until the answer makes sense.
fn ask<T>(question: &str, default: &str, parse: impl Fn(&str) -> Result<T>) -> Result<T> {
    loop {
        eprint!("{question} [{default}] ");
        let mut answer = String::new();
        ensure!(io::stdin().read_line(&mut answer)? > 0, "there was no answer, so nothing is written");
        match parse(Some(answer.trim()).filter(|answer| !answer.is_empty()).unwrap_or(default)) {
            Ok(answer) => return Ok(answer),
            Err(error) => eprintln!("{error}"),
        }
    }
}

/// The indices of a list of numbers such as `1, 3`.
fn numbers(text: &str, count: usize) -> Result<BTreeSet<usize>> {
    let index = |word: &str| {
        word.parse::<usize>().ok().filter(|number| (1..=count).contains(number)).map(|number| number - 1)
    };
    let words = text.split([',', ' ']).filter(|word| !word.is_empty() && *word != "none");
    let indices: Option<BTreeSet<usize>> = words.map(index).collect();
    let indices = indices.filter(|indices| indices.len() <= MAX_FIELDS);
    indices.with_context(|| format!("give up to {MAX_FIELDS} numbers from 1 to {count}, or `none`"))
}
