//! Listening, and stopping cleanly.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fatpkg_repo::Repository;
use fatpkg_repo::serving::Transaction;
use hyper_util::server::graceful::GracefulShutdown;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use crate::connection::Connection;
use crate::depot::Depot;
use crate::{Mode, ServeError, Settings, routes};

/// How long requests under way have to finish once the depot is told to stop.
const GRACE: Duration = Duration::from_secs(30);

/// A depot that is listening. Clients wait until it [runs](Self::run).
pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    signals: [Signal; 2],
    depot: Arc<Depot>,
    runtime: Runtime,
}

fn listen(address: SocketAddr) -> io::Result<(SocketAddr, TcpListener)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok((socket.local_addr()?, socket.listen(4096)?))
}

async fn told_to_stop([terminate, interrupt]: &mut [Signal; 2]) {
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
}

async fn sweep_transactions(depot: Arc<Depot>) {
    let pause = (depot.settings.limits.idle / 4).clamp(Duration::from_millis(250), Duration::from_secs(60));
    loop {
        if let Err(failure) = depot.blocking(|depot| Ok(Transaction::sweep(&depot.repository)?)).await {
            depot.log_error(&format!("cannot clear away idle transactions: {}", failure.cause.unwrap_or_default()));
        }
        tokio::time::sleep(pause).await;
    }
}

impl Server {
    /// Starts listening. From here on, SIGTERM and SIGINT stop the depot instead of ending the process, and
    /// SIGUSR1 does nothing.
    pub fn bind(repository: Repository, settings: Settings) -> Result<Self, ServeError> {
        let tls = settings.tls.as_ref().map(crate::Tls::acceptor).transpose()?;
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        if let Some(threads) = settings.threads {
            builder.worker_threads(threads.max(1));
        }
        let runtime = builder.enable_all().build().map_err(ServeError::Start)?;
        let inside = runtime.enter();
        let (address, listener) =
            listen(settings.address).map_err(|source| ServeError::Listen { address: settings.address, source })?;
        let catch = |kind| signal(kind).map_err(ServeError::Start);
        let signals = [catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?];
        // It asks pkg5's depot to read its repository again, which this one does by itself. The handler stays.
        drop(catch(SignalKind::user_defined1())?);
        drop(inside);
        Ok(Self { listener, address, tls, signals, depot: Depot::new(repository, settings).into(), runtime })
    }

    /// Where clients find it.
    pub fn url(&self) -> String {
        format!("{}://{}/", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// What it offers, which is less than its settings ask if the address or the repository rules publishing out.
    pub fn mode(&self) -> Mode {
        self.depot.settings.mode
    }

    /// Serves until SIGTERM or SIGINT, then lets the requests under way finish. A second signal ends the wait.
    pub fn run(self) {
        let Self { listener, tls, mut signals, depot, runtime, .. } = self;
        if depot.settings.mode == Mode::Publishing {
            runtime.spawn(sweep_transactions(Arc::clone(&depot)));
        }
        let (router, shutdown) = (routes::router(&depot), GracefulShutdown::new());
        let permits = Arc::new(Semaphore::new(depot.settings.connections.clamp(1, Semaphore::MAX_PERMITS)));
        runtime.block_on(async {
            loop {
                let accept = async { (Arc::clone(&permits).acquire_owned().await, listener.accept().await) };
                let (permit, accepted) = tokio::select! {
                    next = accept => next,
                    () = told_to_stop(&mut signals) => break,
                };
                match accepted {
                    Ok((stream, peer)) => {
                        let (address, timeout) = (peer.ip().to_canonical(), depot.settings.timeout);
                        let connection =
                            Connection { router: router.clone(), address, timeout, shutdown: shutdown.watcher() };
                        let served = connection.serve(stream, tls.clone());
                        tokio::spawn(async move {
                            served.await;
                            drop(permit);
                        });
                    }
                    Err(error) => {
                        // Most likely it is out of descriptors, which only time fixes.
                        depot.log_error(&format!("cannot accept a connection: {error}"));
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
            drop(listener);
            tokio::select! {
                _ = tokio::time::timeout(GRACE, shutdown.shutdown()) => {}
                () = told_to_stop(&mut signals) => {}
            }
        });
        // A commit that is cut short here is finished by whoever next opens the repository.
        runtime.shutdown_timeout(Duration::from_secs(2));
    }
}
