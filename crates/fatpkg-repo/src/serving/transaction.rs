//! A package that is published in several requests.
//!
//! All of a transaction is in the repository, under `fatpkg/trans/TOKEN`, so any depot can take its next step:
//! `open` says what it is for, `actions/` and `file/` hold what was sent, and the names in `alive/` are the times
//! until which it may stay.

use std::time::Duration;

use fatpkg_manifest::{BadValue, Fmri, Problem, Problems};
use serde::{Deserialize, Serialize};

use crate::backend::Session;
use crate::error::At;
use crate::layout::{TRANSACTIONS, check_fits, escape};
use crate::store::WriteStore;
use crate::{RepoError, Repository};

const FORMAT: u32 = 1;
const TOKEN_BYTES: usize = 16;

/// What publishers may ask of a depot.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// How many transactions may be open in the repository.
    pub transactions: usize,
    /// How long one may go without a request before it is abandoned.
    pub idle: Duration,
    /// The largest payload, both compressed and not.
    pub payload_bytes: u64,
    /// The largest manifest, uncompressed.
    pub manifest_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { transactions: 256, idle: Duration::from_secs(3600), payload_bytes: 16 << 30, manifest_bytes: 128 << 20 }
    }
}

/// Why a step of a transaction failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum TransactionError {
    #[error("there is no such transaction: it was closed or abandoned, or was idle for too long")]
    Unknown,

    #[error("{0} transactions are open, which is as many as this depot allows")]
    TooMany(usize),

    #[error("the {what} is larger than this depot's limit of {limit} bytes")]
    TooLarge { what: &'static str, limit: u64 },

    #[error("{0}")]
    Refused(String),

    #[error(transparent)]
    Repository(#[from] RepoError),
}

impl From<Problems> for TransactionError {
    fn from(problems: Problems) -> Self {
        Self::Refused(problems.to_string())
    }
}

impl From<Problem> for TransactionError {
    fn from(problem: Problem) -> Self {
        Self::Refused(problem.to_string())
    }
}

impl From<BadValue> for TransactionError {
    fn from(error: BadValue) -> Self {
        Self::Refused(error.to_string())
    }
}

impl From<TransactionError> for RepoError {
    fn from(error: TransactionError) -> Self {
        match error {
            TransactionError::Repository(error) => error,
            other => Self::Refused(other.to_string()),
        }
    }
}

pub(super) type Result<T, E = TransactionError> = std::result::Result<T, E>;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct TransactionRecord {
    format: u32,
    pub(super) fmri: Fmri,
    /// Whether it adds signatures to a package that is already published.
    pub(super) append: bool,
}

/// An open transaction.
#[derive(Debug)]
pub struct Transaction<'r> {
    pub(super) repository: &'r Repository,
    pub(super) store: &'r dyn WriteStore,
    pub(super) limits: Limits,
    pub(super) purpose: TransactionRecord,
    token: String,
}

pub(super) fn random_token() -> Result<String> {
    let mut bytes = [0; TOKEN_BYTES];
    crate::crypto::rand::fill(&mut bytes).map_err(|_| RepoError::Refused("the system has no random numbers".into()))?;
    Ok(hex::encode(bytes))
}

impl<'r> Transaction<'r> {
    /// Starts a new package. If the FMRI has a timestamp, the package keeps it.
    pub fn open(repository: &'r Repository, fmri: &Fmri, limits: Limits) -> Result<Self> {
        Self::start(repository, fmri, false, limits)
    }

    /// Starts adding signatures to a published package.
    pub fn append(repository: &'r Repository, fmri: &Fmri, limits: Limits) -> Result<Self> {
        Self::start(repository, fmri, true, limits)
    }

    fn start(repository: &'r Repository, fmri: &Fmri, append: bool, limits: Limits) -> Result<Self> {
        let refused = |reason: &str| Err(TransactionError::Refused(format!("{fmri} {reason}")));
        let Some(version) = fmri.version() else { return refused("has no version") };
        let publisher = match fmri.publisher() {
            Some(named) => Some(named.clone()),
            None => repository.default_publisher()?,
        };
        let Some(publisher) = publisher else {
            return refused("names no publisher, and this repository has no default");
        };
        let fmri = fmri.with_publisher(publisher);
        check_fits(&fmri)?;
        repository.check_can_hold([&fmri])?;
        match (
            append,
            version.timestamp().is_some() && repository.backend.size(repository.manifest_object(&fmri)?)?.is_some(),
        ) {
            (true, false) => return refused("is not published here; give its full version, with the timestamp"),
            (false, true) => return Err(RepoError::AlreadyPublished(fmri.into()).into()),
            _ => {}
        }
        let store = repository.backend.write_access()?;
        let is_full = |count| count >= limits.transactions;
        if is_full(store.list(TRANSACTIONS)?.len()) && is_full(Self::sweep(repository)?) {
            return Err(TransactionError::TooMany(limits.transactions));
        }
        let purpose = TransactionRecord { format: FORMAT, fmri, append };
        let transaction = Self { repository, store, limits, purpose, token: random_token()? };
        transaction.keep_alive();
        let record = serde_json::to_vec(&transaction.purpose)
            .map_err(|error| store.damaged(&transaction.key("open"), &error))?;
        store.put(&transaction.key("open"), &record)?;
        Ok(transaction)
    }

