//! Filling repositories, and looking into them.

use std::collections::BTreeMap;
use std::process::Stdio;

use crate::{Site, noise};

impl Site {
    /// Publishes a package to `repository`, which is created with the publisher `test` if it is a new path. A payload
    /// named `data/WORD` holds that word, and files and directories need not give owner, group or mode.
    pub fn publish(&self, repository: &str, fmri: &str, actions: &[&str]) {
        if !repository.contains("://") && !self.path(repository).exists() {
            self.run(&format!("repo create {repository}")).ok();
            self.run(&format!("repo set -s {repository} publisher/prefix=test")).ok();
        }
        let mut manifest = format!("set name=pkg.fmri value={fmri}\n");
        for action in actions {
            for word in action.split(' ').filter_map(|it| it.strip_prefix("data/")) {
                self.write(&format!("data/{word}"), format!("{word}\n"));
            }
            manifest += action;
            let mode =
                [("file ", " mode=0644"), ("dir ", " mode=0755")].into_iter().find(|it| action.starts_with(it.0));
            let defaults = mode.into_iter().flat_map(|(_, mode)| [mode, " owner=root", " group=bin"]);
            manifest.extend(defaults.filter(|it| !action.contains(it.split_inclusive('=').next().unwrap())));
            manifest.push('\n');
        }
        self.write("manifest.p5m", manifest);
        self.run(&format!("publish -s {repository} -d . manifest.p5m")).ok();
    }

    /// An empty repository whose default publisher is `test`.
    pub fn create(&self, variables: &[(&str, &str)], repository: &str) {
        self.run_with(variables, &format!("repo create {repository}")).ok();
        self.run_with(variables, &format!("repo set -s {repository} publisher/prefix=test")).ok();
    }

    /// A repository with one package, `app@1`, whose one file has 100 kB.
    pub fn sample(&self, repository: &str) {
        self.write("large", noise(100_000));
        self.publish(repository, "app@1", &["file large path=large", "set name=pkg.summary value=Sample"]);
    }

    /// The FMRIs in a repository's catalog.
    pub fn fmris(&self, variables: &[(&str, &str)], repository: &str) -> Vec<String> {
        let table = self.run_with(variables, &format!("repo list -H -F tsv -s {repository}")).ok();
        table.lines().map(|line| line.rsplit('\t').next().unwrap().to_owned()).collect()
    }

    /// The manifests and payloads in a repository's directory.
    pub fn stored(&self, repository: &str) -> BTreeMap<String, Vec<u8>> {
        let root = self.path(repository).join("publisher");
        let files = walkdir::WalkDir::new(&root).into_iter().flatten().filter(|entry| entry.file_type().is_file());
        let name = |entry: &walkdir::DirEntry| entry.path().strip_prefix(&root).unwrap().display().to_string();
        let is_content = |name: &String| matches!(name.split('/').nth(1), Some("pkg" | "file"));
        files.filter(|it| is_content(&name(it))).map(|it| (name(&it), fs_err::read(it.path()).unwrap())).collect()
    }

    /// The FMRIs in a repository's catalog, one a line.
    pub fn listed(&self, repository: &str) -> String {
        self.fmris(&[], repository).into_iter().map(|fmri| fmri + "\n").collect()
    }

    /// A package's actions, with short hashes and without what describes the payloads.
    pub fn actions(&self, repository: &str, package: &str) -> String {
        let is_detail =
            |word: &&str| ["chash=", "pkg.c", "pkg.size=", "owner=", "group="].iter().any(|it| word.starts_with(it));
        let shorten =
            |word: &str| word[..if word.len() == 40 && !word.contains('=') { 6 } else { word.len() }].to_owned();
        let line =
            |line: &str| line.split(' ').filter(|it| !is_detail(it)).map(shorten).collect::<Vec<_>>().join(" ") + "\n";
        self.run(&format!("repo contents -s {repository} {package}")).ok().lines().map(line).collect()
    }

    /// Every file below a directory, with its content.
    pub fn files(&self, directory: &str) -> BTreeMap<String, Vec<u8>> {
        let entries = walkdir::WalkDir::new(self.path(directory)).into_iter().map(Result::unwrap);
        let read = |entry: walkdir::DirEntry| {
            let name = entry.path().strip_prefix(self.path(directory)).unwrap().display().to_string();
            (name, fs_err::read(entry.path()).unwrap())
        };
        entries.filter(|entry| entry.file_type().is_file()).map(read).collect()
    }

    /// Checks a repository as pkg5's client would: each action's `chash` is that of the stored file.
    #[track_caller]
    pub fn assert_intact(&self, repository: &str) {
        self.run(&format!("repo verify -s {repository} --disable dependency")).ok();
        let files = self.files(repository);
        for line in self.run(&format!("repo contents -s {repository}")).ok().lines() {
            let action: fatpkg_manifest::Action = line.parse().unwrap_or_else(|_| panic!("{line}"));
            let Some(hash) = action.payload() else { continue };
            let stored = files.iter().find(|(name, _)| name.ends_with(hash)).unwrap().1;
            assert_eq!(action.get("chash").unwrap(), crate::hash(stored), "{line}");
            assert_eq!(action.get("pkg.csize").unwrap(), stored.len().to_string(), "{line}");
        }
    }

    /// The files below a directory, but for locks.
    pub fn paths_below(&self, directory: &str) -> Vec<String> {
        let entries = walkdir::WalkDir::new(self.path(directory)).sort_by_file_name().into_iter().flatten();
        let names = entries.filter(|it| it.file_type().is_file()).map(|it| it.path().display().to_string());
        names.filter(|name| !name.ends_with("lock")).collect()
    }

    /// The path of the first stored manifest of a package of the publisher `test` in `repo`.
    pub fn manifest_of(&self, name: &str) -> String {
        self.paths_below(&format!("repo/publisher/test/pkg/{name}")).remove(0)
    }

    /// Twenty processes publish at once, each to the next of `places`: ten packages of their own, and ten of one name
    /// and version. All have one file in common. Afterwards nothing may be missing from `repository`.
    pub fn publish_twenty(&self, variables: &[(&str, &str)], places: &[&str], repository: &str) {
        self.write("common", noise(50_000));
        let start = |number: usize| {
            let name = if number < 10 { format!("own{number}") } else { "contested".into() };
            let file = |name: &str| format!("file {name} path={name} mode=0644 owner=root group=bin\n");
            let own = format!("file{number}");
            self.write(&own, &own);
            self.write(
                &format!("{number}.p5m"),
                format!("set name=pkg.fmri value={name}@1\n{}{}", file(&own), file("common")),
            );
            let mut command = self.command(&format!("publish -s {} -d . {number}.p5m", places[number % places.len()]));
            command.envs(variables.iter().copied()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
        };
        for process in (0..20).map(start).collect::<Vec<_>>() {
            self.ran(process.wait_with_output().unwrap()).ok();
        }
        assert_eq!(self.fmris(variables, repository).len(), 20);
        self.run_with(variables, &format!("repo verify -s {repository}")).ok();
        self.create(&[], "gathered");
        self.run_with(variables, &format!("recv -s {repository} -d gathered '*'")).ok();
        assert_eq!(self.stored("gathered").len(), 20 + 21);
    }
}
