//! Asks the running agent, over its Unix socket.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use axum::body::{Body, BodyDataStream, Bytes};
use futures_util::StreamExt;
use hyper::client::conn::http1;
use hyper::{Method, Request, Response};
use hyper_util::rt::TokioIo;
use l2b_core::text::escape;
use serde::de::DeserializeOwned;
use tokio::runtime::{self, Runtime};
use tokio::time::timeout;

/// How long the agent may take to begin its answer.
const PATIENCE: Duration = Duration::from_secs(30);
const BUFFER: usize = 64 << 10;

/// The body of the answer to a GET. Reading it fails if the agent cuts it short.
pub fn get(socket: &Path, route: &str, query: &[(&str, String)]) -> Result<impl BufRead + use<>> {
    call(Method::GET, socket, route, query)
}

/// Gives an order, and waits until the agent has carried it out.
pub fn post(socket: &Path, route: &str, query: &[(&str, String)]) -> Result<()> {
    call(Method::POST, socket, route, query)?.read_to_end(&mut Vec::new())?;
    Ok(())
}

fn call(
    method: Method,
    socket: &Path,
    route: &str,
    query: &[(&str, String)],
) -> Result<impl BufRead + use<>> {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
    let request = Request::builder().method(method).uri(format!("{route}?{query}"));
    let request =
        request.header("host", "l2b").body(Body::empty()).context("cannot make the request")?;
    let (stream, path) = (connect(socket)?, socket.display());
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    let (head, body) = runtime
        .block_on(async { timeout(PATIENCE, send(stream, request)).await })
        .map_err(|_| anyhow!("the agent at {path} gave no answer in {} s", PATIENCE.as_secs()))?
        .map_err(|error| anyhow!("no answer from the agent at {path}: {error}"))?
        .into_parts();
    if head.status == 200 {
        let answer = Answer { frames: body.into_data_stream(), frame: Cursor::default(), runtime };
        return Ok(BufReader::with_capacity(BUFFER, answer));
    }
    let refusal = runtime.block_on(async {
        let json = timeout(PATIENCE, axum::body::to_bytes(body, usize::MAX)).await.ok()?.ok()?;
        serde_json::from_slice::<serde_json::Value>(&json).ok()
    });
    match refusal.unwrap_or_default()["error"].as_str() {
        Some(cause) => bail!("{}", escape(cause)),
        None => bail!("the agent answered {route} with status {}", head.status.as_u16()),
    }
}

/// A whole answer. The agent cuts off a reader that stalls, so take all before printing any.
pub fn bytes(socket: &Path, route: &str, query: &[(&str, String)]) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    get(socket, route, query)?.read_to_end(&mut body)?;
    Ok(body)
}

pub fn json<T: DeserializeOwned>(
    socket: &Path,
    route: &str,
    query: &[(&str, String)],
) -> Result<T> {
    serde_json::from_slice(&bytes(socket, route, query)?)
        .with_context(|| format!("cannot read {route}; is the agent another version of l2b?"))
}

fn connect(socket: &Path) -> Result<UnixStream> {
    let path = socket.display();
    UnixStream::connect(socket).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
            "no agent is listening on {path}; start one with `l2b run BOND`, or give its --socket"
        ),
        ErrorKind::PermissionDenied => {
            anyhow!("no permission to open {path}; use sudo, or join the group that owns it")
        }
        _ => anyhow!("cannot connect to {path}: {error}"),
    })
}

async fn send(stream: UnixStream, request: Request<Body>) -> io::Result<Response<Body>> {
    stream.set_nonblocking(true)?;
    let (reader, mut writer) = tokio::net::UnixStream::from_std(stream)?.into_split();
    // An agent that refuses may close before it reads, and its answer still says why. hyper gives up
    // when a write fails, so it writes to a pipe.
    let (mut outlet, inlet) = tokio::io::simplex(BUFFER);
    tokio::spawn(async move { tokio::io::copy(&mut outlet, &mut writer).await });
    let io = TokioIo::new(tokio::io::join(reader, inlet));
    let handshake = http1::Builder::new().max_buf_size(BUFFER).handshake(io);
    let (mut sender, connection) = handshake.await.map_err(explain)?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await.map_err(explain)?.map(Body::new))
}

