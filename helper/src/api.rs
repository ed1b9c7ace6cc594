//! The helper's routes: DAP's, one for offers, and those for monitoring.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use alpine_dap::{
    MAX_REQUEST_BYTES, Problem,
    messages::{
        AggregateShare, AggregationJobId, AggregationJobResp, HpkeConfigList,
        problem_type::DapProblemType as Kind,
    },
};
use alpine_diagnostics::{Lock, Throttle, printable};
use alpine_privacy::unix_time;
use anyhow::Result;
use axum::{
    Router,
    body::Bytes,
    extract::{ConnectInfo, DefaultBodyLimit, Path, RawQuery, Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post, put},
};
use subtle::ConstantTimeEq;
use tokio::{sync::Semaphore, time::timeout};

use crate::helper::Helper;

/// The most requests with a token that are read or worked on at once, and how long one may take with its wait.
const AT_ONCE: usize = 4;
const PATIENCE: Duration = Duration::from_secs(120);
/// The burst and the rate a second of the requests for keys, which need no token.
const PUBLIC: (f64, f64) = (1000.0, 200.0);

struct Api {
    helper: Arc<Helper>,
    token: String,
    turns: Semaphore,
    public: Mutex<Throttle>,
    warnings: Mutex<Throttle>,
    /// Why the last request that needed a write failed, if it did.
    trouble: Mutex<Option<String>>,
}

type Shared = State<Arc<Api>>;

pub(crate) fn router(helper: Arc<Helper>, token: String) -> Router {
    let api = Arc::new(Api {
        helper,
        token,
        turns: Semaphore::new(AT_ONCE),
        public: Mutex::new(Throttle::new(PUBLIC.0, PUBLIC.1)),
        warnings: Mutex::new(Throttle::warnings()),
        trouble: Mutex::default(),
    });
    Router::new()
        .route("/offers", post(offer))
        .route("/tasks/{task}/aggregation_jobs/{job}", put(aggregate))
        .route("/tasks/{task}/aggregate_shares", post(release))
        .route("/metrics", get(metrics))
        .route_layer(middleware::from_fn_with_state(api.clone(), admit))
        .route("/hpke_config", get(hpke_config))
        .route("/healthz", get(health))
        .layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .with_state(api)
}

/// Checks the token before a body is read.
async fn admit(
    State(api): Shared,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    if request.uri().path() == "/metrics" && peer.ip().to_canonical().is_loopback() {
        return next.run(request).await;
    }
    if !token_in(request.headers()).is_some_and(|token| token.ct_eq(api.token.as_bytes()).into()) {
        let mend = "the helper needs the token from its data folder; give it in ALPINE_HELPER_TOKEN";
        return api.refuse(&Problem::new(Kind::UnauthorizedRequest, mend));
    }
    let answer = async {
        let _turn = api.turns.acquire().await;
        next.run(request).await
    };
    timeout(PATIENCE, answer).await.unwrap_or_else(|_| StatusCode::SERVICE_UNAVAILABLE.into_response())
}

fn token_in(headers: &HeaderMap) -> Option<&[u8]> {
    let header = |name| headers.get(name).map(|value| value.as_bytes());
    header("authorization").and_then(|value| value.strip_prefix(b"Bearer ")).or(header("dap-auth-token"))
}

/// DAP has no cohorts, so a request that names none is of the cohort 0.
fn cohort_in(query: Option<String>) -> Result<u8, Problem> {
    let cohort = query.map_or(Some(0), |query| query.strip_prefix("cohort=")?.parse().ok());
    cohort.ok_or(Problem::invalid("the only query is cohort=N, from 0 to 255"))
}

async fn offer(State(api): Shared, body: Bytes) -> Response {
    let work = move |helper: &Helper| Ok(serde_json::to_vec(&helper.offer(&body, unix_time())?)?);
    api.change(StatusCode::CREATED, "application/json", work).await
}

async fn aggregate(
    State(api): Shared,
    Path((task, job)): Path<(String, String)>,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Response {
    let work = move |helper: &Helper| {
        let job: AggregationJobId = job.parse().map_err(Problem::invalid)?;
        helper.aggregate(alpine_dap::offer_of(&task)?, cohort_in(query)?, job.as_ref(), &body)
    };
    api.change(StatusCode::CREATED, AggregationJobResp::MEDIA_TYPE, work).await
}

async fn release(
    State(api): Shared,
    Path(task): Path<String>,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Response {
    let work = move |helper: &Helper| {
        helper.release(alpine_dap::offer_of(&task)?, cohort_in(query)?, &body, unix_time())
    };
    api.change(StatusCode::OK, AggregateShare::MEDIA_TYPE, work).await
}

async fn hpke_config(State(api): Shared, RawQuery(query): RawQuery) -> Response {
    if !api.public.locked().admit() {
        return StatusCode::TOO_MANY_REQUESTS.into_response();
    }
    let work = move |helper: &Helper| helper.hpke_config(alpine_dap::offer_in_query(query.as_deref())?);
    api.respond(StatusCode::OK, HpkeConfigList::MEDIA_TYPE, api.run(work).await)
}

async fn health(State(api): Shared) -> (StatusCode, String) {
    api.trouble
        .locked()
        .clone()
        .map_or((StatusCode::OK, "ok".into()), |cause| (StatusCode::SERVICE_UNAVAILABLE, cause))
}

async fn metrics(State(api): Shared) -> Response {
    let page = api.helper.metrics.encode().map(String::into_bytes).map_err(Into::into);
    api.respond(StatusCode::OK, "application/openmetrics-text; version=1.0.0; charset=utf-8", page)
}

impl Api {
    async fn run(&self, work: impl FnOnce(&Helper) -> Result<Vec<u8>> + Send + 'static) -> Result<Vec<u8>> {
        let helper = self.helper.clone();
        tokio::task::spawn_blocking(move || work(&helper)).await?
    }

    /// Answers a request that writes, and so shows whether the store works.
    async fn change(
        &self,
        status: StatusCode,
        kind: &'static str,
        work: impl FnOnce(&Helper) -> Result<Vec<u8>> + Send + 'static,
    ) -> Response {
        let outcome = self.run(work).await;
        match &outcome {
            Ok(_) => *self.trouble.locked() = None,
            Err(error) if error.is::<Problem>() => {}
            Err(error) => *self.trouble.locked() = Some(format!("the store is failing: {error:#}")),
        }
        self.respond(status, kind, outcome)
    }

    fn respond(&self, status: StatusCode, kind: &'static str, outcome: Result<Vec<u8>>) -> Response {
        match outcome.map_err(anyhow::Error::downcast) {
            Ok(body) => (status, [(header::CONTENT_TYPE, kind)], body).into_response(),
            Err(Ok(problem)) => self.refuse(&problem),
            Err(Err(error)) => {
                self.helper.metrics.failed.inc();
                tracing::error!("a request failed: {error:#}");
                (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}")).into_response()
            }
        }
    }

    fn refuse(&self, problem: &Problem) -> Response {
        self.helper.metrics.refused.inc();
        if self.warnings.locked().admit() {
            tracing::warn!("a request is refused: {}", printable(&problem.detail, 256));
        }
        let status = StatusCode::from_u16(problem.status()).unwrap_or(StatusCode::BAD_REQUEST);
        (status, [(header::CONTENT_TYPE, Problem::MEDIA_TYPE)], problem.encode()).into_response()
    }
}
