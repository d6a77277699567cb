//! What all requests share.

use std::sync::Arc;

use fatpkg_repo::Repository;
use tokio::sync::Semaphore;

use crate::cache::Caches;
use crate::http_error::{HttpError, HttpResult};
use crate::{Log, Mode, Settings};

/// Searches and pages beyond this many wait their turn, which bounds the memory and cores that visitors can take.
const HEAVY_REQUESTS: usize = 4;

pub(crate) struct Depot {
    pub(crate) repository: Repository,
    pub(crate) settings: Settings,
    pub(crate) caches: Caches,
    /// Whether the repository's objects are files on this machine.
    pub(crate) is_local: bool,
    heavy: Arc<Semaphore>,
}

impl Depot {
    pub(crate) fn new(repository: Repository, mut settings: Settings) -> Self {
        let most = if repository.can_hold_transactions() { Mode::Publishing } else { Mode::ReadOnly };
        settings.mode = settings.effective_mode().min(most);
        let log = settings.error_log.clone();
        let repository = repository.on_warning(move |text| log_line(log.as_ref(), &format!("warning: {text}")));
        let (is_local, heavy) = (repository.has_local_files(), Semaphore::new(HEAVY_REQUESTS).into());
        Self { repository, settings, caches: Caches::default(), is_local, heavy }
    }

    /// Does work that may wait for the repository, away from the threads that answer requests.
    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> HttpResult<T> + Send + 'static,
    ) -> HttpResult<T> {
        let depot = Arc::clone(self);
        tokio::task::spawn_blocking(move || work(&depot)).await.map_err(|error| HttpError::internal(&error))?
    }

    /// [`blocking`](Self::blocking), for work that reads whole catalogs or many manifests.
    pub(crate) async fn heavy<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> HttpResult<T> + Send + 'static,
    ) -> HttpResult<T> {
        let permit = Arc::clone(&self.heavy).acquire_owned().await;
        // The work goes on if the client leaves, so it is the work that holds the permit.
        self.blocking(move |depot| {
            let result = work(depot);
            drop(permit);
            result
        })
        .await
    }

    pub(crate) fn log_error(&self, text: &str) {
        log_line(self.settings.error_log.as_ref(), text);
    }
}

fn log_line(log: Option<&Log>, text: &str) {
    if let Some(log) = log {
        log(&format!("{:.0} {}", jiff::Timestamp::now(), text.replace(char::is_control, " ")));
    }
}