/// Puts a failure of hyper's, however it is wrapped, in an operator's words.
fn explain(error: impl Error + Send + Sync + 'static) -> io::Error {
    let error = anyhow::Error::new(error);
    let cause = error.root_cause();
    let io = error.chain().find_map(|cause| cause.downcast_ref::<io::Error>());
    if let Some(code) = io.and_then(io::Error::raw_os_error) {
        io::Error::from_raw_os_error(code)
    } else if cause.downcast_ref().is_some_and(hyper::Error::is_parse)
        || io.is_some_and(|io| io.kind() != ErrorKind::UnexpectedEof)
    {
        io::Error::other("what came is not HTTP")
    } else {
        io::Error::other("the agent closed the connection before it finished")
    }
}

/// The runtime runs only within `read`, so nothing piles up here for a reader that stalls.
struct Answer {
    frames: BodyDataStream,
    frame: Cursor<Bytes>,
    runtime: Runtime,
}

impl Read for Answer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.fill_buf()?.is_empty() {
            let Some(frame) = self.runtime.block_on(self.frames.next()) else { break };
            self.frame = Cursor::new(frame.map_err(explain)?);
        }
        self.frame.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixListener;

    use super::*;

    /// The request that an agent saw, the body that came of its `answer`, and any error.
    fn ask(query: &[(&str, String)], answer: &str) -> (String, String, Option<String>) {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("socket");
        let listener = UnixListener::bind(&socket).unwrap();
        std::thread::scope(|scope| {
            let agent = scope.spawn(|| {
                let (stream, _) = listener.accept().unwrap();
                let request = BufReader::new(&stream).lines().next().unwrap().unwrap();
                (&stream).write_all(answer.as_bytes()).unwrap();
                request
            });
            let mut body = String::new();
            let read =
                get(&socket, "/v1", query).and_then(|mut it| Ok(it.read_to_string(&mut body)?));
            (agent.join().unwrap(), body, read.err().map(|error| error.to_string()))
        })
    }

    #[test]
    fn an_answer_is_read_whole_or_fails_after_all_that_came() {
        let sized = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nzzzz";
        let chunked =
            "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\nz\r\n3\r\nzzz\r\n0\r\n\r\n";
        for answer in [sized, chunked] {
            for end in 0..=answer.len() {
                let (_, body, error) = ask(&[], &answer[..end]);
                assert_eq!(body.len(), answer[..end].matches('z').count());
                let cut = error.map(|error| error.ends_with("connection before it finished"));
                assert_eq!(cut, (end < answer.len()).then_some(true), "{end}");
            }
        }
        assert!(ask(&[], "SSH-2.0\r\n").2.unwrap().ends_with("what came is not HTTP"));
    }

    #[tokio::test]
    async fn a_refusal_is_read_though_the_agent_has_already_closed() {
        let (client, mut agent) = UnixStream::pair().unwrap();
        agent.write_all(b"HTTP/1.1 503 Busy\r\ncontent-length: 3\r\n\r\nwhy").unwrap();
        drop(agent);
        let body = send(client, Request::default()).await.unwrap().into_body();
        assert_eq!(axum::body::to_bytes(body, 3).await.unwrap(), "why");
    }

    #[test]
    fn a_value_cannot_break_out_of_its_parameter() {
        let query = [("router", "a&b =\r\né".to_owned()), ("neighbor", "r-1.x".to_owned())];
        assert_eq!(
            ask(&query, "").0,
            "GET /v1?router=a%26b+%3D%0D%0A%C3%A9&neighbor=r-1.x HTTP/1.1"
        );
    }
}
