//! The routes, and those that only list what the agent knows.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode, Uri};
use axum::response::IntoResponse;
use axum::routing::get;

use super::filter::{FibFilter, Filter, Ports};
use super::json::Object;
use super::{Error, Parameters, health, lsdb, metrics, path, topology, watch};
use crate::api::Handle;
use crate::api::status::View;

const DESCRIPTION: &str = include_str!("openapi.json");

type Answer = Result<Object<'static>, Error>;

pub fn api(agent: Handle) -> Router {
    finish(versioned(), "/v1/openapi.json lists the routes", agent)
}

fn versioned() -> Router<Handle> {
    Router::new()
        .route("/v1/members", get(members))
        .route("/v1/fib", get(fib))
        .route("/v1/ports", get(ports))
        .route("/v1/lsdb", get(database))
        .route("/v1/stats", get(stats))
        .route("/v1/problems", get(problems))
        .route("/v1/peers", get(peers))
        .route("/v1/watch", get(watch::stream))
        .route("/v1/metrics", get(metrics::scrape))
        .route("/v1/openapi.json", get(description))
        .merge(health::routes())
        .merge(path::routes())
        .merge(topology::routes())
}

pub fn prometheus(agent: Handle) -> Router {
    let routes = Router::new().route("/metrics", get(metrics::scrape));
    finish(routes, "this port serves only /metrics", agent)
}

fn finish(routes: Router<Handle>, hint: &'static str, agent: Handle) -> Router {
    let unknown = move |uri: Uri| async move {
        Error::new(StatusCode::NOT_FOUND, format!("there is no route {}; {hint}", uri.path()))
    };
    let read_only = |method: Method| async move {
        Error::new(StatusCode::METHOD_NOT_ALLOWED, format!("{method} is not allowed; use GET"))
    };
    routes.fallback(unknown).method_not_allowed_fallback(read_only).with_state(agent)
}

async fn members(State(agent): State<Handle>, Parameters(filter): Parameters<Filter>) -> Answer {
    let View { routers, own, .. } = agent.view().await?;
    let members = filter.members(routers)?;
    let Some(name) = &filter.port else { return Ok(Object::default().members(members)) };
    let ports = Ports::named(name, &agent.ports().await?)?;
    Ok(Object::default().members(members.filter(ports.members(own, &agent.fib().await?))))
}

async fn fib(State(agent): State<Handle>, Parameters(filter): Parameters<FibFilter>) -> Answer {
    let mut fib = agent.fib().await?;
    if let Some(name) = &filter.port {
        let ports = Ports::named(name, &agent.ports().await?)?;
        fib.retain(|row| ports.carry(row));
    }
    Ok(Object::default().list("fib", fib))
}

async fn ports(State(agent): State<Handle>) -> Answer {
    Ok(Object::default().list("ports", agent.ports().await?))
}

async fn database(State(agent): State<Handle>) -> Answer {
    let View { routers, own, now, .. } = agent.view().await?;
    let (isis, ospf): (Vec<_>, _) = routers.into_iter().partition(|router| lsdb::is_isis(router));
    let entries = move |router: Arc<l2b_core::database::Router>| {
        let entries = lsdb::entries(&router, now, own.contains(&router.key.router));
        entries.map(lsdb::Entry::into_owned).collect::<Vec<_>>()
    };
    Ok(Object::default()
        .list("lsps", isis.into_iter().flat_map(entries.clone()))
        .list("lsas", ospf.into_iter().flat_map(entries)))
}

async fn stats(State(agent): State<Handle>) -> Answer {
    let stats = agent.stats().await?;
    Ok(Object::default().value("xdp", &stats.xdp).value("agent", &stats.agent))
}

async fn problems(State(agent): State<Handle>) -> Answer {
    Ok(Object::default().list("problems", agent.problems().await?))
}

async fn peers(State(agent): State<Handle>) -> Answer {
    Ok(Object::default().list("peers", agent.peers().await?))
}

async fn description() -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], DESCRIPTION)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    #[test]
    fn the_description_has_exactly_the_routes() {
        let description: serde_json::Value = serde_json::from_str(super::DESCRIPTION).unwrap();
        let described = description["paths"].as_object().unwrap().keys().map(String::as_str);
        // axum lists a router's paths only in its debug output.
        let router = format!("{:?}", super::versioned());
        let served = router.split('"').filter(|text| text.starts_with("/v"));
        assert_eq!(served.collect::<BTreeSet<_>>(), described.collect());
    }
}
