//! A small S3 in memory, on loopback. Like SeaweedFS, it answers 400 to a copy whose source has gone.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use fatpkg_test::hash;

const DIGESTS: &str = "x-amz-meta-fatpkg-digests-1";

#[derive(Clone, Default)]
pub(crate) struct Object {
    pub(crate) bytes: Vec<u8>,
    digests: Option<String>,
}

impl Object {
    fn tag(&self) -> String {
        format!("\"{}\"", hash(&self.bytes))
    }
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) objects: BTreeMap<String, Object>,
    /// The parts of unfinished uploads. Part 0 has the metadata.
    pub(crate) uploads: BTreeMap<String, BTreeMap<u32, Object>>,
    /// As MinIO does.
    pub(crate) ignores_condition_on_copy: bool,
    /// Bytes that a rival stores as a payload, just before the next request that would store it.
    pub(crate) rival: Option<Vec<u8>>,
}

pub(crate) struct MockS3 {
    pub(crate) url: String,
    state: Arc<Mutex<State>>,
}

impl MockS3 {
    pub(crate) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = mock.state.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let state = state.clone();
                std::thread::spawn(move || serve(&client, &state));
            }
        });
        mock
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

struct Request {
    method: String,
    key: String,
    /// The headers and the query's parameters.
    fields: BTreeMap<String, String>,
    body: Vec<u8>,
}

impl Request {
    fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name).map(String::as_str)
    }
}

fn decode(text: &str) -> String {
    let mut parts = text.split('%');
    let mut decoded = parts.next().unwrap().to_owned();
    for part in parts {
        decoded.push(u8::from_str_radix(&part[..2], 16).unwrap().into());
        decoded += &part[2..];
    }
    decoded
}

fn without_bucket(path: &str) -> String {
    decode(path.trim_start_matches('/').split_once('/').map_or("", |(_, key)| key))
}

