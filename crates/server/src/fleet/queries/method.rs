//! A task's method statement, for a regulator or a paper. Every figure in it comes from the stored reports.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fmt::Write,
    ops::Range,
};

use alpine_analysis::estimate::{Weigh, internal::Estimate};
use alpine_protocol::{
    Field, Length, Share, Split,
    internal::{Secure, Task},
};
use anyhow::Result;

use super::{Queries, Selection};
use crate::internal::records::{Release, date};

const DAY: u64 = 86_400;

const LOCAL_PROMISE: &str = "Each terminal draws its report from a table of chances that it has checked to be ε-locally \
    differentially private. No reading leaves it, and the edge need not be trusted.";
const LOCAL_ESTIMATOR: &str = "Each report gets a score whose expectation is its reading, whatever that was. A mean is the \
    average of those scores over the slots that had a value, with each terminal counting equally. Terminals with an \
    unusually small ε are given less weight, and the interval is widened for that. Intervals are 95%, by Student's law over \
    terminals, and are for terminals like these. A difference pairs each terminal with itself.";
const SECURE_ESTIMATOR: &str = "A mean is the noisy sum of the values, over the noisy count of the slots that had one. Each \
    report counts equally. Intervals are 95%, by Fieller's method, and cover the noise alone: they are for these very \
    terminals. Comparisons are unpaired, and carry each cohort's full noise.";

/// What a task's counts say of how it ran.
#[derive(Default)]
struct Usage {
    /// The millionths of ε that each terminal spent on each day of UTC.
    spent: HashMap<(u32, u64), u64>,
    /// The values that each mechanism gave, by its release.
    mechanisms: BTreeMap<u32, u64>,
    /// The least and the most millionths of ε for one value.
    shares: Option<(u32, u32)>,
    /// In seconds; 0 for single readings.
    slots: BTreeSet<u32>,
}

impl Queries {
    /// The statement in Markdown, for the selection's dates.
    pub fn method(&self, id: u32, from: Option<String>, to: Option<String>, now: u64) -> Result<String> {
        let task = self.task(id)?;
        let selection = Selection { from, to, quantiles: Some(String::new()), ..Selection::default() };
        let (estimates, usage) = (
            self.estimates(id, &selection, Weigh::Terminal, now)?,
            self.usage_within(id, selection.span(&task, now)?)?,
        );
        let mut out = format!(
            "# Method statement of task {id}\n\nWritten by ALPINE {} at {}.\n",
            env!("CARGO_PKG_VERSION"),
            date(now)
        );
        write_question(&task, &usage, &mut out)?;
        writeln!(out, "\n## Mechanism\n")?;
        match &task.secure {
            Some(secure) => write_sums(secure, &mut out)?,
            None => self.write_mechanisms(&usage, &mut out)?,
        }
        let beside: Vec<_> = self
            .replica
            .view()
            .running()
            .filter(|other| other.group == task.group && other.id != id)
            .map(|other| other.id.to_string())
            .collect();
        write_epsilon(&usage, &beside, &mut out)?;
        self.write_participation(&task, &usage, &estimates, &mut out)?;
        write_clamping(&task, &estimates, &mut out)?;
        writeln!(
            out,
            "\n## Estimator\n\n{}",
            if task.secure.is_some() { SECURE_ESTIMATOR } else { LOCAL_ESTIMATOR }
        )?;
        Ok(out)
    }

    fn usage_within(&self, id: u32, span: Range<u64>) -> Result<Usage> {
        let mut usage = Usage::default();
        self.replica.store.count()?;
        self.replica.store.visit_counts(
            id,
            (span.start, span.end),
            Length::DAY,
            |time, outcome, reports| {
                *usage.spent.entry((outcome.terminal, time - time % DAY)).or_default() +=
                    u64::from(outcome.share) * reports;
                *usage.mechanisms.entry(outcome.mechanism).or_default() += reports;
                let (least, most) = usage.shares.unwrap_or((u32::MAX, 0));
                usage.shares = Some((least.min(outcome.share), most.max(outcome.share)));
                usage.slots.insert(outcome.slot);
                Ok(())
            },
        )?;
        Ok(usage)
    }

