//! Routes for tasks and what they collect.

use alpine_protocol::{Length, Name, Timing};
use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{
    Page, Routes,
    extract::{Answer, Body, Handle, Paging, Path, Problem, Query},
};
use crate::{
    fleet::{NewPacedTask, PacedTaskRecord, TaskRecord},
    refusal::OrMissing,
    store::{Entry, EventFilter, StoredReport},
};

pub fn routes() -> Routes {
    let tasks =
        Routes::default().routes(routes!(list_tasks, launch_task)).routes(routes!(show_task, stop_task));
    tasks.routes(routes!(list_reports)).routes(routes!(list_events)).routes(routes!(back_up))
}

/// Lists tasks, newest first.
#[utoipa::path(get, path = "/tasks", params(Paging), responses((status = OK, body = Page<PacedTaskRecord>)))]
async fn list_tasks(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<PacedTaskRecord>> {
    edge.documents(paging, |task: &PacedTaskRecord| task.record.id.to_string()).await
}

/// Launches a task, in place of its group's current one.
#[utoipa::path(post, path = "/tasks", request_body = NewPacedTask, responses((status = OK, body = PacedTaskRecord)))]
async fn launch_task(edge: Handle, Body(request): Body<NewPacedTask>) -> Answer<PacedTaskRecord> {
    edge.run(move |fleet| fleet.launch_paced(request)).await
}

/// Shows one task.
#[utoipa::path(get, path = "/tasks/{id}", params(("id" = u32, Path)), responses((status = OK, body = PacedTaskRecord)))]
async fn show_task(edge: Handle, Path(id): Path<u32>) -> Answer<PacedTaskRecord> {
    edge.run(move |fleet| {
        Ok(fleet.store.view(|session| session.get(id))?.or_missing(format_args!("task {id}"))?)
    })
    .await
}

/// Stops a task, by launching one with no fields.
#[utoipa::path(delete, path = "/tasks/{id}", params(("id" = u32, Path)), responses((status = OK, body = TaskRecord)))]
async fn stop_task(edge: Handle, Path(id): Path<u32>) -> Answer<TaskRecord> {
    edge.run(move |fleet| fleet.stop_task(id)).await
}

/// A stored report.
#[derive(Serialize, ToSchema)]
struct ReportRow {
    /// Rises with each stored report.
    id: i64,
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
}

/// Lists reports, oldest first.
#[utoipa::path(get, path = "/reports", params(Paging), responses((status = OK, body = Page<ReportRow>)))]
async fn list_reports(edge: Handle, Query(paging): Query<Paging>) -> Answer<Page<ReportRow>> {
    let row = |(StoredReport { id, terminal, received, report }, timing): (_, Timing)| {
        let outputs = report.fields().collect();
        let epsilon = report.epsilon.get();
        ReportRow {
            id,
            terminal,
            seq: report.seq,
            time: report.time,
            slot: timing.slot.map(Length::seconds),
            received,
            task: report.task,
            release: report.release,
            epsilon,
            outputs,
        }
    };
    let after = paging.after_number()?.unwrap_or(0);
    edge.run(move |fleet| {
        paging.fill(
            |limit| Ok(fleet.store.timed_reports(after, limit)?.into_iter().map(row).collect()),
            |row| row.id.to_string(),
        )
    })
    .await
}

/// Lists decisions and incidents, newest first.
#[utoipa::path(get, path = "/events", params(EventFilter, Paging), responses((status = OK, body = Page<Entry>)))]
async fn list_events(
    edge: Handle,
    Query(filter): Query<EventFilter>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Entry>> {
    let before = paging.after_number()?.unwrap_or(i64::MAX);
    edge.run(move |fleet| {
        paging.fill(
            |limit| fleet.store.view(|session| session.entries(&filter, before, limit)),
            |entry| entry.event.id.to_string(),
        )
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
    edge.run(|fleet| Ok(NewBackup { folder: fleet.back_up()?.display().to_string() })).await
}