/// Answers one request.
fn serve(mut client: &TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let mut reader = BufReader::new(client);
    let head: Vec<String> = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some(line) = head.first() else { return Ok(()) };
    let words: Vec<&str> = line.split(' ').collect();
    let (path, query) = words[1].split_once('?').unwrap_or((words[1], ""));
    let mut fields = BTreeMap::new();
    for (name, value) in head.iter().filter_map(|line| line.split_once(": ")) {
        fields.insert(name.to_lowercase(), value.to_owned());
    }
    for (name, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
        fields.insert(name.to_owned(), decode(value));
    }
    let mut body = vec![0; fields.get("content-length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body)?;
    let request = Request { method: words[0].into(), key: without_bucket(path), fields, body };
    let (status, headers, body) = state.lock().unwrap().answer(&request);
    let head =
        format!("HTTP/1.1 {status} Mock\r\n{headers}Connection: close\r\nContent-Length: {}\r\n\r\n", body.len());
    client.write_all(&[head.as_bytes(), if request.method == "HEAD" { &[] } else { &body }].concat())
}

/// A status, header lines and a body.
type Answer = (u16, String, Vec<u8>);

fn page(status: u16, text: impl Into<String>) -> Answer {
    (status, String::new(), text.into().into_bytes())
}

impl State {
    fn answer(&mut self, request: &Request) -> Answer {
        match (request.method.as_str(), request.field("uploadId")) {
            ("GET", _) if request.key.is_empty() => self.list(request),
            ("GET" | "HEAD", _) => match self.objects.get(&request.key) {
                Some(object) => {
                    let digests: String = object.digests.iter().map(|it| format!("{DIGESTS}: {it}\r\n")).collect();
                    (200, format!("ETag: {}\r\n{digests}", object.tag()), object.bytes.clone())
                }
                None => page(404, "NoSuchKey"),
            },
            ("PUT", _) => self.put(request),
            ("POST", None) if request.key.is_empty() => {
                for element in String::from_utf8_lossy(&request.body).split("<Key>").skip(1) {
                    self.objects.remove(element.split('<').next().unwrap());
                }
                page(200, "<DeleteResult><Deleted><Key>any</Key></Deleted></DeleteResult>")
            }
            ("POST", None) => {
                let id = (0..).map(|number: u32| number.to_string()).find(|id| !self.uploads.contains_key(id)).unwrap();
                let metadata = Object { bytes: Vec::new(), digests: request.field(DIGESTS).map(str::to_owned) };
                self.uploads.insert(id.clone(), [(0, metadata)].into());
                page(200, format!("<Result><UploadId>{id}</UploadId></Result>"))
            }
            ("POST", Some(id)) => {
                let Some(parts) = self.uploads.get(id) else { return page(404, "NoSuchUpload") };
                let bytes = parts.values().map(|part| &part.bytes[..]).collect::<Vec<_>>().concat();
                let answer = self.store(request, Object { bytes, digests: parts[&0].digests.clone() }, true);
                if answer.0 == 200 {
                    self.uploads.remove(id);
                }
                answer
            }
            (_, id) => {
                self.uploads.remove(id.unwrap());
                page(200, "")
            }
        }
    }

    fn put(&mut self, request: &Request) -> Answer {
        let source = request.field("x-amz-copy-source").map(without_bucket);
        let mut object = match &source {
            Some(source) if !self.objects.contains_key(source) => return page(400, "InvalidArgument"),
            Some(source) => self.objects[source].clone(),
            None => Object { bytes: request.body.clone(), digests: request.field(DIGESTS).map(str::to_owned) },
        };
        let Some(id) = request.field("uploadId") else {
            return self.store(request, object, source.is_none() || !self.ignores_condition_on_copy);
        };
        if let Some(range) = request.field("x-amz-copy-source-range") {
            let (first, last) = range.trim_start_matches("bytes=").split_once('-').unwrap();
            object.bytes = object.bytes[first.parse::<usize>().unwrap()..=last.parse::<usize>().unwrap()].to_vec();
        }
        self.uploads.get_mut(id).unwrap().insert(request.field("partNumber").unwrap().parse().unwrap(), object);
        match source {
            Some(_) => page(200, "<CopyPartResult><ETag>&quot;part&quot;</ETag></CopyPartResult>"),
            None => (200, "ETag: \"part\"\r\n".into(), Vec::new()),
        }
    }

    fn store(&mut self, request: &Request, object: Object, is_conditional: bool) -> Answer {
        if request.key.contains("/test/file/")
            && let Some(bytes) = self.rival.take()
        {
            self.objects.insert(request.key.clone(), Object { bytes, digests: None });
        }
        let current = self.objects.get(&request.key).map(Object::tag);
        let is_taken = request.field("if-none-match").is_some() && current.is_some();
        let has_changed = request.field("if-match").is_some_and(|tag| Some(tag) != current.as_deref());
        if is_conditional && (is_taken || has_changed) {
            return page(412, "PreconditionFailed");
        }
        let tag = object.tag();
        self.objects.insert(request.key.clone(), object);
        (200, format!("ETag: {tag}\r\n"), format!("<Result><ETag>{tag}</ETag></Result>").into_bytes())
    }

    fn list(&self, request: &Request) -> Answer {
        let (prefix, mut entries) = (request.field("prefix").unwrap_or_default(), BTreeSet::new());
        for (key, object) in &self.objects {
            let Some(rest) = key.strip_prefix(prefix) else { continue };
            entries.insert(match rest.split_once('/') {
                Some((folder, _)) if request.field("delimiter").is_some() => {
                    format!("<CommonPrefixes><Prefix>{prefix}{folder}/</Prefix></CommonPrefixes>")
                }
                _ => format!(
                    "<Contents><Key>{key}</Key><Size>{}</Size><ETag>{}</ETag>\
                     <LastModified>2024-01-01T00:00:00Z</LastModified></Contents>",
                    object.bytes.len(),
                    object.tag()
                ),
            });
        }
        page(200, format!("<ListBucketResult>{}</ListBucketResult>", entries.into_iter().collect::<String>()))
    }
}
