//! A repository behind pkg5's HTTP protocol. Keys of the version 4 layout are mapped to its operations.
//!
//! A depot takes whole packages only. So payloads wait in a local spool, where they look stored, until
//! [`Depot::send`] puts them in a transaction with their manifest.

mod catalog;
mod publish;
mod search;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use fatpkg_manifest::Publisher;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::http::{Client, Download, Request, Response, drain, header};
use super::{Guard, Hold, Sharing, Storage, Swap, Tag};
use crate::config::Config;
use crate::error::{At, RepoError, Result};
use crate::payload::Digests;
use crate::{Access, Property, PropertyValue, RepositoryVersion};

/// The most that a manifest or a catalog file may have.
const DOCUMENT_LIMIT: u64 = 1 << 30;
/// The most that a description of the depot may have.
const DESCRIPTION_LIMIT: u64 = 16 << 20;
/// The most that a payload may have if the server does not say its length beforehand.
const UNANNOUNCED_LIMIT: u64 = 4 << 30;

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `OnceLock::get_or_init`, for work that can fail. Threads that race may each do it.
fn once<T>(cell: &OnceLock<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}

/// What a key stands for. Each but the first has its publisher first.
enum Item<'k> {
    Config,
    Description(&'k str),
    Catalog(&'k str, &'k str),
    Manifest(&'k str, &'k str, &'k str),
    Payload(&'k str, &'k str),
}

impl<'k> Item<'k> {
    fn of(key: &'k str) -> Option<Self> {
        Some(match key.split('/').collect::<Vec<_>>()[..] {
            ["pkg5.repository"] => Self::Config,
            ["publisher", publisher, "pub.p5i"] => Self::Description(publisher),
            ["publisher", publisher, "catalog", file] => Self::Catalog(publisher, file),
            ["publisher", publisher, "pkg", name, version] => Self::Manifest(publisher, name, version),
            ["publisher", publisher, "file", _, hash] => Self::Payload(publisher, hash),
            _ => return None,
        })
    }
}

#[derive(Debug)]
pub(crate) struct Depot {
    /// With a final slash.
    base: String,
    client: Arc<Client>,
    /// The versions of each operation.
    operations: OnceLock<BTreeMap<String, Vec<u32>>>,
    /// The entries of its p5i file, by name.
    publishers: Mutex<Option<Arc<BTreeMap<String, Value>>>>,
    status: OnceLock<Value>,
    catalogs: catalog::Catalogs,
    /// Keys whose content was wrong once, and is not to come from a proxy's cache again.
    distrusted: Mutex<HashSet<String>>,
    spool: OnceLock<TempDir>,
    spooled: Mutex<HashMap<String, PathBuf>>,
}

impl Depot {
    /// Makes no request yet.
    pub(crate) fn new(base: &str, access: &Access) -> Result<Self> {
        Ok(Self {
            base: base.into(),
            client: Arc::new(Client::new(access)?),
            operations: OnceLock::new(),
            publishers: Mutex::default(),
            status: OnceLock::new(),
            catalogs: catalog::Catalogs::default(),
            distrusted: Mutex::default(),
            spool: OnceLock::new(),
            spooled: Mutex::default(),
        })
    }

    /// Fails unless a depot answers.
    pub(crate) fn greet(&self) -> Result<()> {
        self.supports("versions", 0).map(drop)
    }

    fn supports(&self, operation: &str, version: u32) -> Result<bool> {
        let operations = once(&self.operations, || {
            let request = Request::get(format!("{}versions/0/", self.base));
            let not_a_depot = |why| RepoError::NotADepot { url: self.base.clone(), why };
            let response = self.client.send(&request)?;
            match response.status().as_u16() {
                200 => {}
                400 | 404 => return Err(not_a_depot("it has no `versions/0/`")),
                _ => return Err(request.refused(response)),
            }
            let text = String::from_utf8_lossy(&self.body(request, response, DESCRIPTION_LIMIT)?).into_owned();
            if !text.starts_with("pkg-server") {
                return Err(not_a_depot("its `versions/0/` is not a list of operations"));
            }
            let operation = |line: &str| {
                let mut words = line.split_whitespace();
                Some((words.next()?.to_owned(), words.filter_map(|word| word.parse().ok()).collect()))
            };
            Ok(text.lines().filter_map(operation).collect())
        })?;
        Ok(operations.get(operation).is_some_and(|versions| versions.contains(&version)))
    }

    /// The URL of an operation for a publisher. Like pkg5, it does not repeat a publisher that the base ends with.
    fn url(&self, publisher: &str, operation: &str) -> String {
        let takes_prefix = |all: &BTreeMap<String, Vec<u32>>| all.get("publisher").is_none_or(|it| it.contains(&1));
        let path = self.base.splitn(4, '/').last().unwrap_or_default();
        if path.rsplit('/').nth(1) == Some(publisher) || !self.operations.get().is_none_or(takes_prefix) {
            format!("{}{operation}", self.base)
        } else {
            format!("{}{publisher}/{operation}", self.base)
        }
    }

    fn url_of(&self, item: &Item<'_>) -> String {
        match *item {
            Item::Config => format!("{}status/0/", self.base),
            Item::Description(_) => format!("{}publisher/0/", self.base),
            Item::Catalog(publisher, file) => {
                self.url(publisher, &format!("catalog/1/{}", crate::layout::escape(file)))
            }
            Item::Manifest(publisher, name, version) => self.url(publisher, &format!("manifest/0/{name}@{version}")),
            Item::Payload(publisher, hash) => {
                let is_old = self.operations.get().and_then(|all| all.get("file")).is_some_and(|it| !it.contains(&1));
                self.url(publisher, &format!("file/{}/{hash}", u8::from(!is_old)))
            }
        }
    }

    /// A successful answer, or `None` if the depot has no such thing.
    fn ask(&self, request: &Request<'_>, publisher: Option<&str>) -> Result<Option<Response>> {
        let response = self.client.send(request)?;
        let is_absent = match (response.status().as_u16(), publisher) {
            (200, _) => return Ok(Some(response)),
            (404 | 410, _) => true,
            // This is how pkg5 answers for a publisher that it does not have.
            (400, Some(publisher)) => self.publishers().is_ok_and(|all| !all.contains_key(publisher)),
            _ => false,
        };
        if !is_absent {
            return Err(request.refused(response));
        }
        drain(response);
        Ok(None)
    }

    fn body(&self, request: Request<'static>, response: Response, limit: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        Download::new(&self.client, request, response).save(&mut bytes, limit).map(|_| bytes)
    }

    /// Something that changes, so that a cache on the way must ask the depot.
    fn fetch_current(&self, item: &Item<'_>, publisher: Option<&str>, limit: u64) -> Result<Option<Vec<u8>>> {
        let request = Request::get(self.url_of(item)).with("Cache-Control", "no-cache");
        self.ask(&request, publisher)?.map(|response| self.body(request, response, limit)).transpose()
    }

    fn fetch_json(&self, item: &Item<'_>) -> Result<Value> {
        let parse = || {
            let bytes = self.fetch_current(item, None, DESCRIPTION_LIMIT)?;
            Ok::<_, RepoError>(bytes.map_or(Ok(Value::Null), |bytes| serde_json::from_slice(&bytes)))
        };
        let damaged =
            |error: serde_json::Error| RepoError::Damaged { place: self.url_of(item), reason: error.to_string() };
        parse()?.or_else(|_| parse()?.map_err(damaged))
    }

    fn publishers(&self) -> Result<Arc<BTreeMap<String, Value>>> {
        if let Some(known) = &*locked(&self.publishers) {
            return Ok(known.clone());
        }
        let p5i = self.fetch_json(&Item::Description(""))?;
        let Some(entries) = p5i["publishers"].as_array() else {
            return Err(RepoError::NotADepot { url: self.base.clone(), why: "its `publisher/0/` lists no publishers" });
        };
        let named = entries.iter().filter_map(|entry| Some((entry["name"].as_str()?.to_owned(), entry.clone())));
        Ok(locked(&self.publishers).insert(Arc::new(named.collect())).clone())
    }

    fn status(&self) -> Result<&Value> {
        once(
            &self.status,
            || if self.supports("status", 0)? { self.fetch_json(&Item::Config) } else { Ok(Value::Null) },
        )
    }

    /// The configuration file that the depot's status implies.
    fn config(&self) -> Result<Vec<u8>> {
        let mut config = Config::initial(RepositoryVersion::V4);
        let reported = &self.status()?["repository"]["configuration"];
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let mut set = |section: &str, name: &str, value| {
            // What cannot be set, such as another repository version, does not matter through a depot.
            let _ = config.set(&Property { section: section.into(), name: name.into(), value });
        };
        for (section, properties) in reported.as_object().into_iter().flatten() {
            for (name, value) in properties.as_object().into_iter().flatten() {
                match value {
                    Value::Null => {}
                    Value::Array(values) => set(section, name, PropertyValue::List(values.iter().map(text).collect())),
                    other => set(section, name, PropertyValue::Text(text(other))),
                }
            }
        }
        if reported.is_null()
            && let [only] = self.publishers()?.keys().collect::<Vec<_>>()[..]
        {
            set("publisher", "prefix", PropertyValue::Text(only.clone()));
        }
        Ok(config.to_string().into_bytes())
    }

    /// Starts to fetch a manifest or a payload, which caches may keep.
    fn download(&self, key: &str, item: &Item<'_>, publisher: &str) -> Result<Option<Download>> {
        self.greet()?;
        let mut request = Request::get(self.url_of(item));
        if locked(&self.distrusted).contains(key) {
            request = request.with("Cache-Control", "no-cache").with("Pragma", "no-cache");
        }
        Ok(self.ask(&request, Some(publisher))?.map(|response| Download::new(&self.client, request, response)))
    }

    fn spooled(&self, key: &str) -> Option<PathBuf> {
        locked(&self.spooled).get(key).cloned()
    }

    fn spool(&self) -> Result<&Path> {
        once(&self.spool, super::local_scratch).map(TempDir::path)
    }

    fn unsupported<T>(&self) -> Result<T> {
        Err(RepoError::NotThroughDepot(self.base.clone()))
    }
}

impl Storage for Depot {
    fn describe(&self, key: &str) -> String {
        Item::of(key).map_or_else(|| self.base.clone(), |item| self.url_of(&item))
    }

    fn local_path(&self, _: &str) -> Option<PathBuf> {
        None
    }

    fn read(&self, key: &str) -> Result<Option<(Vec<u8>, Tag)>> {
        let Some(item) = Item::of(key) else { return Ok(None) };
        let bytes = match item {
            Item::Config => Some(self.config()?),
            Item::Description(publisher) => self
                .publishers()?
                .get(publisher)
                .map(|entry| json!({"packages": [], "publishers": [entry], "version": 1}).to_string().into_bytes()),
            Item::Catalog(publisher, file) => self.catalog_file(&publisher.parse()?, file)?,
            Item::Manifest(publisher, ..) | Item::Payload(publisher, _) => {
                let (mut bytes, download) = (Vec::new(), self.download(key, &item, publisher)?);
                download.map(|download| download.save(&mut bytes, DOCUMENT_LIMIT)).transpose()?.map(|_| bytes)
            }
        };
        Ok(bytes.map(|bytes| (bytes, Tag(String::new()))))
    }

    fn open(&self, key: &str) -> Result<Option<(Box<dyn Read + Send>, u64)>> {
        let Some(item @ Item::Payload(publisher, _)) = Item::of(key) else {
            return Ok(self.read(key)?.map(|(bytes, _)| super::in_memory(bytes)));
        };
        if let Some(path) = self.spooled(key) {
            let file = File::open(&path).at("read", &path)?;
            let size = file.metadata().at("read", &path)?.len();
            return Ok(Some((Box::new(file), size)));
        }
        let Some(download) = self.download(key, &item, publisher)? else { return Ok(None) };
        if let Some(length) = download.length() {
            return Ok(Some((Box::new(download), length)));
        }
        let directory = std::env::temp_dir();
        let mut file = tempfile::tempfile().at("write in", &directory)?;
        let size = download.save(&mut file, UNANNOUNCED_LIMIT)?;
        file.rewind().at("read in", &directory)?;
        Ok(Some((Box::new(file), size)))
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        if let Some(item @ (Item::Payload(publisher, _) | Item::Manifest(publisher, ..))) = Item::of(key)
            && self.spooled(key).is_none()
        {
            self.greet()?;
            // pkg5 takes HEAD for version 0 of these operations only.
            let request = Request::head(self.url_of(&item).replace("/file/1/", "/file/0/"));
            let Some(response) = self.ask(&request.with("Cache-Control", "no-cache"), Some(publisher))? else {
                return Ok(None);
            };
            if let Some(length) = header(&response, "Content-Length").and_then(|length| length.parse().ok()) {
                return Ok(Some(length));
            }
        }
        Ok(self.open(key)?.map(|(_, size)| size))
    }

    fn digests(&self, key: &str) -> Result<Option<Option<Digests>>> {
        let Some(Item::Payload(publisher, hash)) = Item::of(key) else { return Ok(None) };
        if self.spooled(key).is_some() || !self.supports("file", 2)? {
            return Ok(None);
        }
        let request = Request::head(self.url(publisher, &format!("file/2/{hash}"))).with("Cache-Control", "no-cache");
        let Some(response) = self.ask(&request, Some(publisher))? else { return Ok(Some(None)) };
        let attribute = |prefix: &str| {
            let mut all = response.headers().iter().filter(|(name, _)| name.as_str().starts_with("x-ipkg-attr"));
            let hash = all.find_map(|(_, value)| value.to_str().ok()?.strip_prefix(prefix))?;
            hash.bytes().all(|byte| byte.is_ascii_hexdigit()).then(|| hash.to_owned())
        };
        let told = || {
            let size = header(&response, "Content-Length")?.parse().ok()?;
            Some(Digests { size, sha1: attribute("chash=")?, sha512: attribute("pkg.content-hash=gzip:sha512t_256:")? })
        };
        Ok(told().map(Some))
    }

    fn list(&self, key: &str) -> Result<Vec<String>> {
        match key.split('/').collect::<Vec<_>>()[..] {
            ["publisher"] => Ok(self.publishers()?.keys().cloned().collect()),
            ["publisher", publisher, "pkg"] => {
                Ok(self.listing(&publisher.parse::<Publisher>()?)?.keys().cloned().collect())
            }
            ["publisher", publisher, "pkg", name] => {
                Ok(self.listing(&publisher.parse::<Publisher>()?)?.get(name).cloned().unwrap_or_default())
            }
            _ => Ok(Vec::new()),
        }
    }

    fn scratch(&self) -> Result<TempDir> {
        let spool = self.spool()?;
        TempDir::with_prefix_in("", spool).at("write in", spool)
    }

    fn adopt(&self, files: &[(PathBuf, String)]) -> Result<Vec<bool>> {
        let mut spooled = locked(&self.spooled);
        let adopt = |(file, key): &(PathBuf, String)| {
            let Some(Item::Payload(publisher, hash)) = Item::of(key) else { return self.unsupported() };
            if spooled.contains_key(key) {
                return Ok(false);
            }
            let path = self.spool()?.join(format!("{publisher}-{hash}"));
            std::fs::hard_link(file, &path).or_else(|_| std::fs::copy(file, &path).map(drop)).at("write", &path)?;
            Ok(spooled.insert(key.clone(), path).is_none())
        };
        files.iter().map(adopt).collect()
    }

    fn share(&self, _: &Path, _: &str) -> Result<Sharing> {
        Ok(Sharing::Impossible)
    }

    fn put(&self, _: &str, _: &[u8]) -> Result<()> {
        self.unsupported()
    }

    fn rename(&self, _: &str, _: &str) -> Result<()> {
        self.unsupported()
    }

    fn swap(&self, _: &[Swap]) -> Result<bool> {
        self.unsupported()
    }

    fn remove(&self, _: &str) -> Result<()> {
        self.unsupported()
    }

    fn remove_tree(&self, _: &str) -> Result<()> {
        self.unsupported()
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// The depot does its own locking. A shared hold is where publishing starts, so that is refused early here.
    fn lock(&self, _: &str, hold: Hold) -> Result<Option<Guard>> {
        match hold {
            Hold::IfIdle => Ok(None),
            Hold::Shared => self.check_writable().map(|()| Some(Box::new(()) as Guard)),
            Hold::Exclusive | Hold::Pkg5 => self.unsupported(),
        }
    }

    fn connections(&self) -> Option<usize> {
        Some(self.client.limits.connections)
    }

    fn distrust(&self, key: &str) -> bool {
        locked(&self.distrusted).insert(key.to_owned())
    }

    fn depot(&self) -> Option<&Depot> {
        Some(self)
    }
}
