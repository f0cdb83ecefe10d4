//! The members' health, and the only routes that change anything: `drain` and `undrain`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Extension, Router};
use l2b_core::health::bfd::Status;
use l2b_core::health::drain::{Order, Refusal};
use l2b_core::health::measure::Reading;
use l2b_core::model::LinkId;
use serde::{Deserialize, Serialize};

use super::connection::Caller;
use super::json::Object;
use super::{Error, Handle, Parameters};

type Answer = Result<Object<'static>, Error>;

/// These field names are the JSON's.
#[derive(Clone, Debug, Serialize)]
pub struct HealthRow {
    pub port: Arc<str>,
    pub bundle: Arc<str>,
    pub link_id: LinkId,
    pub state: MemberState,
    /// What keeps the member from working, apart from a drain.
    pub reason: Option<&'static str>,
    pub bfd: Option<Status>,
    /// One way.
    pub delay_us: Option<u32>,
    pub loss_percent: Option<f64>,
    /// `None` without `measure`.
    pub stamp: Option<Reading>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    Up,
    Down,
    Drained,
}

pub enum DrainError {
    Refused(Refusal),
    Unstored(anyhow::Error),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Drain {
    port: String,
    #[serde(default)]
    force: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Undrain {
    port: String,
}

pub fn routes() -> Router<Handle> {
    let only_post =
        || async { Error::new(StatusCode::METHOD_NOT_ALLOWED, "this route needs POST") };
    Router::new()
        .route("/v1/health", get(health))
        .route("/v1/drain", post(drain).fallback(only_post))
        .route("/v1/undrain", post(undrain).fallback(only_post))
}

async fn health(State(agent): State<Handle>) -> Answer {
    Ok(Object::default().list("members", agent.health().await?))
}

async fn drain(
    State(agent): State<Handle>,
    Extension(caller): Extension<Caller>,
    Parameters(Drain { port, force }): Parameters<Drain>,
) -> Answer {
    give(Order::Drain { force }, port, caller, &agent).await
}

async fn undrain(
    State(agent): State<Handle>,
    Extension(caller): Extension<Caller>,
    Parameters(Undrain { port }): Parameters<Undrain>,
) -> Answer {
    give(Order::Undrain, port, caller, &agent).await
}

/// The socket's group may only read. Whoever could stop the agent, as `l2b detach` does, may do this.
async fn give(order: Order, port: String, Caller(user): Caller, agent: &Handle) -> Answer {
    if !user.is_some_and(|user| user.is_root() || user == nix::unistd::geteuid()) {
        let cause = "only root or the agent's own user may drain or undrain a member; use sudo";
        return Err(Error::new(StatusCode::FORBIDDEN, cause));
    }
    agent.drain(order, port.clone()).await?.map_err(|error| match error {
        DrainError::Refused(why @ Refusal::NoMember { .. }) => {
            Error::new(StatusCode::NOT_FOUND, why.to_string())
        }
        DrainError::Refused(why) => Error::new(StatusCode::CONFLICT, why.to_string()),
        DrainError::Unstored(why) => {
            Error::new(StatusCode::INTERNAL_SERVER_ERROR, format!("{why:#}"))
        }
    })?;
    Ok(Object::default().value("port", &port).value("drained", &(order != Order::Undrain)))
}
