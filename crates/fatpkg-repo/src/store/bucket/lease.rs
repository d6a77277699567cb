//! Locks on object storage, as leases: objects that their holder keeps rewriting, and that another may take once they
//! have stood still for a term. Each side times that on its own clock, so clocks need not agree.
//!
//! A commit is safe by its conditional write alone; its lock only saves writers from undoing each other's work. The
//! store lock keeps a removal from taking payloads that a publisher counts on.

use std::collections::{HashMap, HashSet};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use fatpkg_net::{random, sleep_with_jitter};

use super::Objects;
use crate::error::{RepoError, Result};
use crate::layout::COMMIT_LOCK;
use crate::store::ETag;

/// When each lease that this process holds was last renewed; `None` if it was lost.
type Renewal = Mutex<Option<Instant>>;

#[derive(Debug)]
pub(super) struct Leases {
    objects: Arc<Objects>,
    term: Duration,
    held: Mutex<Vec<(String, Weak<Renewal>)>>,
    local: Arc<LocalLocks>,
}

/// The exclusive locks that a thread of this process holds or is asking for. Its other threads wait here, since writes
/// that compete for one key are slow: SeaweedFS makes each wait for seconds.
#[derive(Debug, Default)]
struct LocalLocks {
    keys: Mutex<HashSet<String>>,
    released: Condvar,
}

struct LocalGuard(Arc<LocalLocks>, String);

impl LocalLocks {
    fn lock(self: &Arc<Self>, key: &str) -> LocalGuard {
        let mut keys = self.keys.lock().unwrap_or_else(PoisonError::into_inner);
        while !keys.insert(key.to_owned()) {
            keys = self.released.wait(keys).unwrap_or_else(PoisonError::into_inner);
        }
        LocalGuard(self.clone(), key.to_owned())
    }
}

impl Drop for LocalGuard {
    fn drop(&mut self) {
        self.0.keys.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.1);
        self.0.released.notify_all();
    }
}

/// Gives the lease up when dropped.
pub(super) struct Lease {
    stop: Option<mpsc::Sender<()>>,
    renewer: Option<JoinHandle<()>>,
    local: Option<LocalGuard>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.stop = None;
        if let Some(renewer) = self.renewer.take() {
            let _ = renewer.join();
        }
    }
}

/// A held lease's content. It differs every time, so that its tag does; a free one is empty.
fn heartbeat() -> Vec<u8> {
    format!("fatpkg-lease 1 {:016x}\n", random()).into_bytes()
}

/// Notes how long other holders' objects have stood still, and paces the looking.
struct Poller {
    term: Duration,
    first_seen: HashMap<String, Instant>,
    polls: u32,
}

impl Poller {
    fn is_stale(&mut self, tag: &ETag) -> bool {
        self.first_seen.entry(tag.0.clone()).or_insert_with(Instant::now).elapsed() > self.term
    }

    fn wait(&mut self) {
        self.polls = (self.polls + 1).min(20);
        sleep_with_jitter(Duration::from_millis(50) * self.polls);
    }
}

impl Leases {
    pub(super) fn new(objects: &Arc<Objects>, term: Duration) -> Self {
        Self { objects: objects.clone(), term, held: Mutex::default(), local: Arc::default() }
    }

    fn poller(&self) -> Poller {
        Poller { term: self.term, first_seen: HashMap::new(), polls: 0 }
    }

    /// Fails if another writer may have taken over a lease that this process believes it holds.
    pub(super) fn check(&self) -> Result<()> {
        self.check_keys(|_| true)
    }

    /// [`check`](Self::check), for a step that is safe without the commit lock. Where many writers compete for that
    /// lock, its renewal can be late although nobody has taken it over.
    pub(super) fn check_store_lock(&self) -> Result<()> {
        self.check_keys(|key| key != COMMIT_LOCK)
    }

    fn check_keys(&self, matters: impl Fn(&str) -> bool) -> Result<()> {
        let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        held.retain(|(_, renewal)| renewal.strong_count() > 0);
        let is_current = |renewal: Arc<Renewal>| {
            renewal.lock().unwrap_or_else(PoisonError::into_inner).is_some_and(|time| time.elapsed() < self.term)
        };
        if held.iter().filter(|(key, _)| matters(key)).filter_map(|(_, renewal)| renewal.upgrade()).all(is_current) {
            return Ok(());
        }
        let place = self.objects.describe("");
        Err(RepoError::Refused(format!(
            "the lock on `{place}` could not be renewed in time; if the change was already committed, the next command \
             will finish it"
        )))
    }

