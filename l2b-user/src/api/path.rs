//! `/v1/path`.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use l2b_core::path::{self, Request};

use super::topology::{Scoped, with_graphs};
use super::{Error, json};
use crate::api::Handle;

pub fn routes() -> axum::Router<Handle> {
    axum::Router::new().route("/v1/path", get(find))
}

/// That there is no path is an answer too, with its obstacles.
async fn find(
    State(agent): State<Handle>,
    Scoped(request, scope): Scoped<Request>,
) -> Result<Response, Error> {
    let answer = with_graphs(agent, scope, move |graphs| path::compute(graphs, &request)).await?;
    answer.map(|answer| json::response(&answer)).map_err(|error| {
        let status = match error {
            path::Error::Empty | path::Error::Unknown { .. } => StatusCode::NOT_FOUND,
            _ => StatusCode::BAD_REQUEST,
        };
        Error::new(status, error.to_string())
    })
}