    /// Finds an open transaction by its [`id`](Self::id), and gives it more time.
    pub fn resume(repository: &'r Repository, id: &str, limits: Limits) -> Result<Self> {
        let token = id.split('_').next().unwrap_or_default();
        if token.len() != 2 * TOKEN_BYTES || !token.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(TransactionError::Unknown);
        }
        let store = repository.backend.write_access().map_err(|_| TransactionError::Unknown)?;
        let record = store.read(&format!("{TRANSACTIONS}/{token}/open"))?;
        let purpose = record.and_then(|(bytes, _)| serde_json::from_slice::<TransactionRecord>(&bytes).ok());
        let purpose = purpose.filter(|it| it.format == FORMAT).ok_or(TransactionError::Unknown)?;
        let transaction = Self { repository, store, limits, purpose, token: token.to_owned() };
        transaction.keep_alive();
        Ok(transaction)
    }

    /// Abandons the transactions whose time is up, and returns how many are left.
    pub fn sweep(repository: &Repository) -> Result<usize, RepoError> {
        let Ok(store) = repository.backend.write_access() else { return Ok(0) };
        let (now, mut left) = (jiff::Timestamp::now().as_second(), 0);
        for token in store.list(TRANSACTIONS)? {
            let has_time = || {
                let deadlines = store.list(&format!("{TRANSACTIONS}/{token}/alive"))?;
                Ok::<_, RepoError>(deadlines.iter().filter_map(|it| it.parse().ok()).max().map(|it: i64| it >= now))
            };
            let mut is_alive = has_time()?;
            if is_alive.is_none() {
                // One that is just being opened has its directory a moment before its deadline.
                std::thread::sleep(Duration::from_millis(200));
                is_alive = has_time()?;
            }
            if is_alive == Some(true) {
                left += 1;
            } else {
                let _session = scratch_guard(repository)?;
                store.remove_tree(&format!("{TRANSACTIONS}/{token}"))?;
            }
        }
        Ok(left)
    }

    /// What names it in later requests. pkg5's client looks for the publisher in it.
    pub fn id(&self) -> String {
        format!("{}_{}", self.token, escape(&self.purpose.fmri.to_string()))
    }

    /// Ends it, and removes all that was sent. It is refused while it is being closed, so success means that nothing
    /// was published.
    pub fn abandon(self) -> Result<()> {
        let _session = scratch_guard(self.repository)?;
        // A full disk has no room for a claim, and abandoning is what makes room.
        if let Err(error @ (TransactionError::Refused(_) | TransactionError::Unknown)) = self.claim() {
            return Err(error);
        }
        self.discard()
    }

    pub(super) fn discard(&self) -> Result<()> {
        Ok(self.store.remove_tree(&format!("{TRANSACTIONS}/{}", self.token))?)
    }

    pub(super) fn key(&self, within: &str) -> String {
        format!("{TRANSACTIONS}/{}/{within}", self.token)
    }

    pub(super) fn keep_alive(&self) {
        // Rounded up, so that a busy transaction has few of these.
        let idle = self.limits.idle.as_secs().min(u32::MAX.into()) as i64;
        let step = (idle / 16).max(1);
        let key = self.key(&format!("alive/{}", ((jiff::Timestamp::now().as_second() + idle) / step + 1) * step));
        if !matches!(self.store.size(&key), Ok(Some(_))) {
            // A parallel request may be writing the same name. If the storage is at fault, the next write says so.
            let _ = self.store.put(&key, b"");
        }
    }

    /// Fails, and removes what a late request has just written, if the transaction ended meanwhile.
    pub(super) fn check_still_open(&self) -> Result<()> {
        if self.store.size(&self.key("open"))?.is_some() {
            return Ok(());
        }
        self.discard()?;
        Err(TransactionError::Unknown)
    }

    /// Makes sure that just one request closes it.
    pub(super) fn claim(&self) -> Result<()> {
        let scratch = self.store.scratch()?;
        let file = scratch.path().join("closing");
        // Object storage takes a second write of the same bytes for a repeat of the first.
        std::fs::write(&file, random_token()?).at("write", &file)?;
        if self.store.add_files(&[(file, self.key("closing"))])? != [true] {
            return Err(TransactionError::Refused(crate::error::BEING_CLOSED.into()));
        }
        self.check_still_open()
    }
}

/// Keeps other writers from clearing away scratch files, where those are inside the repository.
pub(super) fn scratch_guard(repository: &Repository) -> Result<Option<Box<dyn Session + '_>>, RepoError> {
    if repository.has_local_files() { repository.begin().map(Some) } else { Ok(None) }
}
