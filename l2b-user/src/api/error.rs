//! Refusals, as `{"error": CAUSE}`.

use axum::extract::{FromRequestParts, Query};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;

use super::json;

#[derive(Debug, serde::Serialize)]
pub struct Error {
    #[serde(skip)]
    pub(super) status: StatusCode,
    error: String,
}

impl Error {
    pub fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self { status, error: cause.into() }
    }
}

/// The agent fails to answer only when it is stopping.
impl From<anyhow::Error> for Error {
    fn from(error: anyhow::Error) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"))
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        (self.status, json::response(&self)).into_response()
    }
}

/// A query string, refused with an [`Error`] if it does not fit `T`.
pub struct Parameters<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Parameters<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        let query = Query::try_from_uri(&parts.uri);
        query.map(|Query(query)| Self(query)).map_err(|why| {
            let cause = std::error::Error::source(&why).unwrap_or(&why);
            Error::new(StatusCode::BAD_REQUEST, format!("bad query: {cause}"))
        })
    }
}
