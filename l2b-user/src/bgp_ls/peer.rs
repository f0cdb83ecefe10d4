//! Keeps a session with one peer going: connects, moves octets, backs off and reports.

use std::cell::RefCell;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use l2b_core::config::BgpPeer;
use l2b_core::model::RouterKey;
use l2b_core::problem::{Code, History, Problem};
use l2b_core::wire::bgp_ls::notification::Reason;
use serde::Serialize;
use tokio::net::TcpStream;
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::session::{Ended, Session, Settings};
use super::table::Table;
use super::{lock, transport};

const FIRST_RETRY: Duration = Duration::from_secs(1);
/// Stands in for the deadline of a session with no timer running.
const NO_DEADLINE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Serialize)]
pub struct PeerStatus {
    pub address: IpAddr,
    pub port: u16,
    pub asn: u32,
    /// RFC 4271's name, in lower case.
    pub state: &'static str,
    /// Seconds since the session came up.
    pub uptime: Option<u64>,
    /// How many NLRI the peer holds from l2b now.
    pub nlri_sent: u64,
    /// Over all sessions with the peer.
    pub updates_sent: u64,
    /// Routers whose changes the peer has yet to be sent.
    pub backlog: u64,
    pub end_of_rib: bool,
    pub extended_messages: bool,
    /// Why the last session or attempt ended.
    pub last_error: Option<String>,
}

/// What other threads may know about a peer.
pub struct Published {
    status: PeerStatus,
    since: Option<Instant>,
    pub problems: Vec<Problem>,
}

impl Published {
    pub fn new(peer: &BgpPeer) -> Self {
        let status = PeerStatus {
            address: peer.endpoint().ip(),
            port: peer.endpoint().port(),
            asn: peer.asn,
            state: "idle",
            uptime: None,
            nlri_sent: 0,
            updates_sent: 0,
            backlog: 0,
            end_of_rib: false,
            extended_messages: false,
            last_error: None,
        };
        Self { status, since: None, problems: Vec::new() }
    }

    pub fn status(&self) -> PeerStatus {
        PeerStatus { uptime: self.since.map(|it| it.elapsed().as_secs()), ..self.status.clone() }
    }
}

pub struct Peer {
    config: BgpPeer,
    settings: Settings,
    published: Arc<Mutex<Published>>,
    session: RefCell<Option<Session>>,
    wake: Notify,
}

impl Peer {
    pub fn new(config: BgpPeer, settings: Settings, published: Arc<Mutex<Published>>) -> Self {
        Self { config, settings, published, session: RefCell::new(None), wake: Notify::new() }
    }

    pub fn changed(&self, key: RouterKey, table: &Table) {
        if let Some(feed) = self.session.borrow_mut().as_mut().and_then(Session::feed_mut) {
            feed.changed(key, table);
        }
    }

    /// Has the session look at the table again.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    /// Runs until `stop` changes or its sender is dropped, and tells the peer that reason.
    pub async fn run(&self, table: &RefCell<Table>, mut stop: watch::Receiver<Reason>) {
        let longest = self.config.connect_retry();
        let mut delay = FIRST_RETRY;
        loop {
            lock(&self.published).status.state = "connect";
            let connected = tokio::select! {
                connected = transport::connect(&self.config) => connected,
                _ = stop.changed() => return,
            };
            let Ended(why) = match connected {
                Ok(stream) => match self.serve(stream, table, &mut stop).await {
                    Some(ended) => ended,
                    None => return,
                },
                Err(error) => Ended(format!("{error:#}")),
            };
            if self.went_down(why).is_some_and(|lasted| lasted >= longest) {
                delay = FIRST_RETRY;
            }
            tokio::select! {
                () = sleep(with_jitter(delay)) => delay = longest.min(delay * 2),
                _ = stop.changed() => return,
            }
        }
    }

