//! Routes for the progress of secure tasks.

use std::time::{Duration, Instant};

use axum::{Json, http::StatusCode};
use utoipa_axum::routes;

use super::{
    Routes,
    extract::{Answer, Handle, Path, Problem},
};
use crate::internal::{clock, fleet::sums::outside::DapTask, records::sums::SumProgress};

/// How long a collection is waited for, and how often it is looked at.
const PATIENCE: Duration = Duration::from_secs(540);
const GLANCE: Duration = Duration::from_millis(200);

pub(super) fn routes() -> Routes {
    Routes::default().routes(routes!(progress)).routes(routes!(collect)).routes(routes!(dap_tasks))
}

/// Says where a secure task's reports are: added up, waiting, late, rejected or lost.
#[utoipa::path(get, path = "/tasks/{id}/sums", params(("id" = u32, Path)), responses((status = OK, body = SumProgress)))]
async fn progress(edge: Handle, Path(id): Path<u32>) -> Answer<SumProgress> {
    edge.read(move |edge, now| edge.fleet.sums.progress(id, now)).await
}

/// Closes a secure task's batches of recorded times, and waits for their sums. After status 503 they stay asked for.
#[utoipa::path(post, path = "/tasks/{id}/collect", params(("id" = u32, Path)), responses((status = OK, body = SumProgress)))]
async fn collect(edge: Handle, Path(id): Path<u32>) -> Answer<SumProgress> {
    let (began, asked) = (Instant::now(), clock::now());
    let Json(()) = edge.clone().change(move |fleet, act| fleet.sums.collect(act, id)).await?;
    loop {
        let Json(found) = progress(edge.clone(), Path(id)).await?;
        let cause = match &found.helper.trouble {
            _ if found.closing == 0 => return Ok(Json(found)),
            Some(trouble) if found.helper.tried > Some(asked) => trouble,
            _ if began.elapsed() > PATIENCE => "the helper is still at work",
            _ => {
                tokio::time::sleep(GLANCE).await;
                continue;
            }
        };
        let message = format!(
            "{} batches of task {id} keep their reports, and close once they can: {cause}",
            found.closing
        );
        return Err(Problem(StatusCode::SERVICE_UNAVAILABLE, message));
    }
}

/// Lists what an outside DAP client or collector needs, for each of a secure task's offers. It takes an operator.
#[utoipa::path(get, path = "/tasks/{id}/dap", params(("id" = u32, Path)), responses((status = OK, body = Vec<DapTask>)))]
async fn dap_tasks(edge: Handle, Path(id): Path<u32>) -> Answer<Vec<DapTask>> {
    edge.query(move |fleet| fleet.sums.dap_tasks(id)).await
}
