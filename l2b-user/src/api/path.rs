//! `/v1/path`.

pub fn routes() -> axum::Router<crate::agent::Handle> {
    axum::Router::new()
}
