//! Opening tar archives, compressed or not.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

/// Opens a tar archive that is plain or compressed with gzip, bzip2 or xz, whatever its name says.
pub(crate) fn open(path: &Path) -> io::Result<tar::Archive<Box<dyn Read>>> {
    let mut file = BufReader::new(std::fs::File::open(path)?);
    let reader: Box<dyn Read> = match file.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(file)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(file)),
        _ => Box::new(file),
    };
    Ok(tar::Archive::new(reader))
}

/// Says what a read error most likely means, without the tar crate's dump of the bytes that it could not read.
pub(crate) fn unreadable(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(_) => error,
        None => io::Error::new(error.kind(), "it is not a tar archive (plain, gzip, bzip2 or xz), or it is damaged"),
    }
}
