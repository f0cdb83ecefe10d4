//! A send-only BGP-LS speaker (RFC 9552), on a thread of its own.
//!
//! ```text
//! agent ─► inbox ─► routes ─► table ─┬─► feed ─► session ─► peer ─► transport
//!                                    └─► the same again for each other peer
//! ```

mod backlog;
pub mod capture;
mod feed;
#[cfg(feature = "fuzzing")]
pub mod fuzz;
#[cfg(test)]
#[path = "../../core/src/wire/bgp_ls/hex.rs"]
mod hex;
mod peer;
mod routes;
mod session;
mod table;
mod tcp_md5;
#[cfg(test)]
mod tests;
mod transport;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use anyhow::Context;
use l2b_core::config::{BgpLs, CodePoints};
use l2b_core::database::Router;
use l2b_core::model::RouterKey;
use l2b_core::problem::Problem;
use l2b_core::wire::bgp_ls::notification::Reason;
pub use peer::PeerStatus;
use peer::{Peer, Published};
use routes::Encoder;
use session::Settings;
use table::Table;
use tokio::sync::{Notify, watch};
use tokio::task::LocalSet;

/// Dropping it ends the sessions, which takes under half a second.
pub struct Exporter {
    inbox: Arc<Inbox>,
    peers: Vec<Arc<Mutex<Published>>>,
    running: Option<(watch::Sender<Reason>, JoinHandle<()>)>,
}

/// Holds only the latest version of each router, however far behind the speaker is.
#[derive(Default)]
struct Inbox {
    news: Mutex<News>,
    wake: Notify,
    begin: Notify,
}

#[derive(Default)]
struct News {
    routers: BTreeMap<RouterKey, Option<Arc<Router>>>,
    synchronised: bool,
}

/// What these locks guard is whole at every step, so a panic elsewhere cannot have spoilt it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Exporter {
    /// It connects to nobody until [`Self::begin`].
    pub fn new(config: &BgpLs, code_points: CodePoints) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.context("cannot start the BGP-LS speaker")?;
        let inbox = Arc::<Inbox>::default();
        let peers: Vec<_> =
            config.peers().map(|it| Arc::new(Mutex::new(Published::new(it)))).collect();
        let (stop, stopped) = watch::channel(Reason::SHUTDOWN);
        let speaker = {
            let (config, inbox, peers) = (config.clone(), Arc::clone(&inbox), peers.clone());
            move || runtime.block_on(speak(&config, code_points, &inbox, peers, stopped))
        };
        let thread = std::thread::Builder::new().name("bgp-ls".to_owned()).spawn(speaker);
        let thread = thread.context("cannot start the BGP-LS speaker's thread")?;
        Ok(Self { inbox, peers, running: Some((stop, thread)) })
    }

    pub fn begin(&self) {
        self.inbox.begin.notify_one();
    }

    /// Ends the sessions because the configuration has changed (RFC 4486).
    pub fn retire(self) {
        if let Some((stop, _)) = &self.running {
            stop.send_replace(Reason::CONFIGURATION_CHANGE);
        }
    }

    /// Notes a router's new version, or with `None` that it is gone.
    pub fn update(&self, key: RouterKey, router: Option<Arc<Router>>) {
        lock(&self.inbox.news).routers.insert(key, router);
        self.inbox.wake.notify_one();
    }

    /// The updates so far are the first whole view of the network, so End-of-RIB may follow them.
    pub fn synchronised(&self) {
        lock(&self.inbox.news).synchronised = true;
        self.inbox.wake.notify_one();
    }

    pub fn peers(&self) -> Vec<PeerStatus> {
        self.peers.iter().map(|peer| lock(peer).status()).collect()
    }

    /// Conditions that hold now.
    pub fn problems(&self) -> Vec<Problem> {
        self.peers.iter().flat_map(|peer| lock(peer).problems.clone()).collect()
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}

async fn speak(
    config: &BgpLs,
    code_points: CodePoints,
    inbox: &Inbox,
    published: Vec<Arc<Mutex<Published>>>,
    mut stopped: watch::Receiver<Reason>,
) {
    tokio::select! {
        () = inbox.begin.notified() => {}
        _ = stopped.changed() => return,
    }
    let table = Rc::new(RefCell::new(Table::new(Encoder::new(config, code_points))));
    let (tasks, mut peers) = (LocalSet::new(), Vec::new());
    for (peer, published) in config.peers().zip(published) {
        let peer = Rc::new(Peer::new(peer.clone(), Settings::new(config, peer), published));
        let (table, stopped) = (Rc::clone(&table), stopped.clone());
        peers.push(Rc::clone(&peer));
        tasks.spawn_local(async move { peer.run(&table, stopped).await });
    }
    tasks
        .run_until(async {
            tokio::select! {
                () = encode(inbox, &table, &peers) => {}
                _ = stopped.changed() => {}
            }
        })
        .await;
    tasks.await;
}

/// Keeps the table up with the inbox, and tells the peers which routers changed.
async fn encode(inbox: &Inbox, table: &RefCell<Table>, peers: &[Rc<Peer>]) {
    loop {
        inbox.wake.notified().await;
        let mut news = std::mem::take(&mut *lock(&inbox.news));
        let mut next = || news.routers.pop_first().or_else(|| table.borrow_mut().next_stale());
        while let Some((key, router)) = next() {
            if table.borrow_mut().update(key, router) {
                peers.iter().for_each(|peer| peer.changed(key, &table.borrow()));
            }
            // Keepalives must go on while a whole network is being encoded.
            tokio::task::coop::consume_budget().await;
        }
        table.borrow_mut().synchronised |= news.synchronised;
        peers.iter().for_each(|peer| peer.wake());
    }
}
