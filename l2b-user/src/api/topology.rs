//! `/v1/topology`.

pub fn routes() -> axum::Router<crate::agent::Handle> {
    axum::Router::new()
}
