//! `/v1/topology`.

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::Deserialize;
use tokio::sync::Mutex;

use super::{Error, Parameters, json};
use crate::agent::Handle;
use crate::picture::{Dot, Svg, Topology};
use crate::topology::graph::{self, Graph, Scope};

#[derive(Deserialize)]
struct Options {
    #[serde(default)]
    format: Format,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Json,
    Dot,
    Svg,
}

pub fn routes() -> axum::Router<Handle> {
    axum::Router::new().route("/v1/topology", get(draw))
}

async fn draw(
    State(agent): State<Handle>,
    Parameters(Options { format }): Parameters<Options>,
    Parameters(scope): Parameters<Scope>,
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
