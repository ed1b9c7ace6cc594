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

use crate::{
    edge::Edge,
    fleet::{Caller, Fleet},
    refusal::{Refusal, require},
    store::{Document, acting_as},
};

const MAX_PAGE: u32 = 10_000;

pub type Answer<T> = Result<Json<T>, Problem>;

/// An error, as the API gives it.
pub struct Problem(pub StatusCode, pub String);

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
            None => {
                tracing::error!("a request failed: {error:#}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        Self(status, format!("{error:#}"))
    }
}

/// The edge, for handlers.
pub struct Handle {
    edge: Arc<Edge>,
    /// For a request that may change something: its token's name, and its method and path.
    change: Option<(Name, String)>,
}

impl FromRequestParts<Arc<Edge>> for Handle {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, edge: &Arc<Edge>) -> Result<Self, Problem> {
        let caller = parts.extensions.get::<Caller>().filter(|_| !parts.method.is_safe());
        let change =
            caller.map(|caller| (caller.name.clone(), format!("{} {}", parts.method, parts.uri.path())));
        Ok(Self { edge: edge.clone(), change })
    }
}

impl Handle {
    /// Does blocking work that changes nothing.
    pub async fn read<T: Send + 'static>(
        self,
        work: impl FnOnce(&Arc<Edge>) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        Ok(Json(tokio::task::spawn_blocking(move || work(&self.edge)).await??))
    }

    /// Does blocking work. A change is logged under its token's name, and terminals are told of it.
    pub async fn run<T: Send + 'static>(
        mut self,
        work: impl FnOnce(&Fleet) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let Some((actor, request)) = self.change.take() else {
            return self.read(|edge| work(&edge.fleet)).await;
        };
        self.read(move |edge| {
            let (outcome, is_logged) = acting_as(actor.clone(), || work(&edge.fleet));
            let value = outcome?;
            edge.announce();
            if !is_logged {
                acting_as(actor, || edge.fleet.store.note(|session| session.log(None, "request", request)))
                    .0?;
            }
            Ok(value)
        })
        .await
    }

    /// Like [`Self::run`], for work after which the broker must let in other terminals.
    pub async fn change_roster<T: Send + 'static>(
        self,
        work: impl FnOnce(&Fleet) -> anyhow::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let edge = self.edge.clone();
        self.run(move |fleet| work(fleet).and_then(|value| edge.admit_roster().map(|()| value))).await
    }

    /// A page of documents, the last first.
    pub async fn documents<D: Document + Send + 'static>(
        self,
        paging: Paging,
        key: fn(&D) -> String,
    ) -> Answer<Page<D>> {
        self.run(move |fleet| {
            paging.fill(
                |limit| fleet.store.view(|session| session.list_back(paging.after.as_deref(), limit)),
                key,
            )
        })
        .await
    }
}

/// A request's body.
pub struct Raw(pub Bytes);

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
pub struct Body<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let parsed = serde_json::from_slice(&Raw::from_request(request, state).await?.0);
        parsed
            .map(Self)
            .map_err(|error| Problem(StatusCode::BAD_REQUEST, spelling::with_suggestion(&error.to_string())))
    }
}

/// Wraps one of axum's extractors so that it fails as JSON.
macro_rules! failing_as_json {
    ($($name:ident),+) => {$(
        pub struct $name<T>(pub T);

        impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for $name<T> {
            type Rejection = Problem;

            async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
                let extracted = axum::extract::$name::from_request_parts(parts, state).await;
                extracted.map(|value| Self(value.0)).map_err(|rejection| Problem(rejection.status(), rejection.body_text()))
            }
        }
    )+};
}
failing_as_json!(Path, Query);

/// Which page of a list to give.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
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
    pub fn fill<T>(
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
    pub fn after_number(&self) -> Result<Option<i64>, Refusal> {
        self.after
            .as_ref()
            .map(|after| after.parse().map_err(|_| Refusal::Invalid("`after` must be a number".into())))
            .transpose()
    }
}
