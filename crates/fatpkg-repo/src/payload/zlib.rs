//! Deflating with the original zlib, as Python's gzip module does. Faster implementations choose other matches.

use std::io::{self, Write};

use compu::encoder::{EncodeOp, EncodeStatus, Encoder, ZlibC, ZlibMode, ZlibOptions};

/// Writes a raw deflate stream at level 9.
pub(super) struct ZlibWriter<W> {
    encoder: Box<dyn Encoder>,
    buffer: Vec<u8>,
    out: W,
}

impl<W: Write> ZlibWriter<W> {
    pub(super) fn new(out: W) -> io::Result<Self> {
        let encoder = ZlibC::new(ZlibOptions::new().mode(ZlibMode::Deflate).compression(9));
        Ok(Self { encoder: encoder.ok_or(io::ErrorKind::OutOfMemory)?, buffer: vec![0; 64 << 10], out })
    }

    /// Ends the stream.
    pub(super) fn finish(mut self) -> io::Result<W> {
        while self.step(&[], EncodeOp::Finish)?.1 != EncodeStatus::Finished {}
        Ok(self.out)
    }

    /// Returns how much of `input` is left.
    fn step(&mut self, input: &[u8], operation: EncodeOp) -> io::Result<(usize, EncodeStatus)> {
        let result = self.encoder.encode(input, &mut self.buffer, operation);
        if result.status == EncodeStatus::Error {
            return Err(io::Error::other("zlib failed"));
        }
        self.out.write_all(&self.buffer[..self.buffer.len() - result.output_remain])?;
        Ok((result.input_remain, result.status))
    }
}

impl<W: Write> Write for ZlibWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut left = bytes.len();
        while left > 0 {
            (left, _) = self.step(&bytes[bytes.len() - left..], EncodeOp::Process)?;
        }
        Ok(bytes.len())
    }

    /// Flushing zlib itself would change the bytes.
    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
