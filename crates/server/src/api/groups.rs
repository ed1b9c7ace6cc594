//! Routes for groups: their state, their feedback, and the way back from a release.

use std::collections::BTreeMap;

use alpine_analysis::verification::Reference;
use alpine_diagnostics::spelling;
use alpine_privacy::unix_time;
use alpine_protocol::{Name, Preference};
use alpine_readings::statistics::mean;
use axum::extract::DefaultBodyLimit;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Query},
};
use crate::{
    feedback::{NewTimedWatch, TimedRequest, Watch},
    fleet::{ComponentRecord, Group, Release, State, TaskRecord},
    refusal::Refusal,
};

const MAX_WATCH_BYTES: usize = 96 << 20;

pub fn routes() -> Routes {
    let watches =
        Routes::default().routes(routes!(watch, unwatch)).layer(DefaultBodyLimit::max(MAX_WATCH_BYTES));
    watches
        .routes(routes!(list_groups))
        .routes(routes!(show_group))
        .routes(routes!(prefer))
        .routes(routes!(revert))
}

/// Lists groups by name.
#[utoipa::path(get, path = "/groups", params(Paging), responses((status = OK, body = Page<Group>)))]
async fn list_groups(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<Group>> {
    let name = |group: &Group| group.name.to_string();
    edge.run(move |fleet| {
        paging.fill(|limit| fleet.store.view(|session| session.list(paging.after.as_deref(), limit)), name)
    })
    .await
}

/// A group at a glance.
#[derive(Serialize, ToSchema)]
struct Overview {
    group: Group,
    task: Option<TaskRecord>,
    terminals: usize,
    /// Terminals that are connected, and were heard from in the last 11 minutes.
    online: usize,
    /// How many terminals are in each state of health.
    health: BTreeMap<State, usize>,
    /// Terminals that have had a fault since they started, or gave up the current release.
    faulty: usize,
    /// Reports stored.
    reports: u64,
    /// The mean ε of each terminal's last report.
    epsilon: Option<f64>,
    /// How many terminals run each release.
    releases: BTreeMap<u32, usize>,
    /// The policies that they choose among.
    policies: Vec<ComponentRecord>,
    watch: Option<Watch>,
}

/// Shows a group: its terminals in sum, its policies, and its privacy and utility.
#[utoipa::path(get, path = "/groups/{name}", params(("name" = String, Path)), responses((status = OK, body = Overview)))]
async fn show_group(edge: Handle, Path(name): Path<Name>) -> Answer<Overview> {
    edge.run(move |fleet| {
        let view = fleet.view();
        let wanted = view.groups.get(&name).ok_or_else(|| {
            let hint = spelling::suggestion(name.as_str(), view.groups.keys().map(Name::as_str));
            Refusal::Missing(format!("group `{name}`{hint}"))
        })?;
        let now = unix_time();
        let mut online = 0;
        let mut health = BTreeMap::new();
        let terminals = fleet.store.view(|session| {
            session.each_dossier(Some(&name), |dossier| {
                online += usize::from(State::is_present(&dossier, now));
                *health.entry(view.health(&dossier, now).state).or_default() += 1;
                dossier.terminal
            })
        })?;
        let watch = fleet.store.view(|session| session.get(&name))?;
        let mut releases = BTreeMap::new();
        terminals.iter().for_each(|terminal| *releases.entry(terminal.status.release).or_default() += 1);
        let gave_up = |failure: &alpine_protocol::Failure| {
            [wanted.group.live, wanted.group.trial].contains(&failure.release)
        };
        Ok(Overview {
            group: wanted.group.clone(),
            task: wanted.task.clone(),
            terminals: terminals.len(),
            online,
            health,
            faulty: terminals
                .iter()
                .filter(|t| t.status.faults > 0 || t.status.failure.as_ref().is_some_and(gave_up))
                .count(),
            reports: terminals.iter().map(|terminal| terminal.reports).sum(),
            epsilon: Some(mean(terminals.iter().filter_map(|terminal| terminal.epsilon)))
                .filter(|mean| mean.is_finite()),
            policies: fleet.policies(wanted.live.as_ref())?,
            releases,
            watch,
        })
    })
    .await
}

/// Sets a group's α and β by hand.
#[utoipa::path(
    put, path = "/groups/{name}/preference", params(("name" = String, Path)), request_body = Preference,
    responses((status = OK, body = Group))
)]
async fn prefer(edge: Handle, Path(name): Path<Name>, Body(preference): Body<Preference>) -> Answer<Group> {
    edge.run(move |fleet| fleet.prefer(&name, preference)).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Destination {
    /// The release to go back to, where 0 is the built-in components; by default the one before.
    to: Option<u32>,
}

/// Takes back a group's newest release. Answers with the release that is then live.
#[utoipa::path(post, path = "/groups/{name}/revert", params(("name" = String, Path), Destination), responses((status = OK, body = Release)))]
async fn revert(
    edge: Handle,
    Path(name): Path<Name>,
    Query(Destination { to }): Query<Destination>,
) -> Answer<Release> {
    edge.run(move |fleet| fleet.revert(&name, to)).await
}

/// Starts or replaces a group's feedback loop.
#[utoipa::path(
    put, path = "/groups/{name}/watch", params(("name" = String, Path)), request_body = inline(TimedRequest<Reference, String>),
    responses((status = OK, body = Watch))
)]
async fn watch(edge: Handle, Path(name): Path<Name>, Body(request): Body<NewTimedWatch>) -> Answer<Watch> {
    let (request, row_interval) = request.split();
    edge.run(move |fleet| fleet.watch_timed(&name, request, row_interval)).await
}

/// Stops a group's feedback loop.
#[utoipa::path(delete, path = "/groups/{name}/watch", params(("name" = String, Path)), responses((status = OK)))]
async fn unwatch(edge: Handle, Path(name): Path<Name>) -> Answer<()> {
    edge.run(move |fleet| fleet.unwatch(&name)).await
}