    /// One connection. `None` means that the speaker is stopping.
    async fn serve(
        &self,
        stream: TcpStream,
        table: &RefCell<Table>,
        stop: &mut watch::Receiver<Reason>,
    ) -> Option<Ended> {
        let next_hop = match stream.local_addr() {
            Ok(local) => local.ip(),
            Err(error) => return Some(failed(error)),
        };
        self.session.replace(Some(Session::new(self.settings, next_hop, Instant::now())));
        let ended = loop {
            let turn = self.session.borrow_mut().as_mut().map(|session| {
                let turn = exchange(session, &stream, &table.borrow());
                self.publish(session);
                turn
            });
            let (deadline, writing) = match turn? {
                Ok(turn) => turn,
                Err(ended) => break Some(ended),
            };
            // Readiness never makes a task wait its turn, so a busy peer could starve the rest.
            tokio::task::yield_now().await;
            let wait =
                deadline.map_or(NO_DEADLINE, |at| at.saturating_duration_since(Instant::now()));
            tokio::select! {
                _ = stream.readable() => {}
                _ = stream.writable(), if writing => {}
                () = self.wake.notified() => {}
                () = sleep(wait) => {}
                _ = stop.changed() => break None,
            }
        };
        let mut session = self.session.take()?;
        if ended.is_none() {
            session.notify(*stop.borrow(), "the speaker is stopping");
        }
        transport::close(stream, session.unwritten()).await;
        ended
    }

    fn publish(&self, session: &mut Session) {
        let (endpoint, updates) = (self.config.endpoint(), session.take_update_count());
        let mut published = lock(&self.published);
        published.status.state = session.state();
        published.status.updates_sent += updates;
        let Some((peer, since, feed)) = session.established() else { return };
        published.status.nlri_sent = feed.nlri;
        published.status.backlog = feed.backlog() as u64;
        published.status.end_of_rib = feed.end_of_rib;
        published.status.extended_messages = peer.extended_messages;
        let problem =
            |why| Problem::new(Code::LinkTooLarge, format!("BGP-LS peer {endpoint}: {why}"));
        published.problems =
            feed.too_large().take(History::KEPT_FOR_EACH_CODE).map(problem).collect();
        let is_new = published.since.replace(since).is_none();
        drop(published);
        if is_new {
            log::info!(
                "BGP-LS peer {endpoint} is up: AS {}, router ID {}",
                peer.asn,
                peer.router_id
            );
        }
    }

    /// Returns how long the session was established, if it ever was.
    fn went_down(&self, why: String) -> Option<Duration> {
        let mut fresh = Published::new(&self.config);
        fresh.status.last_error = Some(why.clone());
        let old = {
            let mut published = lock(&self.published);
            fresh.status.updates_sent = published.status.updates_sent;
            std::mem::replace(&mut *published, fresh)
        };
        if old.since.is_some() || old.status.last_error.as_ref() != Some(&why) {
            log::warn!("BGP-LS peer {} is down: {why}", self.config.endpoint());
        }
        old.since.map(|since| since.elapsed())
    }
}

/// Reads and writes once each. Returns the next deadline, and whether there is more to write.
fn exchange(
    session: &mut Session,
    stream: &TcpStream,
    table: &Table,
) -> Result<(Option<Instant>, bool), Ended> {
    let (now, mut buffer) = (Instant::now(), [0; 16 << 10]);
    match unless_blocked(stream.try_read(&mut buffer))? {
        Some(0) => return Err(Ended("the peer closed the connection".to_owned())),
        Some(count) => session.receive(&buffer[..count], table, now)?,
        None => {}
    }
    if !session.unwritten().is_empty()
        && let Some(count) = unless_blocked(stream.try_write(session.unwritten()))?
    {
        session.wrote(count, now);
    }
    Ok((session.poll(table, now)?, !session.unwritten().is_empty()))
}

fn unless_blocked(result: io::Result<usize>) -> Result<Option<usize>, Ended> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some).map_err(failed),
    }
}

fn failed(error: io::Error) -> Ended {
    Ended(format!("the connection failed: {error}"))
}

/// RFC 4271 §10: between three quarters of the delay and all of it.
fn with_jitter(delay: Duration) -> Duration {
    let share = (RandomState::new().hash_one(()) % 256) as u32;
    delay - delay / 4 * share / 256
}
