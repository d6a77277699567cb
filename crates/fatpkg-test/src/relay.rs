//! A loopback server that passes requests on to one other server, and injects faults into the ones that it is told to.
//! It also answers as a proxy, whatever host is asked for, but only ever connects to that one server.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// What goes wrong with one request.
#[derive(Clone, Debug)]
pub enum Fault {
    /// Answers by itself with this status and these header lines.
    Answer(u16, String),
    /// Says nothing until the client hangs up.
    Silence,
    /// Sends half of the body, and then nothing.
    Stall,
    /// Sends the body a byte at a time.
    Trickle,
    /// Sends half of the body and hangs up.
    Truncate,
    /// Sends half of the body as if that were all.
    Shorten,
    /// Changes a byte in the middle of the body.
    Corrupt,
    /// Lets the request take effect, but hangs up instead of answering.
    LoseAnswer,
    /// Lets the request take effect, but answers with this status.
    ReplaceAnswer(u16),
    /// Passes the request on without its range.
    IgnoreRange,
    /// Sends the body in chunks, with no length.
    Chunk,
    /// Answers with something that is not HTTP.
    NotHttp,
}

impl Fault {
    /// Answers with this status, and asks for a retry at once.
    pub fn status(status: u16) -> Self {
        Self::Answer(status, "Retry-After: 0\r\n".into())
    }
}

#[derive(Default)]
struct State {
    /// Each applies to requests whose first line contains its text, until it runs out.
    scripts: Vec<(String, Box<dyn Iterator<Item = Fault> + Send>)>,
    heads: Vec<String>,
    connections: usize,
}

/// The running server.
pub struct Relay {
    /// Its address.
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Relay {
    /// Starts one in front of the server at `url`, which must be on loopback.
    pub fn to(url: &str) -> Self {
        let upstream: SocketAddr = url.split('/').nth(2).unwrap().parse().unwrap();
        assert!(upstream.ip().is_loopback());
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = relay.state.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                state.lock().unwrap().connections += 1;
                let state = state.clone();
                std::thread::spawn(move || serve_connection(&client, upstream, &state));
            }
        });
        relay
    }

    /// Injects faults into the next requests that have `text` in their first line.
    pub fn inject(&self, text: &str, faults: impl IntoIterator<Item = Fault, IntoIter: Send + 'static>) {
        self.state.lock().unwrap().scripts.push((text.into(), Box::new(faults.into_iter())));
    }

    /// Forgets the faults to come, and the requests so far.
    pub fn reset(&self) {
        *self.state.lock().unwrap() = State::default();
    }

    /// The heads of the requests so far that have `text` in their first line, in lower case.
    pub fn requests(&self, text: &str) -> Vec<String> {
        let heads = &self.state.lock().unwrap().heads;
        heads.iter().filter(|head| head.lines().next().unwrap().contains(text)).map(|it| it.to_lowercase()).collect()
    }

    /// How many connections it has accepted.
    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }
}

fn read_head(reader: &mut impl BufRead) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(head)
}

fn header<'h>(head: &'h str, name: &str) -> Option<&'h str> {
    head.lines().filter_map(|line| line.split_once(": ")).find(|it| it.0.eq_ignore_ascii_case(name)).map(|it| it.1)
}

/// The head's lines but for these headers and the empty one at the end.
fn without(head: &str, names: &[&str]) -> String {
    let is_kept = |line: &&str| !line.is_empty() && names.iter().all(|name| header(line, name).is_none());
    head.lines().filter(is_kept).flat_map(|line| [line, "\r\n"]).collect()
}

