//! Routes for terminals.

use alpine_privacy::unix_time;
use alpine_protocol::{Name, Pacing};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Query},
};
use crate::{
    fleet::{Amendment, Enrolling, Fleet, Health, Invitation, State, View},
    refusal::OrMissing,
    store::{Dossier, Terminal},
};

/// How many terminals are read at a time while those of one health are looked for.
const SCAN: u32 = 2000;

pub fn routes() -> Routes {
    Routes::default().routes(routes!(list_terminals, enrol)).routes(routes!(show_terminal, amend, retire))
}

/// A terminal, as the operator sees it.
#[derive(Serialize, ToSchema)]
struct TerminalRow {
    #[serde(flatten)]
    terminal: Terminal,
    /// Its budget and its slots. A terminal that has them is silent between reports, but for its status.
    pacing: Option<Pacing>,
    /// Whether it has a key, which every report and status must then be sealed with.
    authenticated: bool,
    health: Health,
}

impl TerminalRow {
    fn of(dossier: Dossier, view: &View) -> Self {
        Self {
            health: view.health(&dossier, unix_time()),
            authenticated: dossier.identity.key().is_some(),
            pacing: dossier.pacing,
            terminal: dossier.terminal,
        }
    }

    fn load(fleet: &Fleet, name: &Name) -> Result<Self> {
        let dossier = fleet.store.view(|session| session.dossier(name))?;
        Ok(Self::of(dossier.or_missing(format_args!("terminal `{name}`"))?, &fleet.view()))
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
}

impl Filter {
    /// Up to `limit` terminals after the name `after`.
    fn find(&self, fleet: &Fleet, mut after: String, limit: u32) -> Result<Vec<TerminalRow>> {
        let view = fleet.view();
        let search = self.search.as_deref().unwrap_or_default();
        let step = if self.health.is_some() { limit.max(SCAN) } else { limit };
        let mut found = Vec::new();
        while found.len() < limit as usize {
            let dossiers =
                fleet.store.view(|session| session.dossiers(self.group.as_ref(), search, &after, step))?;
            let next = dossiers.get(step as usize - 1).map(|last| last.terminal.name.to_string());
            let rows = dossiers.into_iter().map(|dossier| TerminalRow::of(dossier, &view));
            found.extend(rows.filter(|row| self.health.is_none_or(|state| state == row.health.state)));
            let Some(next) = next else { break };
            after = next;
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
    edge.run(move |fleet| {
        paging.fill(|limit| filter.find(fleet, after, limit), |row| row.terminal.name.to_string())
    })
    .await
}

/// Enrols terminals, and gives the command that joins each.
#[utoipa::path(post, path = "/terminals", request_body = Enrolling, responses((status = OK, body = Vec<Invitation>)))]
async fn enrol(edge: Handle, Body(request): Body<Enrolling>) -> Answer<Vec<Invitation>> {
    edge.change_roster(move |fleet| fleet.invite(&request)).await
}

/// Shows one terminal.
#[utoipa::path(get, path = "/terminals/{name}", params(("name" = String, Path)), responses((status = OK, body = TerminalRow)))]
async fn show_terminal(edge: Handle, Path(name): Path<Name>) -> Answer<TerminalRow> {
    edge.run(move |fleet| TerminalRow::load(fleet, &name)).await
}

/// Moves a terminal to another group, or changes its label.
#[utoipa::path(
    patch, path = "/terminals/{name}", params(("name" = String, Path)), request_body = Amendment,
    responses((status = OK, body = TerminalRow))
)]
async fn amend(edge: Handle, Path(name): Path<Name>, Body(change): Body<Amendment>) -> Answer<TerminalRow> {
    edge.run(move |fleet| fleet.amend(&name, change).and_then(|()| TerminalRow::load(fleet, &name))).await
}

/// Takes a terminal off the roster, and ends its access. Its reports stay.
#[utoipa::path(delete, path = "/terminals/{name}", params(("name" = String, Path)), responses((status = OK)))]
async fn retire(edge: Handle, Path(name): Path<Name>) -> Answer<()> {
    edge.change_roster(move |fleet| fleet.retire(&name)).await
}
