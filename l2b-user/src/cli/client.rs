//! Asks the running agent, over its Unix socket.

use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;

use crate::text::escape;

/// How long the agent may take to begin its answer.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_LINE: u64 = 8 << 10;

/// The body of the answer to a GET. Reading it fails if the agent cuts it short.
pub fn get(socket: &Path, route: &str, query: &[(&str, String)]) -> Result<impl BufRead + use<>> {
    let mut stream = connect(socket)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    // An agent that refuses may close before it reads; its answer still says why.
    let request = format!("GET {} HTTP/1.1\r\nhost: l2b\r\n\r\n", target(route, query));
    _ = stream.write_all(request.as_bytes());
    let mut input = BufReader::with_capacity(64 << 10, stream);
    let (status, framing) = read_head(&mut input).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => {
            anyhow!("the agent at {} gave no answer in {} s", socket.display(), PATIENCE.as_secs())
        }
        _ => anyhow!("no answer from the agent at {}: {error}", socket.display()),
    })?;
    if status == 200 {
        input.get_ref().set_read_timeout(None)?;
        return Ok(BufReader::with_capacity(64 << 10, Body { input, framing }));
    }
    let refusal = serde_json::from_reader::<_, serde_json::Value>(Body { input, framing });
    match refusal.unwrap_or_default()["error"].as_str() {
        Some(cause) => bail!("{}", escape(cause)),
        None => bail!("the agent answered {route} with status {status}"),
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

fn target(route: &str, query: &[(&str, String)]) -> String {
    let mut target = route.to_owned();
    for (at, (name, value)) in query.iter().enumerate() {
        _ = write!(target, "{}{name}=", if at == 0 { '?' } else { '&' });
        for octet in value.bytes() {
            match octet {
                b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'.' | b'-' => target.push(octet.into()),
                _ => _ = write!(target, "%{octet:02X}"),
            }
        }
    }
    target
}

/// RFC 9112 §6.3: where a body ends.
struct Framing {
    /// What is left of the body, or of this chunk.
    left: u64,
    more_chunks: bool,
}

fn read_head(input: &mut impl BufRead) -> io::Result<(u16, Framing)> {
    let status = read_line(input)?.split(' ').nth(1).and_then(|code| code.parse().ok());
    let status = status.ok_or_else(not_http)?;
    let mut framing = Framing { left: 0, more_chunks: false };
    while let Some((name, value)) = read_line(input)?.to_ascii_lowercase().split_once(':') {
        match name {
            "content-length" => framing.left = value.trim().parse().map_err(|_| not_http())?,
            "transfer-encoding" => framing.more_chunks = true,
            _ => {}
        }
    }
    Ok((status, framing))
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    input.take(MAX_LINE).read_line(&mut line)?;
    if line.ends_with('\n') { Ok(line.trim_end().to_owned()) } else { Err(cut_short()) }
}

fn not_http() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "what came is not HTTP")
}

fn cut_short() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the agent closed the connection before it finished")
}

struct Body<R> {
    input: R,
    framing: Framing,
}

impl<R: BufRead> Read for Body<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self { input, framing } = self;
        if framing.left == 0 && framing.more_chunks {
            // Every chunk but the first follows the line end of the one before.
            let line = read_line(input)?;
            let size = if line.is_empty() { read_line(input)? } else { line };
            framing.left = u64::from_str_radix(&size, 16).map_err(|_| not_http())?;
            framing.more_chunks = framing.left > 0;
        }
        if framing.left == 0 || buffer.is_empty() {
            return Ok(0);
        }
        let count = input.take(framing.left).read(buffer)?;
        framing.left -= count as u64;
        if count == 0 { Err(cut_short()) } else { Ok(count) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn body(mut input: &[u8]) -> io::Result<String> {
        let (_, framing) = read_head(&mut input)?;
        io::read_to_string(Body { input, framing })
    }

    #[test]
    fn an_answer_is_read_whole_or_fails() {
        let sized = "HTTP/1.1 200 OK\r\nContent-Length: 12\r\n\r\nab0123456789";
        let chunked = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nab\r\nA\r\n0123456789\r\n0\r\n";
        for answer in [sized, chunked].map(str::as_bytes) {
            assert_eq!(body(answer).unwrap(), "ab0123456789");
            assert!((0..answer.len()).all(|end| body(&answer[..end]).is_err()));
        }
    }

    #[test]
    fn a_value_cannot_break_out_of_its_parameter() {
        let query = [("router", "a&b =\r\né".to_owned()), ("neighbor", "r-1.x".to_owned())];
        assert_eq!(target("/v1", &query), "/v1?router=a%26b%20%3D%0D%0A%C3%A9&neighbor=r-1.x");
    }
}
