//! The sockets of the sessions with ospfd's API. Each session is a task, so none blocks the agent.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddrV4;

use l2b_core::engine::{ApiChannel, ApiInput};
use l2b_core::outbox::ApiOrder;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use crate::kernel::sockets;

/// The agent handles one chunk between two looks at everything else.
const CHUNK: usize = 8192;
/// ospfd blocks while its client does not read, so this is room for 64 MiB of LSAs.
const QUEUED_CHUNKS: usize = 8192;
/// Tries at finding two free ports in a row.
const PORT_ATTEMPTS: usize = 64;

type Report = (u64, ApiInput);

pub struct OspfApi {
    sessions: HashMap<u64, Session>,
    /// The listener that must get no connection.
    shunned: Option<u64>,
    reporter: mpsc::Sender<Report>,
    reports: mpsc::Receiver<Report>,
}

struct Session {
    /// The engine bounds how many requests are unanswered.
    requests: mpsc::UnboundedSender<Vec<u8>>,
    task: AbortHandle,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Default for OspfApi {
    fn default() -> Self {
        let (reporter, reports) = mpsc::channel(QUEUED_CHUNKS);
        Self { sessions: HashMap::new(), shunned: None, reporter, reports }
    }
}

impl OspfApi {
    pub fn carry_out(&mut self, order: ApiOrder) {
        match order {
            ApiOrder::Open(id, address) => {
                let ((requests, queue), reporter) =
                    (mpsc::unbounded_channel(), self.reporter.clone());
                let shunned = self.shunned;
                let task = tokio::spawn(async move {
                    if shunned.is_some() && listener(address).await == shunned {
                        return drop(reporter.send((id, ApiInput::Shunned)).await);
                    }
                    let why = match serve(id, address, queue, &reporter).await {
                        Ok(()) => "it closed the connection".to_owned(),
                        Err(error) => error.to_string(),
                    };
                    let _ = reporter.send((id, ApiInput::Failed(why))).await;
                });
                self.sessions.insert(id, Session { requests, task: task.abort_handle() });
            }
            // A task that has ended has said why.
            ApiOrder::Send(id, bytes) => {
                _ = self.sessions.get(&id).map(|it| it.requests.send(bytes))
            }
            ApiOrder::Close(id) => drop(self.sessions.remove(&id)),
            ApiOrder::Shun(listener) => self.shunned = Some(listener),
        }
    }

    /// Waits for something to happen to a session. It is safe to cancel.
    pub async fn next(&mut self) -> Option<Report> {
        self.reports.recv().await
    }
}

async fn serve(
    id: u64,
    address: SocketAddrV4,
    mut requests: mpsc::UnboundedReceiver<Vec<u8>>,
    reporter: &mpsc::Sender<Report>,
) -> io::Result<()> {
    let (mut replies, mut notifications) = connect(address).await?;
    let (mut reply, mut notification) = (vec![0; CHUNK], vec![0; CHUNK]);
    let mut input = ApiInput::Opened(listener(address).await);
    while reporter.send((id, input)).await.is_ok() {
        let (channel, bytes) = loop {
            tokio::select! {
                // First, so that whatever ospfd sent before it closed is read.
                biased;
                read = notifications.read(&mut notification) => {
                    break (ApiChannel::Notifications, &notification[..read?]);
                }
                read = replies.read(&mut reply) => break (ApiChannel::Replies, &reply[..read?]),
                Some(request) = requests.recv() => replies.write_all(&request).await?,
            }
        };
        if bytes.is_empty() {
            break;
        }
        input = ApiInput::Bytes(channel, bytes.to_vec());
    }
    Ok(())
}

/// The inode of ospfd's listening socket, which a restart changes. The kernel is slow to list them.
async fn listener(address: SocketAddrV4) -> Option<u64> {
    let find = move || sockets::listeners(address.port()).find(|it| it.accepts(address));
    Some(tokio::task::spawn_blocking(find).await.ok()??.inode)
}

/// ospfd connects back to the port after the one that the client connected from.
async fn connect(address: SocketAddrV4) -> io::Result<(TcpStream, TcpStream)> {
    let (socket, listener) = adjacent_ports(address)?;
    let replies = socket.connect(address.into()).await?;
    replies.set_nodelay(true)?;
    Ok((replies, listener.accept().await?.0))
}

fn adjacent_ports(server: SocketAddrV4) -> io::Result<(TcpSocket, TcpListener)> {
    let bound = |port| {
        let socket = TcpSocket::new_v4()?;
        socket.bind(SocketAddrV4::new(*server.ip(), port).into()).map(|()| socket)
    };
    for _ in 0..PORT_ATTEMPTS {
        let socket = bound(0)?;
        let port = socket.local_addr()?.port();
        // With ospfd's own port, l2b would connect to itself and keep ospfd from starting.
        let next = port.checked_add(1).filter(|next| ![port, *next].contains(&server.port()));
        if let Some(Ok(listener)) = next.map(|next| bound(next)?.listen(1)) {
            return Ok((socket, listener));
        }
    }
    Err(io::Error::new(ErrorKind::AddrInUse, "no two ports in a row are free"))
}