fn serve_connection(mut client: &TcpStream, upstream: SocketAddr, state: &Mutex<State>) -> io::Result<()> {
    client.set_nodelay(true)?;
    let mut reader = BufReader::new(client);
    loop {
        let head = read_head(&mut reader)?;
        let mut body = vec![0; header(&head, "content-length").map_or(0, |length| length.parse().unwrap())];
        reader.read_exact(&mut body)?;
        let fault = {
            let (mut state, line) = (state.lock().unwrap(), head.lines().next().unwrap());
            state.heads.push(head.clone());
            state.scripts.iter_mut().filter(|(text, _)| line.contains(text)).find_map(|(_, faults)| faults.next())
        };
        match &fault {
            Some(Fault::Answer(status, headers)) => {
                let page = if head.starts_with("HEAD") { "" } else { "staged" };
                write!(client, "HTTP/1.1 {status} Staged\r\n{headers}Content-Length: 6\r\n\r\n{page}")?;
                continue;
            }
            Some(Fault::Silence) => return reader.read(&mut [0]).map(drop),
            Some(Fault::NotHttp) => return client.write_all(b"220 mail.example ESMTP\r\n\r\n"),
            _ if head.starts_with("CONNECT") => return tunnel(client, &TcpStream::connect(upstream)?),
            _ => {}
        }
        let dropped = if matches!(fault, Some(Fault::IgnoreRange)) { "range" } else { "connection" };
        let (reply, mut content) = forward(upstream, &without(&head, &["connection", dropped]), &body)?;
        let (mut length, half) = (header(&reply, "content-length").map(str::to_owned), content.len() / 2);
        match fault {
            Some(Fault::LoseAnswer) => return Ok(()),
            Some(Fault::ReplaceAnswer(status)) => {
                write!(client, "HTTP/1.1 {status} Staged\r\nContent-Length: 0\r\n\r\n")?;
                continue;
            }
            Some(Fault::Corrupt) => content[half] ^= 1,
            Some(Fault::Shorten) => (length, ()) = (None, content.truncate(half)),
            _ => {}
        }
        let reply = without(&reply, &["connection", "content-length", "transfer-encoding"]);
        if let Some(Fault::Chunk) = fault {
            write!(client, "{reply}Transfer-Encoding: chunked\r\n\r\n{:x}\r\n", content.len())?;
            client.write_all(&[&content[..], b"\r\n0\r\n\r\n"].concat())?;
            continue;
        }
        let reply = format!("{reply}Content-Length: {}\r\n\r\n", length.unwrap_or(content.len().to_string()));
        client.write_all(reply.as_bytes())?;
        match fault {
            Some(Fault::Truncate) => return client.write_all(&content[..half]),
            Some(Fault::Stall) => {
                return client.write_all(&content[..half]).and_then(|()| reader.read(&mut [0])).map(drop);
            }
            Some(Fault::Trickle) => content.chunks(1).try_for_each(|byte| {
                std::thread::sleep(Duration::from_millis(50));
                client.write_all(byte)
            })?,
            _ => client.write_all(&content)?,
        }
    }
}

/// Asks in HTTP/1.0, so that the body is simply all that follows the head.
fn forward(upstream: SocketAddr, head: &str, body: &[u8]) -> io::Result<(String, Vec<u8>)> {
    let (method, rest) = head.split_once(' ').unwrap();
    let rest = rest.strip_prefix("http://").map_or(rest, |rest| &rest[rest.find('/').unwrap()..]);
    let mut server = TcpStream::connect(upstream)?;
    let head = format!("{method} {}Connection: close\r\n\r\n", rest.replacen("HTTP/1.1", "HTTP/1.0", 1));
    server.write_all(&[head.as_bytes(), body].concat())?;
    let (mut reader, mut content) = (BufReader::new(server), Vec::new());
    let reply = read_head(&mut reader)?.replacen("HTTP/1.0", "HTTP/1.1", 1);
    reader.read_to_end(&mut content)?;
    Ok((reply, content))
}

fn tunnel(mut client: &TcpStream, server: &TcpStream) -> io::Result<()> {
    client.write_all(b"HTTP/1.1 200 Connected\r\n\r\n")?;
    let pump =
        |mut from: &TcpStream, mut to: &TcpStream| io::copy(&mut from, &mut to).and(to.shutdown(Shutdown::Write));
    std::thread::scope(|scope| {
        scope.spawn(|| pump(server, client));
        pump(client, server)
    })
}
