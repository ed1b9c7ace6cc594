//! What handlers share: extractors that fail as JSON, paging, and the way to the blocking store.

use std::sync::Arc;

use alpine_diagnostics::spelling;
use alpine_protocol::Name;
use axum::{
    Json,
    body::Bytes,
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use utoipa::{IntoParams, ToSchema};

use crate::internal::{
    clock,
    edge::Edge,
    fleet::Fleet,
    records::{Act, Caller},
    refusal::{OrMissing, Refusal, Stale, require},
    store::Document,
};

const MAX_PAGE: u32 = 10_000;

pub(super) type Answer<T> = Result<Json<T>, Problem>;

/// An error, as the API gives it.
pub(super) struct Problem(pub StatusCode, pub String);

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({"error": self.1}))).into_response()
    }
}

impl<E: Into<anyhow::Error>> From<E> for Problem {
    fn from(error: E) -> Self {
        let error = error.into();
        let status = match error.downcast_ref() {
            Some(Refusal::Invalid(_)) => StatusCode::BAD_REQUEST,
            Some(Refusal::Missing(_)) => StatusCode::NOT_FOUND,
            None if error.is::<Stale>() => StatusCode::CONFLICT,
            None => {
                tracing::error!("a request failed: {error:#}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        Self(status, format!("{error:#}"))
    }
}

#[derive(Clone)]
pub(super) struct Handle {
    edge: Arc<Edge>,
    /// The name of the request's token.
    caller: Option<Name>,
    /// Its method and path.
    request: String,
}

impl FromRequestParts<Arc<Edge>> for Handle {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, edge: &Arc<Edge>) -> Result<Self, Problem> {
        let caller = parts.extensions.get::<Caller>().map(|caller| caller.name.clone());
        Ok(Self { edge: edge.clone(), caller, request: format!("{} {}", parts.method, parts.uri.path()) })
    }
}

impl Handle {
    /// Does blocking work that changes nothing. It is told the time.
    pub(super) async fn read<T: Send + 'static>(
        self,
        work: impl FnOnce(&Arc<Edge>, u64) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        Ok(Json(tokio::task::spawn_blocking(move || work(&self.edge, clock::now())).await??))
    }

    pub(super) async fn query<T: Send + 'static>(
        self,
        work: impl FnOnce(&Fleet) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        self.read(|edge, _| work(&edge.fleet)).await
    }

    /// Makes a change. It is logged under its token's name, and terminals are told of it.
    pub(super) async fn change<T: Send + 'static>(
        self,
        work: impl FnOnce(&Fleet, &Act) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let (caller, request) = (self.caller.clone(), self.request.clone());
        self.read(move |edge, now| {
            let act = &Act::new(now, caller);
            let value = work(&edge.fleet, act)?;
            edge.announce();
            if !act.has_logged.get() {
                edge.fleet.journal.log(act, None, "request", request)?;
            }
            Ok(value)
        })
        .await
    }

    /// Makes a change after which the broker must let in other terminals.
    pub(super) async fn change_roster<T: Send + 'static>(
        self,
        work: impl FnOnce(&Fleet, &Act) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let edge = self.edge.clone();
        self.change(move |fleet, act| {
            let value = work(fleet, act)?;
            if let Err(error) = edge.admit_roster() {
                let error = error.context("the roster is changed, but the broker does not know; ask again");
                fleet.journal.log(act, None, "failed", format_args!("{error:#}"))?;
                return Err(error);
            }
            Ok(value)
        })
        .await
    }

    pub(super) async fn document<D: Document + Send + 'static>(self, id: u32) -> Answer<D> {
        self.query(move |fleet| Ok(fleet.queries.get(id)?.or_missing(format_args!("{} {id}", D::KIND))?))
            .await
    }

    /// A page of documents, the last first.
    pub(super) async fn documents<D: Document + Send + 'static>(
        self,
        paging: Paging,
        key: fn(&D) -> String,
    ) -> Answer<Page<D>> {
        self.query(move |fleet| {
            paging.fill(|limit| fleet.queries.list_back(paging.after.as_deref(), limit), key)
        })
        .await
    }
}

/// A request's body.
pub(super) struct Raw(pub Bytes);

impl<S: Send + Sync> FromRequest<S> for Raw {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        Bytes::from_request(request, state)
            .await
            .map(Self)
            .map_err(|rejection| Problem(rejection.status(), rejection.body_text()))
    }
}

/// A JSON body, whatever type the request claims.
pub(super) struct Body<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let Raw(bytes) = Raw::from_request(request, state).await?;
        let refuse = |cause: &str| Problem(StatusCode::BAD_REQUEST, spelling::with_suggestion(cause));
        let mut reader = serde_json::Deserializer::from_slice(&bytes);
        let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
            // The field is named, which says more than a line and a column.
            let (text, inner) = (error.to_string(), error.inner());
            let place = format!(" at line {} column {}", inner.line(), inner.column());
            refuse(text.strip_suffix(&place).filter(|_| inner.is_data()).unwrap_or(&text))
        })?;
        reader.end().map(|()| Self(value)).map_err(|error| refuse(&error.to_string()))
    }
}

/// Wraps one of axum's extractors so that it fails as JSON.
macro_rules! failing_as_json {
    ($($name:ident),+) => {$(
        pub(super) struct $name<T>(pub T);

        impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for $name<T> {
            type Rejection = Problem;

            async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
                let extracted = axum::extract::$name::from_request_parts(parts, state).await;
                extracted.map(|value| Self(value.0)).map_err(|rejection| {
                    Problem(rejection.status(), rejection.body_text().replace("Failed to deserialize query string: ", ""))
                })
            }
        }
    )+};
}
failing_as_json!(Path, Query);

/// Which page of a list to give.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The `next` of the page before.
    pub after: Option<String>,
    /// The most items, up to 10000; 100 by default.
    limit: Option<u32>,
}

/// Part of a list.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    /// The items.
    pub items: Vec<T>,
    /// What to pass as `after` for the next page; null on the last.
    pub next: Option<String>,
}

impl Paging {
    pub(super) fn fill<T>(
        &self,
        fetch: impl FnOnce(u32) -> anyhow::Result<Vec<T>>,
        key: fn(&T) -> String,
    ) -> anyhow::Result<Page<T>> {
        let limit = self.limit.unwrap_or(100);
        require!((1..=MAX_PAGE).contains(&limit), "the limit must be from 1 to {MAX_PAGE}");
        let mut items = fetch(limit + 1)?;
        let more = items.len() > limit as usize;
        items.truncate(limit as usize);
        Ok(Page { next: items.last().filter(|_| more).map(key), items })
    }

    /// `after`, for a list whose keys are numbers.
    pub(super) fn after_number(&self) -> Result<Option<i64>, Refusal> {
        self.after
            .as_ref()
            .map(|after| after.parse().map_err(|_| Refusal::Invalid("`after` must be a number".into())))
            .transpose()
    }
}
