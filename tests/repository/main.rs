//! Publishing, merging and maintaining repositories, through the real binary.
#![allow(clippy::unwrap_used)]

mod by_hand;
mod compression;
mod copying;
mod crashes;
mod every_route;
mod fleets;
mod generating;
mod late_builds;
mod lockout;
mod maintaining;
mod merging;
mod merging_again;
mod publishing;
mod sharing;
mod surfacing;

use fatpkg_test::hash;

/// Where a version 4 repository keeps the payload `data/WORD` of the publisher `test`.
fn payload(repository: &str, word: &str) -> String {
    let hash = hash(format!("{word}\n"));
    format!("{repository}/publisher/test/file/{}/{hash}", &hash[..2])
}

/// `data/WORD` as another compressor might store it.
fn recompressed(word: &str) -> Vec<u8> {
    let mut encoder = flate2::GzBuilder::new().comment("another").write(Vec::new(), flate2::Compression::none());
    std::io::Write::write_all(&mut encoder, format!("{word}\n").as_bytes()).unwrap();
    encoder.finish().unwrap()
}
