//! Routes for components and releases.

use alpine_protocol::component;
use axum::extract::DefaultBodyLimit;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Query, Raw},
};
use crate::internal::{
    fleet::{Examination, releases::NewRelease},
    records::{ComponentRecord, Release, Stage},
};

pub(super) fn routes() -> Routes {
    let components = Routes::default()
        .routes(routes!(list_components, add_component))
        .routes(routes!(examine))
        .layer(DefaultBodyLimit::max(component::MAX_BYTES));
    components
        .routes(routes!(list_releases, release))
        .routes(routes!(show_release))
        .routes(routes!(approve))
        .routes(routes!(halt))
}

/// Lists the components that the edge holds.
#[utoipa::path(get, path = "/components", params(Paging), responses((status = OK, body = Page<ComponentRecord>)))]
async fn list_components(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<ComponentRecord>> {
    edge.documents(paging, |component: &ComponentRecord| component.artifact.digest.to_string()).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Vouch {
    /// Have the edge sign the component if it is unsigned.
    #[serde(default)]
    sign: bool,
    /// Where it came from, such as a registry, for the log of events.
    source: Option<String>,
}

/// Stores a component that a trusted author has signed.
#[utoipa::path(
    post, path = "/components", params(Vouch), request_body(content = String, content_type = "application/wasm"),
    responses((status = OK, body = ComponentRecord))
)]
async fn add_component(
    edge: Handle,
    Query(Vouch { sign, source }): Query<Vouch>,
    Raw(bytes): Raw,
) -> Answer<ComponentRecord> {
    edge.change(move |fleet, act| fleet.components.add(act, &bytes, sign, source.as_deref())).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Settings {
    /// The component's settings, as a JSON object.
    settings: Option<String>,
}

/// Inspects and checks a component, and stores nothing.
#[utoipa::path(
    post, path = "/examinations", params(Settings), request_body(content = String, content_type = "application/wasm"),
    responses((status = OK, body = Examination))
)]
async fn examine(
    edge: Handle,
    Query(Settings { settings }): Query<Settings>,
    Raw(bytes): Raw,
) -> Answer<Examination> {
    edge.query(move |fleet| fleet.components.examine(&bytes, settings.as_deref())).await
}

/// Lists releases, newest first.
#[utoipa::path(get, path = "/releases", params(Paging), responses((status = OK, body = Page<Release>)))]
async fn list_releases(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<Release>> {
    edge.documents(paging, |release: &Release| release.id.to_string()).await
}

/// Makes a release, and starts its rollout.
#[utoipa::path(post, path = "/releases", request_body = NewRelease, responses((status = OK, body = Release)))]
async fn release(edge: Handle, Body(request): Body<NewRelease>) -> Answer<Release> {
    edge.change(move |fleet, act| fleet.releases.release(act, request)).await
}

/// Shows one release.
#[utoipa::path(get, path = "/releases/{id}", params(("id" = u32, Path)), responses((status = OK, body = Release)))]
async fn show_release(edge: Handle, Path(id): Path<u32>) -> Answer<Release> {
    edge.document(id).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct InStage {
    /// The stage that it was seen in. If it has left that, the answer is 409.
    stage: Option<Stage>,
}

/// Sends a pending release to its canaries, or one on trial to its whole group.
#[utoipa::path(post, path = "/releases/{id}/approve", params(("id" = u32, Path), InStage), responses((status = OK, body = Release)))]
async fn approve(
    edge: Handle,
    Path(id): Path<u32>,
    Query(InStage { stage }): Query<InStage>,
) -> Answer<Release> {
    edge.change(move |fleet, act| fleet.releases.approve(act, id, stage)).await
}

/// Stops a release that awaits approval, is on trial or is live. Terminals go back to what they had.
#[utoipa::path(post, path = "/releases/{id}/halt", params(("id" = u32, Path), InStage), responses((status = OK, body = Release)))]
async fn halt(
    edge: Handle,
    Path(id): Path<u32>,
    Query(InStage { stage }): Query<InStage>,
) -> Answer<Release> {
    edge.change(move |fleet, act| fleet.releases.halt(act, id, stage)).await
}
