//! One client's connection, which ends when the client is silent or stops reading.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::Watcher;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;
use tokio_rustls::TlsAcceptor;

/// The most that a request's line and headers may take, and that is read ahead of an upload.
const BUFFER_BYTES: usize = 256 << 10;

/// Who is asking.
#[derive(Clone, Copy)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    /// Whether it showed a certificate from a CA that the depot trusts.
    pub(crate) is_certified: bool,
}

pub(crate) struct Connection {
    pub(crate) router: Router,
    pub(crate) address: IpAddr,
    pub(crate) timeout: Duration,
    pub(crate) shutdown: Watcher,
}

impl Connection {
    /// Answers until the client leaves. How it leaves is its own affair, so nothing is reported.
    pub(crate) async fn serve(self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        let _ = stream.set_nodelay(true);
        let stream = WriteTimeout { stream, timeout: self.timeout, stalled: None };
        let Some(tls) = tls else { return self.speak_http(stream, false).await };
        if let Ok(Ok(stream)) = tokio::time::timeout(self.timeout, tls.accept(stream)).await {
            let is_certified = stream.get_ref().1.peer_certificates().is_some_and(|chain| !chain.is_empty());
            self.speak_http(stream, is_certified).await;
        }
    }

    async fn speak_http(self, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, is_certified: bool) {
        let (peer, router) = (Peer { address: self.address, is_certified }, TowerToHyperService::new(self.router));
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(peer);
            router.call(request)
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(self.timeout).max_buf_size(BUFFER_BYTES);
        let _ = self.shutdown.watch(http.serve_connection(TokioIo::new(stream), service)).await;
    }
}

/// A socket whose writes fail once the client has taken nothing for `timeout`.
struct WriteTimeout {
    stream: TcpStream,
    timeout: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl WriteTimeout {
    fn timed(&mut self, context: &mut Context<'_>, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        let stalled = self.stalled.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.timeout)));
        stalled.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for WriteTimeout {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for WriteTimeout {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.timed(context, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        self.timed(context, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
