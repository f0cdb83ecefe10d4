//! How other threads ask the agent about itself.

use std::sync::Arc;

use anyhow::{Context, Result};
use l2b_core::health::drain::Order;
use l2b_core::problem::{Code, Listed};
use tokio::sync::{broadcast, mpsc, oneshot};

use super::health::{DrainError, HealthRow};
use super::status::{Event, FibRow, PortRow, Stats, View};
use crate::bgp_ls::PeerStatus;

type Reply<T> = oneshot::Sender<T>;
/// Finishes an answer on the asker's thread, so that slow work never delays forwarding.
pub type Deferred<T> = Box<dyn FnOnce() -> T + Send>;
pub type Watch = (View, Vec<FibRow>, broadcast::Receiver<Arc<[Event]>>);

pub enum Query {
    View(Reply<Deferred<View>>),
    Fib(Reply<Deferred<Vec<FibRow>>>),
    Ports(Reply<Deferred<Vec<PortRow>>>),
    Stats(Reply<Deferred<Stats>>),
    Problems(Reply<Deferred<Vec<Listed>>>),
    ProblemTotals(Reply<Deferred<Vec<(Code, u64)>>>),
    Peers(Reply<Deferred<Vec<PeerStatus>>>),
    Watch(Reply<Deferred<Watch>>),
    Health(Reply<Deferred<Vec<HealthRow>>>),
    Drain(Order, String, Reply<Deferred<Result<(), DrainError>>>),
}

/// Each method fails only when the agent is stopping.
#[derive(Clone)]
pub struct Handle(pub mpsc::Sender<Query>);

impl Handle {
    async fn ask<T>(&self, query: impl FnOnce(Reply<Deferred<T>>) -> Query) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let asked = async {
            self.0.send(query(reply)).await.ok()?;
            answer.await.ok()
        };
        Ok(asked.await.context("the agent is stopping")?())
    }

    pub async fn view(&self) -> Result<View> {
        self.ask(Query::View).await
    }

    pub async fn fib(&self) -> Result<Vec<FibRow>> {
        self.ask(Query::Fib).await
    }

    pub async fn ports(&self) -> Result<Vec<PortRow>> {
        self.ask(Query::Ports).await
    }

    pub async fn stats(&self) -> Result<Stats> {
        self.ask(Query::Stats).await
    }

    /// Recent events, and the conditions that hold now.
    pub async fn problems(&self) -> Result<Vec<Listed>> {
        self.ask(Query::Problems).await
    }

    pub async fn problem_totals(&self) -> Result<Vec<(Code, u64)>> {
        self.ask(Query::ProblemTotals).await
    }

    pub async fn peers(&self) -> Result<Vec<PeerStatus>> {
        self.ask(Query::Peers).await
    }

    pub async fn health(&self) -> Result<Vec<HealthRow>> {
        self.ask(Query::Health).await
    }

    pub async fn drain(&self, order: Order, port: String) -> Result<Result<(), DrainError>> {
        self.ask(|reply| Query::Drain(order, port, reply)).await
    }

    /// A snapshot, and every change after it. A reader that falls behind gets `Lagged`.
    pub async fn watch(&self) -> Result<Watch> {
        self.ask(Query::Watch).await
    }
}
