//! Routes for terminals.

use std::{collections::BTreeMap, sync::Arc};

use alpine_protocol::{Name, Pacing, internal::Status};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Query},
};
use crate::internal::{
    edge::Edge,
    fleet::{
        Fleet, View,
        health::{self, Health, State},
        queries::Counted,
        roster::{Amendment, Enrolling, Invitation},
    },
    records::{TagHistory, Terminal},
    refusal::{OrMissing, require},
};

const DAY: u64 = 86_400;
const MAX_DAYS: u64 = 3660;

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(list_terminals, enrol))
        .routes(routes!(show_terminal, amend, retire))
        .routes(routes!(erase))
        .routes(routes!(show_spending))
}

/// A terminal, as the operator sees it.
#[derive(Serialize, ToSchema)]
struct TerminalRow {
    /// Its name.
    name: Name,
    /// Its group.
    group: Name,
    /// The operator's description of it.
    label: String,
    /// Its tags' present values. Lists of terminals leave them out.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schema(required = false)]
    tags: BTreeMap<String, String>,
    /// All values of the tags that are dated.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schema(required = false)]
    tag_history: BTreeMap<String, TagHistory>,
    /// What it last said of itself.
    status: Status,
    /// When its last report or status arrived, in seconds since 1970.
    last_seen: Option<u64>,
    /// How many of its reports were stored.
    reports: u64,
    /// The ε of its last report.
    epsilon: Option<f64>,
    /// The ε of all its stored reports.
    spent: f64,
    /// Its budget and its slots. A terminal that has them is silent between reports, but for its status.
    pacing: Option<Pacing>,
    /// Whether it has a key, which every report and status must then be sealed with.
    authenticated: bool,
    /// Whether it has been heard from, and has no budget.
    without_budget: bool,
    health: Health,
}

impl TerminalRow {
    fn of(terminal: Terminal, view: &View, now: u64) -> Self {
        Self {
            health: health::of(&terminal, view, now),
            authenticated: terminal.identity.key().is_some(),
            without_budget: terminal.lacks_budget(),
            last_seen: terminal.last_seen(),
            reports: terminal.progress.reports,
            epsilon: terminal.epsilon(),
            spent: terminal.spent(),
            pacing: terminal.status.pacing,
            // Its pacing stands beside it, and its health tells the rest.
            status: Status {
                pacing: None,
                condition: None,
                paused: false,
                withholds_timing: false,
                withholds_no_value: false,
                knows_secure_sums: false,
                ..terminal.status
            },
            name: terminal.name,
            group: terminal.group,
            label: terminal.label,
            tags: BTreeMap::new(),
            tag_history: BTreeMap::new(),
        }
    }

