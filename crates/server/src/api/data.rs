//! Routes for tasks and what they collect.

use alpine_protocol::{
    Length, Name,
    internal::{Report, Task},
};
use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Problem, Query},
};
use crate::internal::{
    fleet::{queries::Drawn, tasks::NewTask},
    records::{Event, EventFilter, Exclusions, StoredReport},
};

pub(super) fn routes() -> Routes {
    let tasks =
        Routes::default().routes(routes!(list_tasks, launch_task)).routes(routes!(show_task, stop_task));
    let tasks = tasks.routes(routes!(list_excluded)).routes(routes!(exclude, include));
    tasks.routes(routes!(list_reports)).routes(routes!(list_events)).routes(routes!(back_up))
}

/// A task, and whether it still runs.
#[derive(Serialize, ToSchema)]
struct ListedTask {
    #[serde(flatten)]
    task: Task,
    /// Whether it was stopped or replaced. One with no fields only marks the end of another, and never runs.
    ended: bool,
}

/// Lists tasks, newest first.
#[utoipa::path(get, path = "/tasks", params(Paging), responses((status = OK, body = Page<ListedTask>)))]
async fn list_tasks(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<ListedTask>> {
    edge.query(move |fleet| {
        let view = fleet.view();
        let listed = |task: Task| ListedTask { ended: !view.is_running(task.id), task };
        let list = |limit| {
            Ok(fleet.queries.list_back(paging.after.as_deref(), limit)?.into_iter().map(listed).collect())
        };
        paging.fill(list, |listed| listed.task.id.to_string())
    })
    .await
}

/// Launches a task, in place of its group's current ones or beside them.
#[utoipa::path(post, path = "/tasks", request_body = NewTask, responses((status = OK, body = Task)))]
async fn launch_task(edge: Handle, Body(request): Body<NewTask>) -> Answer<Task> {
    edge.change(move |fleet, act| fleet.tasks.launch(act, request)).await
}

/// Shows one task.
#[utoipa::path(get, path = "/tasks/{id}", params(("id" = u32, Path)), responses((status = OK, body = Task)))]
async fn show_task(edge: Handle, Path(id): Path<u32>) -> Answer<Task> {
    edge.document(id).await
}

/// Stops a task. If it is its group's only one, the answer is the task with no fields that takes its place.
#[utoipa::path(delete, path = "/tasks/{id}", params(("id" = u32, Path)), responses((status = OK, body = Task)))]
async fn stop_task(edge: Handle, Path(id): Path<u32>) -> Answer<Task> {
    edge.change(move |fleet, act| fleet.tasks.stop(act, id)).await
}

/// Lists the terminals that a task's estimates leave out.
#[utoipa::path(get, path = "/tasks/{id}/excluded", params(("id" = u32, Path)), responses((status = OK, body = Vec<Name>)))]
async fn list_excluded(edge: Handle, Path(id): Path<u32>) -> Answer<Vec<Name>> {
    edge.query(move |fleet| fleet.queries.exclusions(id).map(names)).await
}

/// Leaves a terminal, which may be retired, out of a task's estimates.
#[utoipa::path(
    put, path = "/tasks/{id}/excluded/{name}", params(("id" = u32, Path), ("name" = Name, Path)),
    responses((status = OK, body = Vec<Name>))
)]
async fn exclude(edge: Handle, Path((id, name)): Path<(u32, Name)>) -> Answer<Vec<Name>> {
    edge.change(move |fleet, act| fleet.tasks.exclude(act, id, &name, true).map(names)).await
}

/// Lets a terminal count in a task's estimates again.
#[utoipa::path(
    delete, path = "/tasks/{id}/excluded/{name}", params(("id" = u32, Path), ("name" = Name, Path)),
    responses((status = OK, body = Vec<Name>))
)]
async fn include(edge: Handle, Path((id, name)): Path<(u32, Name)>) -> Answer<Vec<Name>> {
    edge.change(move |fleet, act| fleet.tasks.exclude(act, id, &name, false).map(names)).await
}

fn names(exclusions: Exclusions) -> Vec<Name> {
    exclusions.terminals.into_keys().collect()
}

/// A stored report.
#[derive(Serialize, ToSchema)]
struct ReportRow {
    /// Rises with each stored report.
    id: u64,
    terminal: Name,
    seq: u64,
    /// When it was read, or when its slot began, in seconds since 1970.
    time: u32,
    /// The length of its slot, in seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<u32>,
    /// When it was stored.
    received: u64,
    /// The task that it counts under; 0 if its own, or its release, was lost in a restore.
    task: u32,
    release: u32,
    epsilon: f64,
    /// For each field that is present: its index in the task, and the output's index in its table.
    outputs: Vec<(usize, u8)>,
    #[serde(flatten)]
    drawn: Option<Drawn>,
    /// For a secure sum, which has no outputs: the index of its offer in the task.
    #[serde(skip_serializing_if = "Option::is_none")]
    offer: Option<u8>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ReportFilter {
    /// Only those of this task.
    task: Option<u32>,
}

/// Lists reports, oldest first.
#[utoipa::path(get, path = "/reports", params(ReportFilter, Paging), responses((status = OK, body = Page<ReportRow>)))]
async fn list_reports(
    edge: Handle,
    Query(filter): Query<ReportFilter>,
    Query(paging): Query<Paging>,
) -> Answer<Page<ReportRow>> {
    let row = |(terminal, StoredReport { id, received, report, .. }, drawn)| {
        let Report { seq, time, task, release, .. } = report;
        let (slot, epsilon) = (report.slot.map(Length::seconds), report.cost().get());
        ReportRow {
            id,
            terminal,
            seq,
            time,
            slot,
            received,
            task,
            release,
            epsilon,
            outputs: report.fields().collect(),
            drawn,
            offer: report.sharded.as_ref().map(|sharded| sharded.offer),
        }
    };
    let after = paging.after_number()?.unwrap_or(0);
    edge.query(move |fleet| {
        paging.fill(
            |limit| Ok(fleet.queries.drawn(filter.task, after, limit)?.into_iter().map(row).collect()),
            |row| row.id.to_string(),
        )
    })
    .await
}

/// Lists decisions and incidents, newest first.
#[utoipa::path(get, path = "/events", params(EventFilter, Paging), responses((status = OK, body = Page<Event>)))]
async fn list_events(
    edge: Handle,
    Query(filter): Query<EventFilter>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Event>> {
    let before = paging.after_number()?.unwrap_or(i64::MAX);
    edge.query(move |fleet| {
        paging.fill(|limit| fleet.journal.events(&filter, before, limit), |event| event.id.to_string())
    })
    .await
}

/// A backup that was made.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewBackup {
    /// Its folder, on the edge's machine.
    pub folder: String,
}

/// Copies the store, the keys and the token into a new folder under `backups` in the data folder.
#[utoipa::path(post, path = "/backups", responses((status = OK, body = NewBackup)))]
async fn back_up(edge: Handle) -> Result<Json<NewBackup>, Problem> {
    edge.change(|fleet, act| Ok(NewBackup { folder: fleet.restores.back_up(act)?.display().to_string() }))
        .await
}
