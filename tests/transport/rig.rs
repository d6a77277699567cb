//! What these tests share: a running depot, sample content, and ways to compare repositories.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::site::{Ran, Site};

/// `fatpkg serve`, until this is dropped.
pub(crate) struct Depot {
    pub(crate) url: String,
    process: Child,
}

impl Depot {
    pub(crate) fn start(site: &Site, arguments: &str) -> Self {
        Self::start_with(site, &[], arguments)
    }

    #[allow(clippy::print_stderr, reason = "the depot's messages belong in the output of a test that fails")]
    pub(crate) fn start_with(site: &Site, variables: &[(&str, &str)], arguments: &str) -> Self {
        let mut command = site.command(&format!("serve -a 127.0.0.1 -p 0 {arguments}"));
        let mut process = command.envs(variables.iter().copied()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let url_in = |line: String| line.split(' ').find(|word| word.contains("://127.0.0.1:")).map(str::to_owned);
        let url = lines.by_ref().inspect(|line| eprintln!("{line}")).find_map(url_in).expect("the depot did not start");
        std::thread::spawn(move || lines.for_each(|line| eprintln!("{line}")));
        Self { url: url.trim_end_matches('/').into(), process }
    }
}

impl Drop for Depot {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// Bytes that do not compress.
pub(crate) fn noise(size: usize) -> Vec<u8> {
    let next = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    std::iter::successors(Some(size as u64), next).flat_map(|it| ((it >> 32) as u32).to_le_bytes()).take(size).collect()
}

impl Site {
    /// Runs `fatpkg` with more variables. Ports are masked.
    pub(crate) fn run_with(&self, variables: &[(&str, &str)], arguments: &str) -> Ran {
        let mut ran = self.ran(self.command(arguments).envs(variables.iter().copied()).output().unwrap());
        let mut parts = ran.err.split("127.0.0.1:");
        let first = parts.next().unwrap().to_owned();
        ran.err = parts.fold(first, |all, part| all + "HOST" + part.trim_start_matches(|c: char| c.is_ascii_digit()));
        ran
    }

    /// An empty repository whose default publisher is `test`.
    pub(crate) fn create(&self, variables: &[(&str, &str)], repository: &str) {
        self.run_with(variables, &format!("repo create {repository}")).ok();
        self.run_with(variables, &format!("repo set -s {repository} publisher/prefix=test")).ok();
    }

    /// A repository with one package, `app@1`, whose one file has 100 kB.
    pub(crate) fn sample(&self, repository: &str) {
        self.write("large", noise(100_000));
        self.publish(repository, "app@1", &["file large path=large", "set name=pkg.summary value=Sample"]);
    }

    pub(crate) fn listed(&self, variables: &[(&str, &str)], repository: &str) -> Vec<String> {
        let table = self.run_with(variables, &format!("repo list -H -F tsv -s {repository}")).ok();
        table.lines().map(|line| line.rsplit('\t').next().unwrap().to_owned()).collect()
    }

    /// The manifests and payloads in a repository's directory.
    pub(crate) fn stored(&self, repository: &str) -> BTreeMap<String, Vec<u8>> {
        let root = self.path(repository).join("publisher");
        let files = walkdir::WalkDir::new(&root).into_iter().flatten().filter(|entry| entry.file_type().is_file());
        let name = |entry: &walkdir::DirEntry| entry.path().strip_prefix(&root).unwrap().display().to_string();
        let is_content = |name: &String| matches!(name.split('/').nth(1), Some("pkg" | "file"));
        files.filter(|it| is_content(&name(it))).map(|it| (name(&it), fs_err::read(it.path()).unwrap())).collect()
    }

    /// Twenty processes publish at once, each to the next of `places`: ten packages of their own, and ten of one name
    /// and version. All have one file in common. Afterwards nothing may be missing from `repository`.
    pub(crate) fn publish_twenty(&self, variables: &[(&str, &str)], places: &[&str], repository: &str) {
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
        assert_eq!(self.listed(variables, repository).len(), 20);
        self.run_with(variables, &format!("repo verify -s {repository}")).ok();
        self.create(&[], "gathered");
        self.run_with(variables, &format!("recv -s {repository} -d gathered '*'")).ok();
        assert_eq!(self.stored("gathered").len(), 20 + 21);
    }
}
