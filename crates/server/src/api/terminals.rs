//! Routes for terminals.

use alpine_protocol::Name;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Query},
};
use crate::{
    fleet::{Invitation, NewTerminals},
    refusal::OrMissing,
    store::PacedTerminal,
};

pub fn routes() -> Routes {
    Routes::default().routes(routes!(list_terminals, enrol)).routes(routes!(show_terminal, retire))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Filter {
    /// Only this group.
    group: Option<Name>,
    /// Only those whose name or label contains this.
    search: Option<String>,
}

/// Lists terminals by name.
#[utoipa::path(get, path = "/terminals", params(Filter, Paging), responses((status = OK, body = Page<PacedTerminal>)))]
async fn list_terminals(
    edge: Handle,
    Query(filter): Query<Filter>,
    Query(paging): Query<Paging>,
) -> Answer<Page<PacedTerminal>> {
    edge.run(move |fleet| {
        let search = filter.search.unwrap_or_default();
        let after = paging.after.as_deref().unwrap_or_default();
        paging.fill(
            |limit| {
                fleet
                    .store
                    .view(|session| session.paced_terminals(filter.group.as_ref(), &search, after, limit))
            },
            |paced| paced.terminal.name.to_string(),
        )
    })
    .await
}

/// Enrols terminals, and gives the command that joins each.
#[utoipa::path(post, path = "/terminals", request_body = NewTerminals, responses((status = OK, body = Vec<Invitation>)))]
async fn enrol(edge: Handle, Body(request): Body<NewTerminals>) -> Answer<Vec<Invitation>> {
    edge.run(move |fleet| fleet.enrol(&request)).await
}

/// Shows one terminal.
#[utoipa::path(get, path = "/terminals/{name}", params(("name" = String, Path)), responses((status = OK, body = PacedTerminal)))]
async fn show_terminal(edge: Handle, Path(name): Path<Name>) -> Answer<PacedTerminal> {
    edge.run(move |fleet| {
        Ok(fleet
            .store
            .view(|session| session.paced_terminal(&name))?
            .or_missing(format_args!("terminal `{name}`"))?)
    })
    .await
}

/// Takes a terminal off the roster. Its reports stay.
#[utoipa::path(delete, path = "/terminals/{name}", params(("name" = String, Path)), responses((status = OK)))]
async fn retire(edge: Handle, Path(name): Path<Name>) -> Answer<()> {
    edge.run(move |fleet| fleet.retire(&name)).await
}
