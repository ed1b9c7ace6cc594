//! The page's words. `maud` escapes all that comes from elsewhere.

use alpine_protocol::{Budget, Length};
use jiff::{Timestamp, tz::TimeZone};
use maud::{DOCTYPE, Markup, html};

use crate::internal::{
    sent::Sent,
    status::{Overview, Summary},
};

const PAUSES: [(&str, &str); 5] =
    [("1h", "an hour"), ("1day", "a day"), ("7days", "a week"), ("30days", "30 days"), ("365days", "a year")];

pub(super) fn page(overview: &Overview, latest: &[Sent], problem: Option<&str>) -> Markup {
    let is_leaving = overview.wishes.leaving.is_some();
    let summary = overview
        .summary
        .as_ref()
        .filter(|summary| overview.parting.as_ref().is_none_or(|parting| parting.time < summary.as_of));
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if is_leaving { meta http-equiv="refresh" content="2"; }
                title { "What your home shares" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="page.css";
            }
            body { main {
                h1 { "What your home shares" }
                @if let Some(problem) = problem { p.notice.bad role="alert" { "That was not done: " (problem) "." } }
                p #state .notice { (state(overview)) }
                @if let Some(summary) = summary.filter(|_| !is_leaving) {
                    @for warning in &summary.warnings { p.notice.bad { (warning) } }
                    (questions(overview, summary))
                    (spending(overview, summary))
                    (pause(overview))
                    (trust(overview, summary))
                }
                (reports(latest, overview.summary.as_ref()))
                @if overview.fleet.is_some() && !is_leaving { (leave()) }
            } }
        }
    }
}

fn state(overview: &Overview) -> String {
    match (&overview.parting, overview.paused_until) {
        _ if overview.wishes.leaving.is_some() => "This terminal is leaving. It sends no more readings, and waits for the operator's server to confirm.".into(),
        (_, Some(until)) => format!("Paused until {}. Nothing is shared about this time, now or later.", moment(until)),
        (Some(parting), None) => parting.to_string(),
        (None, None) if overview.fleet.is_some() => "This terminal is sharing.".into(),
        (None, None) => "This terminal is in no fleet. Its reports go to the program that started it.".into(),
    }
}

fn questions(overview: &Overview, summary: &Summary) -> Markup {
    html! { section {
        h2 { "Who asks what" }
        @if let Some(fleet) = &overview.fleet {
            @let group = summary.link.group.as_ref().unwrap_or(&fleet.token.group);
            p { "The operator at " b { (fleet.token.broker) } " knows your home as " b { (fleet.token.terminal) } ", in the group " b { (group) } "." }
        }
        @if summary.answers.is_empty() {
            p { "Nothing is asked at the moment." }
        } @else {
            p { "Each report tells of:" }
            ul #questions { @for answer in &summary.answers { li { (answer) } } }
        }
        p.quiet { "Nothing can be asked but what you offer, each with its lowest and highest value: " (summary.fields.join(", ")) "." }
    } }
}

fn spending(overview: &Overview, summary: &Summary) -> Markup {
    let budget = overview.wishes.budget_under(overview.budget());
    html! { section {
        h2 { "What is spent" }
        p.quiet { "ε measures how much a report can give away. Less is more private." }
        @if let Some((budget, outlook)) = budget.zip(summary.budget.as_ref()) {
            @let left = outlook.left.min(budget.epsilon());
            p #budget { "Your budget is " b { "ε " (budget.epsilon()) " " (each_window(budget)) } ". " }
            meter min="0" max=(budget.epsilon()) value=(left) aria-label="What is left" {}
            p { "ε " (left) " is left" @if let Some(end) = outlook.window_end { " until " (moment(end)) } "." }
            form method="post" {
                label { "Lower it to ε " input name="epsilon" type="number" inputmode="decimal" min="0.05" max=(budget.epsilon()) step="0.05" required; }
                button name="do" value="lower" { "Lower the budget" }
            }
        } @else {
            p.notice.bad { "This terminal has no budget, so its reports together can give your day away." }
        }
        p { "Since it was set up, it has spent ε " (format!("{:.2}", summary.spent)) "." }
    } }
}

fn pause(overview: &Overview) -> Markup {
    html! { section {
        h2 { "Pause" }
        form method="post" {
            @if overview.paused_until.is_some() {
                button name="do" value="resume" { "Resume now" }
            } @else {
                label { "Share nothing for " select name="for" { @for (value, words) in PAUSES { option value=(value) { (words) } } } }
                button name="do" value="pause" { "Pause" }
            }
        }
        p.quiet { "The operator sees that you have paused, but not why or for how long." }
    } }
}

fn trust(overview: &Overview, Summary { choices, .. }: &Summary) -> Markup {
    html! { section {
        h2 { "Whom you trust" }
        ul {
            @if let Some(fleet) = &overview.fleet {
                li { "The operator, to choose the questions. It cannot get past your budget. Its key is " code { (fleet.token.root) } "." }
            }
            @if let Some(helper) = &choices.helper {
                li { "The helper with the key " code { (helper) } ". Together with the operator it could read your secure reports; neither can alone." }
            } @else {
                li { "No helper: noise is added here, before anything leaves." }
            }
            @for author in &choices.authors { li { "The author with the key " code { (author) } ", to sign the programs that run here." } }
        }
    } }
}

fn reports(latest: &[Sent], summary: Option<&Summary>) -> Markup {
    html! { section {
        h2 { "What has left" }
        @if latest.is_empty() {
            p { "Nothing yet." }
        } @else {
            p.quiet { "The latest reports. What leaves is noisy on purpose, so one report says little about you." }
            table #sent {
                thead { tr { th { "About" } th { "What left" } th { "True value" } th { "ε" } } }
                tbody { @for sent in latest { @for (index, (field, left, truth)) in sent.in_words().into_iter().enumerate() { tr {
                    td { (moment(sent.time.into())) @if let Some(slot) = sent.slot.and_then(Length::from_seconds) { ", for " (slot) } }
                    td { (field) ": " (left) }
                    td { (truth.as_deref().unwrap_or("not kept")) }
                    td { @if index == 0 { (format!("{:.2}", sent.epsilon)) } }
                } } } }
            }
        }
        @if let Some(summary) = summary {
            @if summary.spooled > 0 { p { "The operator has not yet confirmed " (summary.spooled) " of them." } }
            p.quiet {
                @if summary.choices.keeps_true_values { "True values are kept on this device, and never leave it." }
                @else { "True values are kept only if the host is started with --keep-true-values." }
            }
        }
    } }
}

fn leave() -> Markup {
    html! { section {
        h2 { "Leave" }
        form.stacked method="post" {
            label { input type="checkbox" name="erase"; " Also erase my reports, name, label and tags at the operator" }
            label { input type="checkbox" name="sure" required; " I am sure. To join again I need a new invitation" }
            button.danger name="do" value="leave" { "Leave the fleet" }
        }
        p.quiet { "Backups, results that are already published, and sums over many homes cannot be taken back." }
    } }
}

fn each_window(budget: Budget) -> String {
    match budget.window() {
        Length::DAY => "a day".into(),
        Length::HOUR => "an hour".into(),
        window => format!("for each {window}"),
    }
}

/// In the machine's own zone.
fn moment(seconds: i64) -> String {
    let time = Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX).to_zoned(TimeZone::system());
    time.strftime("%-d %b %Y, %H:%M %Z").to_string()
}