    fn write_mechanisms(&self, usage: &Usage, out: &mut String) -> Result<()> {
        writeln!(out, "{LOCAL_PROMISE}\n")?;
        for (&release, values) in &usage.mechanisms {
            let about = self.components.mechanism(release)?.about().clone();
            let stored: Option<Release> = self.get(release)?;
            let file =
                stored.as_ref().and_then(Release::mechanism_component).map(|record| record.artifact.digest);
            let source =
                file.map_or("built in".into(), |digest| format!("from release {release}, SHA-256 {digest}"));
            writeln!(
                out,
                "- {} {} ({source}) gave {values} values.",
                code(&about.name),
                code(&about.version)
            )?;
        }
        Ok(())
    }

    fn write_participation(
        &self,
        task: &Task,
        usage: &Usage,
        estimates: &[Estimate],
        out: &mut String,
    ) -> Result<()> {
        let enrolled =
            self.replica.view().roster.values().filter(|member| member.group == task.group).count();
        let (terminals, days): (BTreeSet<u32>, BTreeSet<u64>) = usage.spent.keys().copied().unzip();
        writeln!(
            out,
            "\n## Participation\n\n{} terminals have reported, and the group has {enrolled} now.",
            terminals.len()
        )?;
        if let Some((first, last)) = days.first().zip(days.last()) {
            let each = usage.spent.len() as f64 / terminals.len() as f64;
            writeln!(
                out,
                "Their reports are of {} days from {} up to {}, and each reported on {each:.1} of those on average.",
                days.len(),
                date(*first),
                date(last + DAY)
            )?;
        }
        let excluded = self.exclusions(task.id)?.terminals.len();
        let least = task
            .min_epsilon
            .map_or(String::new(), |least| format!(", and every value with an ε below {least}"));
        writeln!(out, "The task leaves out {excluded} terminals by name{least}.\n")?;
        for Estimate { field, reports, excluded, late, no_value_share, .. } in estimates {
            let lacking = no_value_share.map_or(String::new(), |share| {
                format!("; about {:.1}% of its slots had no value", 100.0 * share)
            });
            writeln!(
                out,
                "- {} rests on {reports} reports; {excluded} are left out, and {late} came too late{lacking}.",
                code(field)
            )?;
        }
        Ok(())
    }
}

fn write_question(task: &Task, usage: &Usage, out: &mut String) -> Result<()> {
    let name = if task.name.is_empty() { String::new() } else { format!(", as {}", code(&task.name)) };
    writeln!(
        out,
        "\n## Question\n\nIt was launched at {} for the group {}{name}. It asks for:\n",
        date(task.created),
        code(task.group.as_str())
    )?;
    for field in &task.fields {
        let what = match task.summary_of(field) {
            _ if field.domain().categorical => "its value at a random instant".into(),
            Some(summary) => format!("its {summary}"),
            None => "the summary that each owner has set, by default its mean".into(),
        };
        let unit = task.units.get(field.name()).map_or(String::new(), |unit| format!(" in {}", code(unit)));
        writeln!(out, "- {}{unit}: of each slot, {what}.", code(&field.to_string()))?;
    }
    let length = |&seconds: &u32| {
        Length::from_seconds(seconds).map_or("single readings".into(), |length| length.to_string())
    };
    let split = match &task.split {
        Split::Even => "evenly over the fields".into(),
        Split::Weighted(weights) => format!("over the fields by the weights {weights:?}"),
        Split::OneAtRandom => "to one field at random".into(),
    };
    let lengths: Vec<String> = usage.slots.iter().map(length).collect();
    let zone = code(task.time_zone.as_deref().unwrap_or("UTC"));
    Ok(writeln!(
        out,
        "\nIts reports are of: {}. Their ε goes {split}. Answers are in the zone {zone}.",
        if lengths.is_empty() { "nothing yet".into() } else { lengths.join(", ") }
    )?)
}