    fn load(fleet: &Fleet, name: &Name, now: u64) -> Result<Self> {
        let terminal = fleet.queries.terminal(name)?.or_missing(format_args!("terminal `{name}`"))?;
        let mut tag_history = fleet.tags.of(terminal.id)?;
        let present = tag_history.iter().map(|(key, history)| (key.clone(), history.at(now).to_owned()));
        let tags = present.filter(|(_, value)| !value.is_empty()).collect();
        tag_history.retain(|_, history| history.0.iter().any(|tag| tag.from > 0));
        Ok(Self { tags, tag_history, ..Self::of(terminal, &fleet.view(), now) })
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Filter {
    /// Only this group.
    group: Option<Name>,
    /// Only those whose name or label contains this.
    search: Option<String>,
    /// Only those in this state.
    health: Option<State>,
    /// Only those that have no budget.
    #[serde(default)]
    without_budget: bool,
    /// Only those that are neither `ok` nor `paused`.
    #[serde(default)]
    unhealthy: bool,
}

impl Filter {
    /// Up to `limit` terminals after the name `after`.
    fn find(&self, edge: &Arc<Edge>, after: &str, limit: u32, now: u64) -> Result<Vec<TerminalRow>> {
        let fleet = &edge.fleet;
        let view = fleet.view();
        let search = self.search.as_deref().unwrap_or_default();
        if self.health.is_none() && !self.without_budget && !self.unhealthy {
            let terminals = fleet.queries.terminals(self.group.as_ref(), search, after, limit)?;
            return Ok(terminals.into_iter().map(|terminal| TerminalRow::of(terminal, &view, now)).collect());
        }

        // No query can tell health. The census has it, and each terminal that it names is looked at again.
        let passes = |state, lacks_budget| {
            self.health.is_none_or(|wanted| wanted == state)
                && (lacks_budget || !self.without_budget)
                && !(self.unhealthy && matches!(state, State::Ok | State::Paused))
        };
        let census = edge.census()?;
        let later =
            &census.terminals[census.terminals.partition_point(|counted| counted.name.as_str() <= after)..];
        let is_narrowed = self.group.is_some() || !search.is_empty();
        let allowed = is_narrowed.then(|| fleet.queries.names(self.group.as_ref(), search)).transpose()?;
        let mut found = Vec::new();
        for Counted { name, state, lacks_budget } in later {
            if found.len() == limit as usize {
                break;
            }
            if passes(*state, *lacks_budget) && allowed.as_ref().is_none_or(|allowed| allowed.contains(name))
            {
                let row = fleet.queries.terminal(name)?.map(|terminal| TerminalRow::of(terminal, &view, now));
                found.extend(row.filter(|row| passes(row.health.state, row.without_budget)));
            }
        }
        Ok(found)
    }
}

/// Lists terminals by name.
#[utoipa::path(get, path = "/terminals", params(Filter, Paging), responses((status = OK, body = Page<TerminalRow>)))]
async fn list_terminals(
    edge: Handle,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Answer<Page<TerminalRow>> {
    let after = paging.after.clone().unwrap_or_default();
    edge.read(move |edge, now| {
        paging.fill(|limit| filter.find(edge, &after, limit, now), |row| row.name.to_string())
    })
    .await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Caution {
    /// Answer 409 if one of the names is in use.
    #[serde(default)]
    only_new: bool,
}

/// Enrols terminals, and gives the command that joins each.
#[utoipa::path(post, path = "/terminals", params(Caution), request_body = Enrolling, responses((status = OK, body = Vec<Invitation>)))]
async fn enrol(
    edge: Handle,
    Query(Caution { only_new }): Query<Caution>,
    Body(request): Body<Enrolling>,
) -> Answer<Vec<Invitation>> {
    edge.change_roster(move |fleet, act| fleet.roster.enrol(act, &request, only_new)).await
}

/// Shows one terminal.
#[utoipa::path(get, path = "/terminals/{name}", params(("name" = String, Path)), responses((status = OK, body = TerminalRow)))]
async fn show_terminal(edge: Handle, Path(name): Path<Name>) -> Answer<TerminalRow> {
    edge.read(move |edge, now| TerminalRow::load(&edge.fleet, &name, now)).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Days {
    /// How many days to give, up to today; 30 by default.
    days: Option<u64>,
}

/// What a terminal's stored reports of one UTC day cost.
#[derive(Serialize, ToSchema)]
struct Spent {
    /// When the day begins, in seconds since 1970.
    start: u64,
    epsilon: f64,
}

/// Shows a terminal's ε for each day.
#[utoipa::path(
    get, path = "/terminals/{name}/spending", params(("name" = String, Path), Days),
    responses((status = OK, body = Vec<Spent>))
)]
async fn show_spending(
    edge: Handle,
    Path(name): Path<Name>,
    Query(Days { days }): Query<Days>,
) -> Answer<Vec<Spent>> {
    edge.read(move |edge, now| {
        let days = days.unwrap_or(30);
        require!((1..=MAX_DAYS).contains(&days), "`days` must be from 1 to {MAX_DAYS}");
        let first = (now / DAY + 1).saturating_sub(days) * DAY;
        let spent = edge.fleet.queries.spending(&name, first)?;
        let of_day = |start| Spent { start, epsilon: spent.get(&start).copied().unwrap_or(0.0) };
        Ok((0..days).map(|day| of_day(first + day * DAY)).collect())
    })
    .await
}

/// Moves a terminal to another group, or changes its label.
#[utoipa::path(
    patch, path = "/terminals/{name}", params(("name" = String, Path)), request_body = Amendment,
    responses((status = OK, body = TerminalRow))
)]
async fn amend(edge: Handle, Path(name): Path<Name>, Body(change): Body<Amendment>) -> Answer<TerminalRow> {
    edge.change(move |fleet, act| {
        fleet.roster.amend(act, &name, change).and_then(|()| TerminalRow::load(fleet, &name, act.now))
    })
    .await
}

/// Takes a terminal off the roster, and ends its access. Its reports stay.
#[utoipa::path(delete, path = "/terminals/{name}", params(("name" = String, Path)), responses((status = OK)))]
async fn retire(edge: Handle, Path(name): Path<Name>) -> Answer<()> {
    edge.change_roster(move |fleet, act| fleet.roster.retire(act, &name)).await
}

/// Deletes a terminal, which may be retired, with its reports, counts, label and tags, also from the events.
#[utoipa::path(post, path = "/terminals/{name}/erase", params(("name" = String, Path)), responses((status = OK)))]
async fn erase(edge: Handle, Path(name): Path<Name>) -> Answer<()> {
    edge.change_roster(move |fleet, act| {
        fleet.departures.erase(act, &name).and_then(|()| fleet.departures.scrub(act))
    })
    .await
}
