//! Routes for published estimates.

use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Query},
};
use crate::internal::{
    fleet::{publications::NewPublication, queries::Selection},
    records::Publication,
};

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(publish))
        .routes(routes!(list_publications))
        .routes(routes!(show_publication, withdraw))
}

/// A publication, without its answers.
#[derive(Serialize, ToSchema)]
struct PublicationRow {
    id: u32,
    title: String,
    created: u64,
    task: u32,
}

/// Publishes a task's answers as they are now, for cohorts of at least 20 terminals.
#[utoipa::path(
    post, path = "/tasks/{id}/publish", params(("id" = u32, Path), Selection), request_body = NewPublication,
    responses((status = OK, body = Publication))
)]
async fn publish(
    edge: Handle,
    Path(id): Path<u32>,
    Query(selection): Query<Selection>,
    Body(new): Body<NewPublication>,
) -> Answer<Publication> {
    edge.change(move |fleet, act| fleet.publications.publish(act, id, &selection, new)).await
}

/// Lists what is published, newest first.
#[utoipa::path(get, path = "/publications", params(Paging), responses((status = OK, body = Page<PublicationRow>)))]
async fn list_publications(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<PublicationRow>> {
    let row = |Publication { id, title, created, task, .. }| PublicationRow { id, title, created, task };
    edge.query(move |fleet| {
        let rows = |limit| {
            Ok(fleet.queries.list_back(paging.after.as_deref(), limit)?.into_iter().map(row).collect())
        };
        paging.fill(rows, |row| row.id.to_string())
    })
    .await
}

/// Shows one publication.
#[utoipa::path(get, path = "/publications/{id}", params(("id" = u32, Path)), responses((status = OK, body = Publication)))]
async fn show_publication(edge: Handle, Path(id): Path<u32>) -> Answer<Publication> {
    edge.document(id).await
}

/// Withdraws a publication. Whoever has read it still knows it.
#[utoipa::path(delete, path = "/publications/{id}", params(("id" = u32, Path)), responses((status = OK)))]
async fn withdraw(edge: Handle, Path(id): Path<u32>) -> Answer<()> {
    edge.change(move |fleet, act| fleet.publications.withdraw(act, id)).await
}