fn write_sums(secure: &Secure, out: &mut String) -> Result<()> {
    writeln!(
        out,
        "Each terminal splits its value into two shares (DAP draft 09, Prio3SumVec), for the edge and for the helper at {}, \
         whose key is {}. Each adds up its shares, and adds the full noise. A terminal keeps its ε as long as the helper is \
         honest. If helper and edge collude, they see the values.\n",
        code(&secure.helper),
        secure.helper_key
    )?;
    for sum in secure.aggregations() {
        let above = sum.above.map_or(String::new(), |threshold| format!(" above {threshold}"));
        let (name, encoding, noise) = (code(sum.field.name()), sum.encoding, sum.noise);
        writeln!(
            out,
            "- {name}{above}, encoded as {encoding:?}: a report for each {}, with {noise:?} noise, at ε {}.",
            sum.span,
            sum.cost()
        )?;
    }
    Ok(secure
        .cohorts
        .iter()
        .try_for_each(|cohort| writeln!(out, "- The cohort {} has sums of its own.", code(cohort)))?)
}

fn write_epsilon(usage: &Usage, beside: &[String], out: &mut String) -> Result<()> {
    let epsilon = |millionths: f64| (1e3 * millionths / f64::from(Share::PER_UNIT)).round() / 1e3;
    writeln!(out, "\n## The ε that was spent\n")?;
    let Some((least, most)) = usage.shares else {
        return Ok(writeln!(out, "None, since there is no report.")?);
    };
    let mut by_terminal = HashMap::<u32, u64>::new();
    usage.spent.iter().for_each(|(&(terminal, _), spent)| *by_terminal.entry(terminal).or_default() += spent);
    let [a_day, in_all] = [usage.spent.values().max(), by_terminal.values().max()]
        .map(|most| epsilon(most.map_or(0.0, |&most| most as f64)));
    let mean = epsilon(usage.spent.values().sum::<u64>() as f64 / usage.spent.len() as f64);
    writeln!(out, "- One value cost from {} to {}.", epsilon(least.into()), epsilon(most.into()))?;
    writeln!(out, "- One terminal's day of UTC cost {mean} on average, and at most {a_day}.")?;
    writeln!(
        out,
        "- One terminal's reports together cost at most {in_all}. A habit that lasts is protected only by that sum."
    )?;
    let others = if beside.is_empty() {
        String::new()
    } else {
        format!(" The group also runs the tasks {}.", beside.join(", "))
    };
    Ok(writeln!(
        out,
        "\nThis counts the stored reports of this task alone. Each owner's budget holds over all tasks.{others}"
    )?)
}

fn write_clamping(task: &Task, estimates: &[Estimate], out: &mut String) -> Result<()> {
    writeln!(
        out,
        "\n## Clamping\n\nA slot's value is clamped to its owner's range, and then to the task's. Estimates are of the clamped values.\n"
    )?;
    let field_of = |estimate: &Estimate| {
        task.fields.iter().find(|field| field.name() == estimate.field).map(Field::range)
    };
    for (estimate, (ends, (low, high))) in
        estimates.iter().filter_map(|estimate| Some((estimate, estimate.cut_off.zip(field_of(estimate))?)))
    {
        let [share, least, most] = [ends.cut_off_share, ends.cut_off_interval[0], ends.cut_off_interval[1]]
            .map(|share| 100.0 * share);
        writeln!(
            out,
            "- {} has the range {low} to {high}. About {share:.1}% of its values were cut off at the top (95%: {least:.1}% to {most:.1}%).",
            code(&estimate.field)
        )?;
    }
    Ok(())
}

/// Someone's text as a code span, in which nothing is markup.
fn code(text: &str) -> String {
    let text = alpine_diagnostics::printable(text, 4096);
    let fence = "`".repeat(1 + text.split(|c| c != '`').map(str::len).max().unwrap_or(0));
    let space = if text.contains('`') { " " } else { "" };
    format!("{fence}{space}{text}{space}{fence}")
}
