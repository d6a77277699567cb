//! An SVR4 package as one file: a text header, then cpio archives, each padded with NULs.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

pub(crate) const MAGIC: &str = "# PaCkAgE DaTaStReAm";
const MAX_LINE: u64 = 4096;

pub(crate) struct Datastream(BufReader<Box<dyn Read>>);

/// Where a cpio header's numbers are, counted from the end of its magic.
struct Layout {
    length: usize,
    radix: u32,
    mode: (usize, usize),
    modified: (usize, usize),
    name_size: (usize, usize),
    size: (usize, usize),
    alignment: u64,
}

const PORTABLE: Layout = Layout {
    length: 70,
    radix: 8,
    mode: (12, 18),
    modified: (42, 53),
    name_size: (53, 59),
    size: (59, 70),
    alignment: 1,
};
const NEW: Layout = Layout {
    length: 104,
    radix: 16,
    mode: (8, 16),
    modified: (40, 48),
    name_size: (88, 96),
    size: (48, 56),
    alignment: 4,
};

impl Datastream {
    pub(crate) fn new(reader: Box<dyn Read>) -> io::Result<Self> {
        let mut reader = BufReader::new(reader);
        // The magic, the one package's name and size, and the end.
        let mut header = String::new();
        for _ in 0..3 {
            reader.by_ref().take(MAX_LINE).read_line(&mut header)?;
        }
        if header.lines().nth(2).is_some_and(|line| line.trim() == "# end of header") {
            return Ok(Self(reader));
        }
        Err(io::Error::new(ErrorKind::Unsupported, "it must hold just one SVR4 package; pkgtrans can split it"))
    }

    /// Gives each file's name, modification time and content to `visit`, until that returns `false`.
    pub(crate) fn walk(
        mut self,
        mut visit: impl FnMut(&str, u64, &mut dyn Read) -> io::Result<bool>,
    ) -> io::Result<()> {
        let mut is_between_archives = true;
        while self.skip_padding()? {
            let layout = match &self.bytes(6)?[..] {
                b"070707" => PORTABLE,
                b"070701" | b"070702" => NEW,
                _ => return Err(ErrorKind::InvalidData.into()),
            };
            let header = self.bytes(layout.length as u64)?;
            let number = |(from, to): (usize, usize)| {
                let number =
                    str::from_utf8(&header[from..to]).ok().and_then(|it| u64::from_str_radix(it, layout.radix).ok());
                number.ok_or(ErrorKind::InvalidData)
            };
            let before_name = 6 + layout.length as u64;
            let name =
                self.bytes((before_name + number(layout.name_size)?).next_multiple_of(layout.alignment) - before_name)?;
            let name = String::from_utf8_lossy(name.split(|byte| *byte == 0).next().unwrap_or_default());
            is_between_archives = name == "TRAILER!!!";
            let mut content = self.0.by_ref().take(number(layout.size)?);
            let is_file = number(layout.mode)? & 0o170_000 == 0o100_000;
            let mut goes_on = true;
            if is_file && !is_between_archives {
                goes_on = visit(&name, number(layout.modified)?, &mut content)?;
            }
            io::copy(&mut content, &mut io::sink())?;
            if content.limit() > 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            } else if !goes_on {
                return Ok(());
            }
        }
        if is_between_archives { Ok(()) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    /// Whether anything follows.
    fn skip_padding(&mut self) -> io::Result<bool> {
        loop {
            let buffer = self.0.fill_buf()?;
            let (length, padding) = (buffer.len(), buffer.iter().take_while(|byte| **byte == 0).count());
            self.0.consume(padding);
            if length == 0 || padding < length {
                return Ok(length > 0);
            }
        }
    }

    fn bytes(&mut self, count: u64) -> io::Result<Vec<u8>> {
        if count > MAX_LINE {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut bytes = vec![0; count as usize];
        self.0.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}
