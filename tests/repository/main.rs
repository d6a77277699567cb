//! Publishing, merging and maintaining repositories, through the real binary.
#![allow(clippy::unwrap_used)]

#[path = "../site.rs"]
mod site;

mod copying;
mod crashes;
mod fleets;
mod generating;
mod late_builds;
mod maintaining;
mod merging;
mod publishing;

use std::collections::BTreeMap;

use sha1::{Digest, Sha1};
use site::Site;

impl Site {
    /// The FMRIs in a repository's catalog, one a line.
    fn listed(&self, repository: &str) -> String {
        let table = self.run(&format!("repo list -H -F tsv -s {repository}")).ok();
        table.lines().flat_map(|line| [line.rsplit('\t').next().unwrap(), "\n"]).collect()
    }

    /// A package's actions, with short hashes and without what describes the payloads.
    fn actions(&self, repository: &str, package: &str) -> String {
        let is_detail =
            |word: &&str| ["chash=", "pkg.c", "pkg.size=", "owner=", "group="].iter().any(|it| word.starts_with(it));
        let shorten =
            |word: &str| word[..if word.len() == 40 && !word.contains('=') { 6 } else { word.len() }].to_owned();
        let line =
            |line: &str| line.split(' ').filter(|it| !is_detail(it)).map(shorten).collect::<Vec<_>>().join(" ") + "\n";
        self.run(&format!("repo contents -s {repository} {package}")).ok().lines().map(line).collect()
    }

    /// Every file below a directory, with its content.
    fn tree(&self, directory: &str) -> BTreeMap<String, Vec<u8>> {
        let entries = walkdir::WalkDir::new(self.path(directory)).into_iter().map(Result::unwrap);
        let read = |entry: walkdir::DirEntry| {
            let name = entry.path().strip_prefix(self.path(directory)).unwrap().display().to_string();
            (name, fs_err::read(entry.path()).unwrap())
        };
        entries.filter(|entry| entry.file_type().is_file()).map(read).collect()
    }

    /// Checks a repository as pkg5's client would: each action's `chash` is that of the stored file.
    #[track_caller]
    fn assert_whole(&self, repository: &str) {
        self.run(&format!("repo verify -s {repository} --disable dependency")).ok();
        let files = self.tree(repository);
        for line in self.run(&format!("repo contents -s {repository}")).ok().lines() {
            let action: fatpkg_manifest::Action = line.parse().unwrap_or_else(|_| panic!("{line}"));
            let Some(hash) = action.payload() else { continue };
            let stored = files.iter().find(|(name, _)| name.ends_with(hash)).unwrap().1;
            assert_eq!(action.get("chash").unwrap(), hex::encode(Sha1::digest(stored)), "{line}");
            assert_eq!(action.get("pkg.csize").unwrap(), stored.len().to_string(), "{line}");
        }
    }
}

/// Where a version 4 repository keeps the payload `data/WORD` of the publisher `test`.
fn payload(repository: &str, word: &str) -> String {
    let hash = hex::encode(Sha1::digest(format!("{word}\n")));
    format!("{repository}/publisher/test/file/{}/{hash}", &hash[..2])
}

/// `data/WORD` as another compressor might store it.
fn stored_otherwise(word: &str) -> Vec<u8> {
    let mut encoder = flate2::GzBuilder::new().comment("another").write(Vec::new(), flate2::Compression::none());
    std::io::Write::write_all(&mut encoder, format!("{word}\n").as_bytes()).unwrap();
    encoder.finish().unwrap()
}
