//! Opening tar archives and SVR4 datastreams, compressed or not.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use crate::datastream;
use crate::error::{SourceError, unreadable};

/// A build that comes as one file.
pub(crate) enum Archive {
    Tar(Box<tar::Archive<Box<dyn Read>>>),
    Datastream(datastream::Datastream),
}

/// Opens an archive that is plain or compressed with gzip, bzip2 or xz, whatever its name says.
pub(crate) fn open(path: &Path) -> io::Result<Archive> {
    let mut file = BufReader::new(std::fs::File::open(path)?);
    let mut reader: Box<dyn Read> = match file.fill_buf()? {
        [] => return Err(io::ErrorKind::UnexpectedEof.into()),
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(file)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(file)),
        _ => Box::new(file),
    };
    let mut start = Vec::new();
    reader.by_ref().take(datastream::MAGIC.len() as u64).read_to_end(&mut start)?;
    let is_datastream = start == datastream::MAGIC.as_bytes();
    let reader: Box<dyn Read> = Box::new(io::Cursor::new(start).chain(reader));
    if is_datastream {
        Ok(Archive::Datastream(datastream::Datastream::new(reader)?))
    } else {
        Ok(Archive::Tar(Box::new(tar::Archive::new(reader))))
    }
}

/// Says what a read error most likely means, without the tar crate's dump of the bytes that it could not read.
pub(crate) fn damaged(path: &Path) -> impl Fn(io::Error) -> SourceError {
    move |error| {
        if error.raw_os_error().is_some() || error.kind() == io::ErrorKind::Unsupported {
            return unreadable(path)(error);
        }
        let reason = "it is not a tar archive or SVR4 package (plain, gzip, bzip2 or xz), or it is damaged";
        unreadable(path)(io::Error::new(error.kind(), reason))
    }
}
