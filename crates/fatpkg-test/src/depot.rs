//! A running depot, and a client that sends just what it is told to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::Site;

/// `fatpkg serve` on loopback, until this is dropped.
pub struct Depot {
    /// Its address, with no `/` at the end.
    pub url: String,
    process: Child,
    /// Reads standard error as it comes, so that the depot never waits on a full pipe.
    messages: Option<JoinHandle<String>>,
}

/// An HTTP response.
pub struct Reply {
    /// The status code.
    pub status: u16,
    head: String,
    /// All that follows the head.
    pub body: Vec<u8>,
}

impl Reply {
    /// Reads one until the server hangs up.
    pub fn read(mut stream: impl Read) -> Self {
        let mut bytes = Vec::new();
        // A depot that refuses an upload may reset the connection after its answer.
        let _ = stream.read_to_end(&mut bytes);
        let end = bytes.windows(4).position(|it| it == b"\r\n\r\n").expect("there is no answer");
        let head = String::from_utf8(bytes[..end].to_vec()).unwrap();
        Self { status: head[9..12].parse().unwrap(), head, body: bytes[end + 4..].to_vec() }
    }

    /// The value of a header, named in lower case; empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
    }

    /// Its body; it must have succeeded.
    #[track_caller]
    pub fn ok(&self) -> String {
        let text = String::from_utf8_lossy(&self.body).into_owned();
        assert_eq!(self.status, 200, "{text}");
        text
    }

    /// Its status and the paragraphs of its page.
    pub fn refusal(&self) -> String {
        let page = String::from_utf8_lossy(&self.body).into_owned();
        let paragraphs = page.split("<p>").skip(1).map(|part| part.split("</p>").next().unwrap());
        format!("{} {}", self.status, paragraphs.collect::<Vec<_>>().join("\n"))
    }
}

impl Depot {
    /// Runs `fatpkg serve` with these arguments on a free port, and waits until it listens.
    pub fn start(site: &Site, arguments: &str) -> Self {
        Self::start_with(site, &[], arguments)
    }

    /// Like [`start`](Self::start), with more environment variables.
    #[allow(clippy::print_stderr, reason = "the depot's messages belong in the output of a test that fails")]
    pub fn start_with(site: &Site, variables: &[(&str, &str)], arguments: &str) -> Self {
        let mut command = site.command(&format!("serve -p 0 {arguments}"));
        let mut process = command.envs(variables.iter().copied()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stderr, mut said) = (BufReader::new(process.stderr.take().unwrap()), String::new());
        while !said.contains("Serving") {
            assert_ne!(stderr.read_line(&mut said).unwrap(), 0, "the depot did not start: {said}");
        }
        let url = said.split_whitespace().find(|word| word.contains("://127.0.0.1:")).unwrap();
        let messages = std::thread::spawn(move || {
            let mut later = String::new();
            for line in stderr.lines().map_while(Result::ok) {
                eprintln!("{line}");
                later.extend([&line, "\n"]);
            }
            later
        });
        Self { url: url.trim_end_matches('/').into(), process, messages: Some(messages) }
    }

    /// A new connection.
    pub fn connect(&self) -> std::io::Result<TcpStream> {
        let stream = TcpStream::connect(self.url.trim_start_matches("http://"))?;
        stream.set_read_timeout(Some(Duration::from_secs(60))).map(|()| stream)
    }

    /// Sends the head of a request, such as `GET /health`, whose body is to have `length` bytes.
    pub fn begin(&self, request: &str, headers: &[&str], length: usize) -> TcpStream {
        let mut stream = self.connect().unwrap();
        let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
        let head = format!(
            "{request} HTTP/1.1\r\nHost: depot\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n"
        );
        stream.write_all(head.as_bytes()).unwrap();
        stream
    }

    /// Sends a whole request.
    pub fn send(&self, request: &str, headers: &[&str], body: &[u8]) -> Reply {
        let mut stream = self.begin(request, headers, body.len());
        let _ = stream.write_all(body);
        Reply::read(stream)
    }

    /// Sends a `GET`.
    pub fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[], b"")
    }

    /// Opens a transaction, and gives its id.
    #[track_caller]
    pub fn open(&self, fmri: &str) -> String {
        let reply = self.get(&format!("/open/0/{}", escaped(fmri)));
        reply.ok();
        reply.header("transaction-id").into()
    }

    /// Sends a payload to a transaction.
    pub fn upload(&self, id: &str, hash: &str, body: &[u8]) -> Reply {
        self.send(&format!("POST /file/1/{id}"), &[&format!("X-IPkg-SetAttr0: basename={hash}")], body)
    }

    /// Sends it `SIGTERM`.
    pub fn terminate(&self) {
        self.signal(rustix::process::Signal::TERM);
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.process), signal).unwrap();
    }

    /// Waits for it to end by itself, and gives its status and what it has said since it started.
    pub fn finish(mut self) -> (Option<i32>, String) {
        let said = self.messages.take().unwrap().join().unwrap();
        (self.process.wait().unwrap().code(), said)
    }
}

impl Drop for Depot {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// Percent-encodes all but letters and digits.
pub fn escaped(text: &str) -> String {
    text.bytes()
        .map(|byte| if byte.is_ascii_alphanumeric() { char::from(byte).into() } else { format!("%{byte:02X}") })
        .collect()
}
