//! One request for each connection, within limits on number, size and time.

use std::io::{self, Cursor};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::http::StatusCode;
use axum::serve::Listener;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Uid;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Semaphore;
use tokio::time::{Sleep, sleep, timeout};

use super::{Error, json};

/// The request line and the headers. No route takes a body.
const MAX_REQUEST: usize = 8 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(5);
/// A client that takes nothing for this long is cut off, which frees the snapshot it holds.
const STALL_TIME: Duration = Duration::from_secs(15);
/// How long a refused client has to finish sending and to read why.
const LINGER: Duration = Duration::from_secs(1);
/// The most of an answer that waits in memory for one client.
const MAX_BUFFERED: usize = 64 << 10;

/// The user at the other end of a Unix socket.
#[derive(Clone, Copy)]
pub struct Caller(pub Option<Uid>);

pub async fn accept<L: Listener<Io: AsFd>>(mut listener: L, routes: Router, limit: usize) {
    let (served, refused) = (Arc::new(Semaphore::new(limit)), Arc::new(Semaphore::new(limit)));
    loop {
        let (mut stream, _) = listener.accept().await;
        // Lets clients that have just left give up their places.
        tokio::task::yield_now().await;
        if let Ok(place) = Arc::clone(&served).try_acquire_owned() {
            let routes = routes.clone();
            tokio::spawn(async move {
                serve(stream, routes).await;
                drop(place);
            });
            continue;
        }
        let cause = format!("the agent already serves its limit of {limit} clients; try again");
        let error = Error::new(StatusCode::SERVICE_UNAVAILABLE, cause);
        match Arc::clone(&refused).try_acquire_owned() {
            Ok(place) => drop(tokio::spawn(async move {
                refuse(&mut stream, &error).await;
                drop(place);
            })),
            Err(_) => _ = nix::unistd::write(&stream, &refusal(&error)),
        }
    }
}

async fn serve<S: AsyncRead + AsyncWrite + AsFd + Unpin>(mut stream: S, routes: Router) {
    let late = |_| {
        let cause = format!("no complete request came within {} s", REQUEST_TIME.as_secs());
        Err(Error::new(StatusCode::REQUEST_TIMEOUT, cause))
    };
    let request = match timeout(REQUEST_TIME, read_request(&mut stream)).await.unwrap_or_else(late)
    {
        Ok(request) => request,
        Err(error) => return refuse(&mut stream, &error).await,
    };
    let Ok(descriptor) = stream.as_fd().try_clone_to_owned() else {
        return;
    };
    let user = getsockopt(&descriptor, sockopt::PeerCredentials).ok().map(|peer| peer.uid().into());
    let routes = routes.layer(Extension(Caller(user)));
    let (reader, writer) = tokio::io::split(stream);
    let io = tokio::io::join(Cursor::new(request), Impatient { writer, stalled: None });
    let answer = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_BUFFERED)
        .serve_connection(TokioIo::new(io), TowerToHyperService::new(routes));
    futures_util::future::select(pin!(answer), pin!(hang_up(reader, descriptor))).await;
}

async fn read_request(stream: &mut (impl AsyncRead + Unpin)) -> Result<Vec<u8>, Error> {
    let mut request = Vec::with_capacity(512);
    let mut stream = stream.take(MAX_REQUEST as u64);
    while let Ok(1..) = stream.read_buf(&mut request).await {
        let text = request.trim_ascii_start();
        let has = |end: &[u8]| text.windows(end.len()).any(|window| window == end);
        if has(b"\n\r\n") || has(b"\n\n") {
            return Ok(request);
        }
    }
    Err(if request.len() == MAX_REQUEST {
        let cause = format!("the request is over the limit of {MAX_REQUEST} bytes");
        Error::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, cause)
    } else {
        Error::new(StatusCode::BAD_REQUEST, "the request ended before its empty line")
    })
}

fn refusal(error: &Error) -> Vec<u8> {
    let body = json::line(error).unwrap_or_default();
    let head = format!(
        "HTTP/1.1 {}\r\ncontent-type: application/json\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
        error.status,
        body.len()
    );
    [head.into_bytes(), body].concat()
}

/// Closing with input unread would reset the connection, and the client might never see why.
async fn refuse(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), error: &Error) {
    let explain = async {
        stream.write_all(&refusal(error)).await?;
        stream.shutdown().await?;
        discard(stream).await
    };
    _ = timeout(LINGER, explain).await;
}

async fn discard(reader: impl AsyncRead + Unpin) -> io::Result<u64> {
    tokio::io::copy(&mut reader.take(1 << 20), &mut tokio::io::sink()).await
}

/// Returns when the client has gone. One that closed only its sending half is still listening.
async fn hang_up(reader: impl AsyncRead + Unpin, descriptor: OwnedFd) {
    _ = discard(reader).await;
    let only_errors = || [PollFd::new(descriptor.as_fd(), PollFlags::empty())];
    while !matches!(poll(&mut only_errors(), PollTimeout::ZERO), Ok(1..)) {
        sleep(LINGER).await;
    }
}

/// A writer that fails once it has been blocked for [`STALL_TIME`].
struct Impatient<W> {
    writer: W,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl<W: AsyncWrite + Unpin> AsyncWrite for Impatient<W> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = Pin::new(&mut self.writer).poll_write(context, bytes) {
            self.stalled = None;
            return Poll::Ready(written);
        }
        let stalled = self.stalled.get_or_insert_with(|| Box::pin(sleep(STALL_TIME)));
        ready!(stalled.as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_shutdown(context)
    }
}
