//! TCP connections that time out only when nothing moves.
//!
//! The kernel takes megabytes of an upload at once, and has room for more only when a good part of them has gone. So on
//! a slow link, a write or the wait for the answer can last long while bytes leave all the time. A connection that is
//! kept waiting therefore looks at the kernel's queues, and goes on waiting while they change.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, Either, LazyBuffers, NextTimeout, Transport,
};
use ureq::{Error, Timeout};

/// How often the queues are looked at within one time limit.
const SAMPLES: u32 = 4;
/// A socket takes a time-out of zero for none at all.
const SHORTEST_WAIT: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(crate) struct TcpConnector;

impl<In: Transport> Connector<In> for TcpConnector {
    type Out = Either<In, Tcp>;

    fn connect(&self, details: &ConnectionDetails<'_>, tunnel: Option<In>) -> Result<Option<Self::Out>, Error> {
        if let Some(tunnel) = tunnel {
            return Ok(Some(Either::A(tunnel)));
        }
        let stream = connect(details)?;
        stream.set_nodelay(true)?;
        let buffers = LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size());
        Ok(Some(Either::B(Tcp { socket: Socket { stream, interval: None }, buffers })))
    }
}

fn limit(timeout: NextTimeout) -> Option<Duration> {
    if timeout.after.is_not_happening() { None } else { Some(*timeout.after) }
}

/// Tries each address, with an equal share of the time that is left.
fn connect(details: &ConnectionDetails<'_>) -> Result<TcpStream, Error> {
    let (start, mut failure) = (Instant::now(), Error::ConnectionFailed);
    for (tried, address) in details.addrs.iter().enumerate() {
        let connected = match limit(details.timeout) {
            Some(limit) => {
                let share = limit.saturating_sub(start.elapsed()) / (details.addrs.len() - tried) as u32;
                TcpStream::connect_timeout(address, share.max(SHORTEST_WAIT))
            }
            None => TcpStream::connect(address),
        };
        failure = match connected {
            Ok(stream) => return Ok(stream),
            Err(error) if error.kind() == ErrorKind::TimedOut => Error::Timeout(Timeout::Connect),
            Err(error) => error.into(),
        };
    }
    Err(failure)
}

#[derive(Debug)]
pub(crate) struct Tcp {
    socket: Socket,
    buffers: LazyBuffers,
}

impl Transport for Tcp {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        let mut rest = &self.buffers.output()[..amount];
        while !rest.is_empty() {
            match self.socket.while_moving(timeout.for_write(), |mut stream| stream.write(rest))? {
                0 => return Err(io::Error::from(ErrorKind::WriteZero).into()),
                count => rest = &rest[count..],
            }
        }
        Ok(())
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        let room = self.buffers.input_append_buf();
        let count = self.socket.while_moving(timeout.for_read(), |mut stream| stream.read(room))?;
        self.buffers.input_appended(count);
        Ok(count > 0)
    }

    /// An idle connection has nothing to read, not even its end.
    fn is_open(&mut self) -> bool {
        let stream = &self.socket.stream;
        stream.set_nonblocking(true).is_ok()
            && stream.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            && stream.set_nonblocking(false).is_ok()
    }
}

#[derive(Debug)]
struct Socket {
    stream: TcpStream,
    /// The time-out that the socket has now.
    interval: Option<Duration>,
}

impl Socket {
    /// Reads or writes. A limit on silence starts again whenever the backlog changes; a deadline stays.
    fn while_moving(
        &mut self,
        timeout: NextTimeout,
        mut transfer: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> Result<usize, Error> {
        let limit = limit(timeout);
        self.set_interval(limit.map(|limit| (limit / SAMPLES).max(SHORTEST_WAIT)))?;
        let (mut last_moved, mut last_backlog) = (Instant::now(), Backlog::default());
        loop {
            if limit.is_some_and(|limit| last_moved.elapsed() >= limit) {
                return Err(Error::Timeout(timeout.reason));
            }
            match transfer(&self.stream) {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                result => return Ok(result?),
            }
            if matches!(timeout.reason, Timeout::PerRead | Timeout::PerWrite)
                && let Some(backlog) = Backlog::of(&self.stream)
                && backlog != last_backlog
            {
                (last_moved, last_backlog) = (Instant::now(), backlog);
            }
        }
    }

    fn set_interval(&mut self, interval: Option<Duration>) -> io::Result<()> {
        if interval != self.interval {
            self.stream.set_read_timeout(interval)?;
            self.stream.set_write_timeout(interval)?;
            self.interval = interval;
        }
        Ok(())
    }
}

/// Bytes that were written to a connection and have not reached the program at its other end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Backlog {
    unacknowledged: u64,
    /// Known only if the other end is on this machine, as that of a tunnel or a local proxy is.
    unread: u64,
}

impl Backlog {
    /// `None` where the kernel does not tell. The ioctl that would ask it directly needs `unsafe`.
    fn of(stream: &TcpStream) -> Option<Self> {
        let (own, peer) = (stream.local_addr().ok()?.port(), stream.peer_addr().ok()?.port());
        let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(|path| std::fs::read_to_string(path).unwrap_or_default());
        Self::in_table(&tables.concat(), own, peer)
    }

    fn in_table(table: &str, own: u16, peer: u16) -> Option<Self> {
        let queues = |from: u16, to: u16| {
            let (from, to) = (format!(":{from:04X}"), format!(":{to:04X}"));
            let mut rows = table.lines().map(|row| row.split_whitespace().take(5).collect::<Vec<_>>());
            let row = rows.find(|row| row.len() == 5 && row[1].ends_with(&from) && row[2].ends_with(&to))?;
            let (sending, receiving) = row[4].split_once(':')?;
            Some((u64::from_str_radix(sending, 16).ok()?, u64::from_str_radix(receiving, 16).ok()?))
        };
        Some(Self { unacknowledged: queues(own, peer)?.0, unread: queues(peer, own).map_or(0, |queues| queues.1) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backlog_is_read_from_both_ends_of_a_connection() {
        let own = "  sl  local_address rem_address   st tx_queue rx_queue\n\
                   0: 0100007F:1F40 0100007F:0050 01 00001000:00000002 00:00000000\n";
        let both = format!("{own}1: 0100007F:0050 0100007F:1F40 01 00000003:000000FF 00:00000000\n");
        assert_eq!(Backlog::in_table(own, 8000, 80), Some(Backlog { unacknowledged: 4096, unread: 0 }));
        assert_eq!(Backlog::in_table(&both, 8000, 80), Some(Backlog { unacknowledged: 4096, unread: 255 }));
        assert_eq!(Backlog::in_table(&both, 8001, 80), None);
    }
}
