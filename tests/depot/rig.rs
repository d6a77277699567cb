//! A running depot, and a client that sends just what it is told to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, ChildStderr, Stdio};
use std::time::Duration;

use sha1::{Digest, Sha1};

use crate::site::Site;

/// `fatpkg serve` on loopback, until this is dropped.
pub(crate) struct Depot {
    pub(crate) url: String,
    process: Child,
    messages: BufReader<ChildStderr>,
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: Vec<u8>,
}

impl Reply {
    pub(crate) fn read(mut stream: impl Read) -> Self {
        let mut bytes = Vec::new();
        // A depot that refuses an upload may reset the connection after its answer.
        let _ = stream.read_to_end(&mut bytes);
        let end = bytes.windows(4).position(|it| it == b"\r\n\r\n").expect("there is no answer");
        let head = String::from_utf8(bytes[..end].to_vec()).unwrap();
        Self { status: head[9..12].parse().unwrap(), head, body: bytes[end + 4..].to_vec() }
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
    }

    /// Its body; it must have succeeded.
    #[track_caller]
    pub(crate) fn ok(&self) -> String {
        let text = String::from_utf8_lossy(&self.body).into_owned();
        assert_eq!(self.status, 200, "{text}");
        text
    }

    /// Its status and the paragraphs of its page.
    pub(crate) fn refusal(&self) -> String {
        let page = String::from_utf8_lossy(&self.body).into_owned();
        let paragraphs = page.split("<p>").skip(1).map(|part| part.split("</p>").next().unwrap());
        format!("{} {}", self.status, paragraphs.collect::<Vec<_>>().join("\n"))
    }
}

impl Depot {
    pub(crate) fn start(site: &Site, arguments: &str) -> Self {
        let mut process = site.command(&format!("serve -p 0 {arguments}")).stderr(Stdio::piped()).spawn().unwrap();
        let (mut messages, mut said) = (BufReader::new(process.stderr.take().unwrap()), String::new());
        while !said.contains("Serving") {
            assert_ne!(messages.read_line(&mut said).unwrap(), 0, "the depot did not start: {said}");
        }
        let url = said.split(' ').find(|word| word.starts_with("http://127.0.0.1:")).unwrap();
        Self { url: url.trim_end_matches('/').into(), process, messages }
    }

    pub(crate) fn connect(&self) -> std::io::Result<TcpStream> {
        let stream = TcpStream::connect(self.url.trim_start_matches("http://"))?;
        stream.set_read_timeout(Some(Duration::from_secs(60))).map(|()| stream)
    }

    /// Sends the head of a request, such as `GET /health`, whose body is to have `length` bytes.
    pub(crate) fn begin(&self, request: &str, headers: &[&str], length: usize) -> TcpStream {
        let mut stream = self.connect().unwrap();
        let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
        let head = format!(
            "{request} HTTP/1.1\r\nHost: depot\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n"
        );
        stream.write_all(head.as_bytes()).unwrap();
        stream
    }

    pub(crate) fn send(&self, request: &str, headers: &[&str], body: &[u8]) -> Reply {
        let mut stream = self.begin(request, headers, body.len());
        let _ = stream.write_all(body);
        Reply::read(stream)
    }

    pub(crate) fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[], b"")
    }

    /// Opens a transaction, and gives its id.
    #[track_caller]
    pub(crate) fn open(&self, fmri: &str) -> String {
        let reply = self.get(&format!("/open/0/{}", escaped(fmri)));
        reply.ok();
        reply.header("transaction-id").into()
    }

    pub(crate) fn upload(&self, id: &str, hash: &str, body: &[u8]) -> Reply {
        self.send(&format!("POST /file/1/{id}"), &[&format!("X-IPkg-SetAttr0: basename={hash}")], body)
    }

    pub(crate) fn terminate(&self) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.process), rustix::process::Signal::TERM)
            .unwrap();
    }

    /// Waits for it to end by itself, and gives its status and what it has said since it started.
    pub(crate) fn finish(mut self) -> (Option<i32>, String) {
        let mut said = String::new();
        self.messages.read_to_string(&mut said).unwrap();
        (self.process.wait().unwrap().code(), said)
    }
}

impl Drop for Depot {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

pub(crate) fn escaped(text: &str) -> String {
    text.bytes()
        .map(|byte| if byte.is_ascii_alphanumeric() { char::from(byte).into() } else { format!("%{byte:02X}") })
        .collect()
}

pub(crate) fn hash(content: impl AsRef<[u8]>) -> String {
    hex::encode(Sha1::digest(content))
}

/// Stored, not deflated, so that it differs from what fatpkg would make.
pub(crate) fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(content.as_ref()).and_then(|()| encoder.finish()).unwrap()
}

#[track_caller]
pub(crate) fn wait_until(is_so: impl Fn() -> bool) {
    let pause = |_| {
        std::thread::sleep(Duration::from_millis(20));
        is_so()
    };
    assert!((0..3000).any(pause), "it never happened");
}

impl Site {
    /// The files below a directory, but for locks.
    pub(crate) fn files_below(&self, directory: &str) -> Vec<String> {
        let entries = walkdir::WalkDir::new(self.path(directory)).sort_by_file_name().into_iter().flatten();
        let names = entries.filter(|it| it.file_type().is_file()).map(|it| it.path().display().to_string());
        names.filter(|name| !name.ends_with("lock")).collect()
    }

    /// The path of the first stored manifest of a package of the publisher `test` in `repo`.
    pub(crate) fn manifest_of(&self, name: &str) -> String {
        self.files_below(&format!("repo/publisher/test/pkg/{name}")).remove(0)
    }
}
