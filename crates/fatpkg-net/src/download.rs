//! A reply's body, which goes on from where it stopped when the connection breaks or stalls.

use std::io::{self, ErrorKind, Read};
use std::time::{Duration, Instant};

use ureq::BodyReader;

use crate::retry::{AttemptError, Attempts, Retry};
use crate::{Client, Error, Request, Response, network_error};

/// Bytes a second below which a transfer counts as stalled.
const LOWEST_SPEED: f64 = 1024.0;
/// A connection that brought this many new bytes does not count against the attempts.
const PROGRESS_BYTES: u64 = 256 << 10;

/// A body that is being read.
pub struct Download {
    client: Client,
    request: Request<'static>,
    body: BodyReader<'static>,
    length: Option<u64>,
    /// The `ETag` or `Last-Modified` of the first reply.
    version: Option<String>,
    position: u64,
    /// Bytes that were delivered already, where the server starts again from the beginning.
    to_skip: u64,
    resumed_at: u64,
    attempts: Attempts,
    /// Time spent waiting, and the bytes that it brought, since the speed was last judged.
    window: (Duration, u64),
}

fn version(response: &Response) -> Option<String> {
    let strong = response.header("ETag").filter(|tag| !tag.starts_with("W/"));
    strong.or_else(|| response.header("Last-Modified")).map(str::to_owned)
}

impl Download {
    /// `response` is the successful answer to `request`.
    pub fn new(client: &Client, request: Request<'static>, response: Response) -> Self {
        Self {
            client: client.clone(),
            request,
            length: response.0.body().content_length(),
            version: version(&response),
            body: response.0.into_body().into_reader(),
            position: 0,
            to_skip: 0,
            resumed_at: 0,
            attempts: Attempts::default(),
            window: Default::default(),
        }
    }

    /// Its length, if the server gave one.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// Copies all of it, unless that is more than `limit` bytes.
    pub fn save(mut self, out: &mut impl io::Write, limit: u64) -> Result<u64, Error> {
        let size = match self.length {
            Some(length) if length > limit => length,
            _ => io::copy(&mut (&mut self).take(limit + 1), out).map_err(|error| self.request.failed(error))?,
        };
        if size > limit {
            let cause = format!("it is larger than the limit of {} MiB", limit >> 20);
            return Err(self.request.failed(network_error(ErrorKind::Other, cause)));
        }
        Ok(size)
    }

    /// [`save`](Self::save), to memory.
    pub fn into_bytes(self, limit: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.save(&mut bytes, limit)?;
        Ok(bytes)
    }

    fn read_once(&mut self, buffer: &mut [u8]) -> Result<usize, AttemptError> {
        let broken = |cause: &str| AttemptError { cause: cause.into(), retry: Retry::IfIdempotent };
        loop {
            if self.client.limits.stall.is_some_and(|limit| self.window.0 > limit) {
                let (time, bytes) = std::mem::take(&mut self.window);
                if (bytes as f64) < time.as_secs_f64() * LOWEST_SPEED {
                    return Err(broken("the server sends less than a kilobyte a second"));
                }
            }
            let wanted = if self.to_skip > 0 { Some(self.to_skip) } else { self.length.map(|it| it - self.position) };
            let room = wanted.map_or(buffer.len(), |wanted| wanted.min(buffer.len() as u64) as usize);
            let start = Instant::now();
            let count = self.body.read(&mut buffer[..room]).map_err(ureq::Error::from)?;
            self.window = (self.window.0 + start.elapsed(), self.window.1 + count as u64);
            if count == 0 && wanted.is_some() {
                return Err(broken("the connection was cut off"));
            } else if self.to_skip == 0 {
                self.position += count as u64;
                return Ok(count);
            }
            self.to_skip -= count as u64;
        }
    }

    fn resume(&mut self, failure: AttemptError) -> io::Result<()> {
        if self.position - self.resumed_at >= PROGRESS_BYTES {
            self.attempts = Attempts::default();
        }
        self.client.back_off(&self.request, failure, &mut self.attempts)?;
        let mut request = self.request.clone().with("Range", format!("bytes={}-", self.position));
        if let Some(version) = &self.version {
            request = request.with("If-Range", version);
        }
        let response = self.client.send_within(&request, &mut self.attempts).map_err(|error| match error {
            Error::Io { source, .. } => source,
            other => network_error(ErrorKind::Other, other.to_string()),
        })?;
        let fail = |cause: String| Err(network_error(ErrorKind::Other, cause));
        let start = |range: &str| range.strip_prefix("bytes ")?.split('-').next()?.parse::<u64>().ok();
        // If the object has changed meanwhile, what comes of this has the wrong hash, and is fetched afresh.
        self.to_skip = match (response.status(), response.header("Content-Range").and_then(start)) {
            (200, _) => self.position,
            (206, Some(start)) if start <= self.position => self.position - start,
            (206, _) => return fail("the server sent another part than was asked for".into()),
            _ => return fail(response.into_refusal().to_string()),
        };
        (self.body, self.resumed_at) = (response.0.into_body().into_reader(), self.position);
        self.window = Default::default();
        Ok(())
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() && Some(self.position) != self.length {
            match self.read_once(buffer) {
                Ok(count) => {
                    if Some(self.position) == self.length {
                        // Only a read that finds the end gives the connection back to the pool.
                        let _ = self.body.read(&mut [0]);
                    }
                    return Ok(count);
                }
                Err(failure) => self.resume(failure)?,
            }
        }
        Ok(0)
    }
}
