//! Routes for groups: their state, their feedback, and the way back from a release.

use alpine_analysis::verification::Reference;
use alpine_diagnostics::spelling;
use alpine_protocol::{Name, Preference, internal::Task};
use axum::extract::DefaultBodyLimit;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Query},
};
use crate::internal::{
    fleet::releases::Seen,
    fleet::{
        queries::Totals,
        watches::{Measured, NewWatch, Request, Watch},
    },
    records::Stage,
    records::{ComponentRecord, Group, Release},
    refusal::Refusal,
};

const MAX_WATCH_BYTES: usize = 96 << 20;

pub(super) fn routes() -> Routes {
    let watches =
        Routes::default().routes(routes!(watch, unwatch)).layer(DefaultBodyLimit::max(MAX_WATCH_BYTES));
    watches
        .routes(routes!(list_groups))
        .routes(routes!(show_group))
        .routes(routes!(show_census))
        .routes(routes!(list_measurements))
        .routes(routes!(prefer))
        .routes(routes!(revert))
}

/// Lists groups by name.
#[utoipa::path(get, path = "/groups", params(Paging), responses((status = OK, body = Page<Group>)))]
async fn list_groups(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<Group>> {
    let name = |group: &Group| group.name.to_string();
    edge.query(move |fleet| paging.fill(|limit| fleet.queries.list(paging.after.as_deref(), limit), name))
        .await
}

/// A group at a glance.
#[derive(Serialize, ToSchema)]
struct Overview {
    group: Group,
    task: Option<Task>,
    /// The tasks that run beside that one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    beside: Vec<Task>,
    #[serde(flatten)]
    totals: Totals,
    /// When its terminals were counted, in seconds since 1970. In a large fleet that can be a while ago.
    counted: u64,
    /// The policies that they choose among.
    policies: Vec<ComponentRecord>,
    watch: Option<Watch>,
}

/// Shows a group: its terminals in sum, its policies, and its privacy and utility.
#[utoipa::path(get, path = "/groups/{name}", params(("name" = String, Path)), responses((status = OK, body = Overview)))]
async fn show_group(edge: Handle, Path(name): Path<Name>) -> Answer<Overview> {
    edge.read(move |edge, _| {
        let fleet = &edge.fleet;
        let view = fleet.view();
        let wanted = view.groups.get(&name).ok_or_else(|| {
            let hint = spelling::suggestion(name.as_str(), view.groups.keys().map(Name::as_str));
            Refusal::Missing(format!("group `{name}`{hint}"))
        })?;
        let census = edge.census()?;
        Ok(Overview {
            group: wanted.group.clone(),
            task: wanted.task.clone(),
            beside: wanted.beside.clone(),
            totals: census.groups.get(&name).cloned().unwrap_or_default(),
            counted: census.time,
            policies: fleet.components.policies(wanted.live.as_ref())?,
            watch: fleet.queries.get(&name)?,
        })
    })
    .await
}

/// A group, and its terminals in sum.
#[derive(Serialize, ToSchema)]
struct GroupTotals {
    group: Group,
    #[serde(flatten)]
    totals: Totals,
    /// Whether its feedback loop runs.
    watched: bool,
}

/// Shows every group's terminals in sum.
#[utoipa::path(get, path = "/census", responses((status = OK, body = Vec<GroupTotals>)))]
async fn show_census(edge: Handle) -> Answer<Vec<GroupTotals>> {
    edge.read(|edge, _| {
        let census = edge.census()?;
        let watches: Vec<Watch> = edge.fleet.queries.list(None, u32::MAX)?;
        let mut groups: Vec<_> =
            edge.fleet.view().groups.values().map(|wanted| wanted.group.clone()).collect();
        groups.sort_by(|a, b| a.name.cmp(&b.name));
        let with_totals = |group: Group| GroupTotals {
            totals: census.groups.get(&group.name).cloned().unwrap_or_default(),
            watched: watches.iter().any(|watch| watch.group == group.name),
            group,
        };
        Ok(groups.into_iter().map(with_totals).collect())
    })
    .await
}

/// Lists a group's privacy and utility over time, oldest first. `after` is a time in seconds since 1970.
#[utoipa::path(
    get, path = "/groups/{name}/measurements", params(("name" = String, Path), Paging),
    responses((status = OK, body = Page<Measured>))
)]
async fn list_measurements(
    edge: Handle,
    Path(name): Path<Name>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Measured>> {
    let after = paging.after_number()?.unwrap_or(0).clamp(0, u32::MAX.into()) as u64;
    edge.query(move |fleet| {
        paging.fill(
            |limit| fleet.watches.measurements(&name, after, limit),
            |measured| measured.point.time.to_string(),
        )
    })
    .await
}

/// Sets a group's α and β by hand.
#[utoipa::path(
    put, path = "/groups/{name}/preference", params(("name" = String, Path)), request_body = Preference,
    responses((status = OK, body = Group))
)]
async fn prefer(edge: Handle, Path(name): Path<Name>, Body(preference): Body<Preference>) -> Answer<Group> {
    edge.change(move |fleet, act| fleet.watches.prefer(act, &name, preference)).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Destination {
    /// The release to go back to, where 0 is the built-in components; by default the one before.
    to: Option<u32>,
    /// The release to take back. If that is not the newest, the answer is 409.
    release: Option<u32>,
    /// The stage that it was seen in.
    stage: Option<Stage>,
}

/// Takes back a group's newest release. Answers with the release that is then live.
#[utoipa::path(post, path = "/groups/{name}/revert", params(("name" = String, Path), Destination), responses((status = OK, body = Release)))]
async fn revert(
    edge: Handle,
    Path(name): Path<Name>,
    Query(Destination { to, release, stage }): Query<Destination>,
) -> Answer<Release> {
    edge.change(move |fleet, act| fleet.releases.revert(act, &name, to, Seen { release, stage })).await
}

/// Starts or replaces a group's feedback loop.
#[utoipa::path(
    put, path = "/groups/{name}/watch", params(("name" = String, Path)), request_body = inline(Request<Reference, String>),
    responses((status = OK, body = Watch))
)]
async fn watch(edge: Handle, Path(name): Path<Name>, Body(request): Body<NewWatch>) -> Answer<Watch> {
    edge.change(move |fleet, act| fleet.watches.watch(act, &name, request)).await
}

/// Stops a group's feedback loop.
#[utoipa::path(delete, path = "/groups/{name}/watch", params(("name" = String, Path)), responses((status = OK)))]
async fn unwatch(edge: Handle, Path(name): Path<Name>) -> Answer<()> {
    edge.change(move |fleet, act| fleet.watches.unwatch(act, &name)).await
}
