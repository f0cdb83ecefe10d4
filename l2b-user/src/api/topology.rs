//! `/v1/topology`.

use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use l2b_core::picture::{Dot, Svg, Topology};
use l2b_core::topology::graph::{self, Graph, Scope};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::{Error, Parameters, json};
use crate::api::Handle;

#[derive(Serialize, Deserialize)]
struct Options {
    #[serde(default)]
    format: Format,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Json,
    Dot,
    Svg,
}

/// A route's own parameters and those of [`Scope`]. Any other is refused, since a misspelt
/// constraint would give a path that breaks it.
pub(super) struct Scoped<T>(pub T, pub Scope);

impl<T: DeserializeOwned + Serialize + Send, S: Sync> FromRequestParts<S> for Scoped<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Error> {
        let Parameters(own) = Parameters::<T>::from_request_parts(parts, state).await?;
        let Parameters(scope) = Parameters::<Scope>::from_request_parts(parts, state).await?;
        let Parameters(given) =
            Parameters::<Vec<(String, String)>>::from_request_parts(parts, state).await?;
        // serde cannot deny unknown fields across two types, but each writes out all of its own.
        let objects = [serde_json::json!(own), serde_json::json!(scope)];
        let fields = objects.iter().filter_map(serde_json::Value::as_object).flatten();
        let known: Vec<&str> = fields.map(|(name, _)| name.as_str()).collect();
        let Some((name, _)) = given.iter().find(|(name, _)| !known.contains(&name.as_str())) else {
            return Ok(Self(own, scope));
        };
        let cause =
            format!("bad query: unknown field `{name}`, expected one of `{}`", known.join("`, `"));
        Err(Error::new(StatusCode::BAD_REQUEST, cause))
    }
}

pub fn routes() -> axum::Router<Handle> {
    axum::Router::new().route("/v1/topology", get(draw))
}

async fn draw(
    State(agent): State<Handle>,
    Scoped(Options { format }, scope): Scoped<Options>,
) -> Result<Response, Error> {
    let draw = move |graphs: &[Graph]| {
        let topology = Topology::new(graphs);
        let (kind, text) = match format {
            Format::Json => return json::response(&topology),
            Format::Dot => ("text/vnd.graphviz; charset=utf-8", Dot(&topology).to_string()),
            Format::Svg => ("image/svg+xml", Svg(&topology).to_string()),
        };
        ([(CONTENT_TYPE, kind)], text).into_response()
    };
    with_graphs(agent, scope, draw).await
}

/// Runs `work` off the API's thread. Requests take turns, so that many cannot each hold a graph.
pub(super) async fn with_graphs<T: Send + 'static>(
    agent: Handle,
    scope: Scope,
    work: impl FnOnce(&[Graph]) -> T + Send + 'static,
) -> Result<T, Error> {
    static TURN: Mutex<()> = Mutex::const_new(());
    let turn = TURN.lock().await;
    let view = agent.view().await?;
    let job = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        work(&graph::graphs(&view.routers, &view.code_points, &scope))
    });
    job.await.map_err(|error| Error::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}
