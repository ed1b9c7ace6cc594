//! `alpine-host init`: from the machine's sensors to a settings file.

use std::{
    fmt::Write as _,
    io::{self, IsTerminal, Write},
    path::PathBuf,
};

use alpine_diagnostics::printable;
use alpine_protocol::{Budget, Length, MAX_FIELDS};
use alpine_readings::Found;
use anyhow::{Context, Result, ensure};

/// A range for each quantity that is usual in a home. A narrower range means less noise.
const RANGES: [(&str, f64, f64); 5] = [
    ("temperature", -10.0, 40.0),
    ("humidity", 0.0, 100.0),
    ("pressure", 90.0, 110.0),
    ("light", 0.0, 2000.0),
    ("capacity", 0.0, 100.0),
];

#[derive(clap::Args)]
pub(super) struct Init {
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = "host.toml", alias = "config")]
    out: PathBuf,
    /// The most ε for all the readings of a day
    #[arg(long, value_name = "E/WINDOW", default_value = "4/day")]
    budget: Budget,
    /// Ask nothing, and take the first room sensor; the default without a terminal
    #[arg(long)]
    yes: bool,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    /// The folder that holds sys and proc [default: /]
    #[arg(long, value_name = "DIR")]
    system_root: Option<PathBuf>,
}

/// A sensor as it would be offered.
struct Offer {
    found: Found,
    name: String,
    value: Option<f64>,
}

impl Init {
    pub(super) fn run(mut self) -> Result<()> {
        ensure!(
            self.force || !self.out.exists(),
            "{} exists; give another --out, or --force to replace it",
            self.out.display()
        );
        let root = std::path::absolute(self.system_root.as_deref().unwrap_or("/".as_ref()))?;
        let offers = offers(Found::under(&root));
        let mut out = io::stdout();
        list(&offers, &mut out)?;

        let of_a_room = offers.iter().enumerate().filter(|(_, offer)| offer.found.is_of_a_room);
        let best =
            of_a_room.min_by_key(|(_, offer)| (offer.found.quantity != "temperature", offer.value.is_none()));
        let mut chosen: Vec<usize> = best.map(|(index, _)| index).into_iter().collect();
        if !self.yes && io::stdin().is_terminal() {
            if !offers.is_empty() {
                let default = chosen.first().map_or("none".into(), |index| (index + 1).to_string());
                chosen = ask("Which should this terminal offer, by number?", &default, |text| {
                    numbers(text, offers.len())
                })?;
            }
            self.budget =
                ask("What budget? A smaller one is more private.", &self.budget.to_string(), |text| {
                    Ok(text.parse()?)
                })?;
        }

        alpine_files::replace(&self.out, self.settings(&offers, &chosen)?.as_bytes())?;
        let file = self.out.display();
        let step = if chosen.is_empty() {
            "No sensor is chosen: name an input in it, then run"
        } else {
            "See what it reads with"
        };
        Ok(writeln!(out, "Wrote {file}. {step}\n  alpine-host preview --config {file}")?)
    }

    fn settings(&self, offers: &[Offer], chosen: &[usize]) -> Result<String> {
        let fields: Vec<String> = chosen.iter().map(|&index| offers[index].field()).collect();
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
             # The noise, until it joins a fleet. This one says the most for its ε.\n\
             mechanism = \"builtin:best-mechanism\"\n",
            serde_json::to_string(&fields)?,
            self.budget
        );
        if let Some(root) = &self.system_root {
            writeln!(text, "\nsystem_root = {}", serde_json::to_string(&std::path::absolute(root)?)?)?;
        }
        text.push_str(
            "\n# Instead of sensors, a file or the home's own broker.\n\
             #input = \"mqtt://localhost/zigbee2mqtt/hall\"\n\n\
             # No task can narrow the range of these fields, change their summary, or ask for shorter slots.\n\
             [pin]\n",
        );
        let shortest = Some(Length::HOUR).filter(|hour| hour.divides(self.budget.window()));
        for (name, _) in fields.iter().filter_map(|field| field.split_once(':')) {
            writeln!(text, "{name} = \"{}\"", shortest.unwrap_or(self.budget.window()))?;
        }
        text.push_str("\n# A file for each field.\n[sensors]\n");
        for (index, Offer { found, name, .. }) in offers.iter().enumerate() {
            let off = if chosen.contains(&index) { "" } else { "#" };
            let file = serde_json::to_string(found.sensor.path())?;
            writeln!(text, "{off}{name} = {file} # {}", describe(found))?;
        }
        Ok(text)
    }
}

impl Offer {
    /// A quantity with no usual range gets one that reaches the next power of ten past twice its value.
    fn field(&self) -> String {
        let usual = RANGES.iter().find(|(quantity, ..)| *quantity == self.found.quantity);
        let value = self.value.unwrap_or(1.0);
        let high = 10_f64.powi((2.0 * value.abs()).max(1.0).log10().ceil() as i32);
        let (low, high) =
            usual.map_or((if value < 0.0 { -high } else { 0.0 }, high), |&(_, low, high)| (low, high));
        format!("{}:{low}:{high}", self.name)
    }
}

/// Names each sensor for its quantity, and numbers those after the first that answers.
fn offers(found: Vec<Found>) -> Vec<Offer> {
    let mut read: Vec<_> = found.into_iter().map(|found| (found.sensor.read().ok(), found)).collect();
    read.sort_by_key(|(value, found)| (!found.is_of_a_room, value.is_none()));
    let mut offers: Vec<Offer> = Vec::new();
    for (value, found) in read {
        let name = match offers.iter().filter(|offer| offer.found.quantity == found.quantity).count() {
            0 => found.quantity.into(),
            earlier => format!("{}{}", found.quantity, earlier + 1),
        };
        offers.push(Offer { found, name, value });
    }
    offers
}

fn list(offers: &[Offer], out: &mut impl Write) -> Result<()> {
    if offers.is_empty() {
        writeln!(
            out,
            "No sensor was found. A DS18B20 needs `dtoverlay=w1-gpio` in /boot/firmware/config.txt, and a restart."
        )?;
    }
    for (number, Offer { found, name, value }) in (1..).zip(offers) {
        let value = value.map_or("no value now".into(), |value| {
            format!("{value:.2} {}", found.sensor.unit().unwrap_or_default())
        });
        let file = printable(&found.sensor.path().display().to_string(), 512);
        writeln!(out, "{number:2}. {name:14} {value:14} {file} ({})", describe(found))?;
    }
    Ok(())
}

fn describe(found: &Found) -> String {
    let place = if found.is_of_a_room { "a room sensor" } else { "perhaps part of the machine" };
    format!("{}, in {}; {place}", printable(&found.driver, 64), found.sensor.unit().unwrap_or_default())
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
fn numbers(text: &str, count: usize) -> Result<Vec<usize>> {
    let index = |word: &str| {
        word.parse::<usize>().ok().filter(|number| (1..=count).contains(number)).map(|number| number - 1)
    };
    let words = text.split([',', ' ']).filter(|word| !word.is_empty() && *word != "none");
    let indices: Option<std::collections::BTreeSet<usize>> = words.map(index).collect();
    let indices = indices.filter(|indices| indices.len() <= MAX_FIELDS);
    indices
        .map(Vec::from_iter)
        .with_context(|| format!("give up to {MAX_FIELDS} numbers from 1 to {count}, or `none`"))
}