    /// Takes the lock alone. If it can be shared, this also waits for those who share it.
    pub(super) fn exclusive(&self, key: &str, can_be_shared: bool) -> Result<Lease> {
        tracing::debug!(lock = self.objects.describe(key), "locking");
        let local = self.local.lock(key);
        let mut poller = self.poller();
        let mut lease = loop {
            let current = self.objects.read(key)?;
            if current.as_ref().is_none_or(|(bytes, tag)| bytes.is_empty() || poller.is_stale(tag))
                && let Some(lease) = self.take(key, current.map(|(_, tag)| tag), false)?
            {
                break lease;
            }
            poller.wait();
        };
        lease.local = Some(local);
        loop {
            let sharers = if can_be_shared { self.objects.tags_below(&format!("{key}.shared"))? } else { Vec::new() };
            if sharers.is_empty() {
                return Ok(lease);
            }
            for (sharer, tag) in &sharers {
                if poller.is_stale(tag) {
                    tracing::debug!(lock = self.objects.describe(sharer), "removing a lease that has run out");
                    self.objects.delete(sharer)?;
                }
            }
            poller.wait();
        }
    }

    /// Each side writes its own object before it polls for the other's, so at least one of them sees the other.
    pub(super) fn shared(&self, key: &str) -> Result<Lease> {
        tracing::debug!(lock = self.objects.describe(key), "locking");
        let mut poller = self.poller();
        let mut is_free = || match self.objects.read(key)? {
            Some((bytes, tag)) if !bytes.is_empty() => {
                if !poller.is_stale(&tag) {
                    return Ok::<_, RepoError>(false);
                }
                // Its holder has died, so it is freed on its behalf.
                Ok(self.objects.write_if(key, Vec::new(), Some(&tag))?.is_some())
            }
            _ => Ok(true),
        };
        loop {
            if let Some(lease) = self.take(&format!("{key}.shared/{:016x}", random()), None, true)?
                && is_free()?
            {
                return Ok(lease);
            }
            let mut pace = self.poller();
            while !is_free()? {
                pace.wait();
            }
        }
    }

    fn take(&self, key: &str, expected: Option<ETag>, is_private: bool) -> Result<Option<Lease>> {
        let mut start = Instant::now();
        let Some(mut tag) = self.objects.write_if(key, heartbeat(), expected.as_ref())? else { return Ok(None) };
        // The term counts from when the write was sent, so a slow write leaves little of it.
        if start.elapsed() > self.term / 2 {
            start = Instant::now();
            let Some(renewed) = self.objects.write_if(key, heartbeat(), Some(&tag))? else { return Ok(None) };
            tag = renewed;
        }
        tracing::debug!(lock = self.objects.describe(key), "locked");
        let renewal = Arc::new(Mutex::new(Some(start)));
        self.held.lock().unwrap_or_else(PoisonError::into_inner).push((key.to_owned(), Arc::downgrade(&renewal)));
        let (stop, stopped) = mpsc::channel();
        let (objects, key, interval) = (self.objects.clone(), key.to_owned(), self.term / 6);
        let renew = move || {
            let note = |time| *renewal.lock().unwrap_or_else(PoisonError::into_inner) = time;
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                let start = Instant::now();
                match objects.write_if(&key, heartbeat(), Some(&tag)) {
                    Ok(Some(new)) => {
                        tag = new;
                        note(Some(start));
                    }
                    Ok(None) => {
                        tracing::debug!(lock = objects.describe(&key), "lost the lease");
                        note(None);
                    }
                    // There is time for more attempts before the term is up.
                    Err(_) => {}
                }
            }
            drop(renewal);
            // A lease that cannot be given up runs out.
            let _ =
                if is_private { objects.delete(&key) } else { objects.write_if(&key, vec![], Some(&tag)).map(drop) };
        };
        let failed = |source| RepoError::Io { verb: "lock", place: self.objects.describe(""), source };
        let renewer = std::thread::Builder::new().spawn(renew).map_err(failed)?;
        Ok(Some(Lease { stop: Some(stop), renewer: Some(renewer), local: None }))
    }
}
