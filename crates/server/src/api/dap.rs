//! DAP's own routes, under `/dap`, for outside clients and collectors.

use std::sync::{Arc, Mutex};

use alpine_dap::{
    Problem,
    messages::{Collection, CollectionJobId, HpkeConfigList, query_type::TimeInterval},
};
use alpine_diagnostics::{Lock, Throttle};
use alpine_protocol::{Digest, internal::Sharded};
use anyhow::Result;
use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Path, RawQuery, Request, State},
    http::{StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, put},
};

use super::extract;
use crate::internal::{edge::Edge, fleet::sums::Sums, records::Act};

/// The burst and the rate a second of the requests that need no token, from all clients together.
const PUBLIC: (f64, f64) = (1000.0, 200.0);

type Shared = State<Arc<Edge>>;
type Job = Path<(String, String)>;

/// What clients call. DAP gives them no way to log in.
pub(super) fn public_routes() -> Router<Arc<Edge>> {
    let throttle = Arc::new(Mutex::new(Throttle::new(PUBLIC.0, PUBLIC.1)));
    let limit = move |request: Request, next: Next| {
        let is_admitted = throttle.locked().admit();
        async move {
            if is_admitted { next.run(request).await } else { StatusCode::TOO_MANY_REQUESTS.into_response() }
        }
    };
    Router::new()
        .route("/dap/hpke_config", get(hpke_config))
        .route("/dap/tasks/{task}/reports", put(upload))
        .route_layer(DefaultBodyLimit::max(Sharded::MAX_BYTES))
        .route_layer(middleware::from_fn(limit))
}

/// What collectors call, with an operator's token.
pub(super) fn guarded_routes() -> Router<Arc<Edge>> {
    Router::new().route("/dap/tasks/{task}/collection_jobs/{job}", put(begin).post(poll).delete(delete))
}

async fn hpke_config(State(edge): Shared, RawQuery(query): RawQuery) -> Response {
    answer(edge, move |sums, _| {
        let list = sums.hpke_config(alpine_dap::offer_in_query(query.as_deref())?)?;
        Ok(([(header::CONTENT_TYPE, HpkeConfigList::MEDIA_TYPE)], list))
    })
    .await
}

async fn upload(State(edge): Shared, Path(task): Path<String>, body: Bytes) -> Response {
    answer(edge, move |sums, act| {
        sums.upload(act, alpine_dap::offer_of(&task)?, &body).map(|()| StatusCode::CREATED)
    })
    .await
}

async fn begin(State(edge): Shared, job: Job, body: Bytes) -> Response {
    answer(edge, move |sums, act| {
        let (offer, job) = ids(job)?;
        sums.begin_collection(act, offer, &job, &body).map(|()| StatusCode::CREATED)
    })
    .await
}

async fn poll(State(edge): Shared, job: Job) -> Response {
    answer(edge, move |sums, act| {
        let (offer, job) = ids(job)?;
        Ok(match sums.poll_collection(act, offer, &job)? {
            Some(collection) => {
                (StatusCode::OK, [(header::CONTENT_TYPE, Collection::<TimeInterval>::MEDIA_TYPE)], collection)
            }
            None => (StatusCode::ACCEPTED, [(header::RETRY_AFTER, "1")], Vec::new()),
        })
    })
    .await
}

async fn delete(State(edge): Shared, job: Job) -> Response {
    answer(edge, move |sums, act| {
        let (offer, job) = ids(job)?;
        sums.delete_collection(act, offer, &job).map(|()| StatusCode::NO_CONTENT)
    })
    .await
}

fn ids(Path((task, job)): Job) -> Result<(Digest, String), Problem> {
    Ok((alpine_dap::offer_of(&task)?, job.parse::<CollectionJobId>().map_err(Problem::invalid)?.to_string()))
}

/// Does blocking work. A refusal is one of DAP's problem documents.
async fn answer<T: IntoResponse + Send + 'static>(
    edge: Arc<Edge>,
    work: impl FnOnce(&Sums, &Act) -> Result<T> + Send + 'static,
) -> Response {
    let outcome = tokio::task::spawn_blocking(move || work(&edge.fleet.sums, &Act::now())).await;
    match outcome.map_err(anyhow::Error::from).flatten().map_err(anyhow::Error::downcast::<Problem>) {
        Ok(answer) => answer.into_response(),
        Err(Ok(problem)) => {
            (StatusCode::BAD_REQUEST, [(header::CONTENT_TYPE, Problem::MEDIA_TYPE)], problem.encode())
                .into_response()
        }
        Err(Err(error)) => extract::Problem::from(error).into_response(),
    }
}
