//! Object storage. The ignored tests need an S3 service on loopback, which `.ci/steps/s3` starts and names in
//! `FATPKG_TEST_S3`. Keys are always static, so that no cloud's metadata address is ever asked.

use std::iter::repeat;
use std::process::Stdio;

use fatpkg_test::{Depot, Fault, Ran, Relay, Site, noise};
use insta::assert_snapshot;

/// A new prefix in the service's bucket, reached through a relay.
struct Store {
    site: Site,
    relay: Relay,
    url: String,
}

impl Store {
    fn new() -> Self {
        let relay = Relay::to(&std::env::var("FATPKG_TEST_S3").expect("run .ci/steps/s3"));
        let site = Site::new();
        let name = site.root().file_name().unwrap().to_str().unwrap().trim_start_matches('.').to_lowercase();
        Self { site, relay, url: format!("s3://fatpkg/{name}") }
    }

    fn variables(&self) -> [(&str, &str); 3] {
        [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "test-secret"), ("AWS_ENDPOINT_URL", &self.relay.url)]
    }

    /// `S3` in the arguments and in messages stands for the prefix.
    fn run_with(&self, more: &[(&str, &str)], arguments: &str) -> Ran {
        let mut ran = self.site.run_with(&[&self.variables(), more].concat(), &arguments.replace("S3", &self.url));
        ran.err = ran.err.replace(&self.url, "S3");
        ran
    }

    fn run(&self, arguments: &str) -> Ran {
        self.run_with(&[], arguments)
    }

    fn create(&self, prefix: &str) -> String {
        let url = format!("{}/{prefix}", self.url);
        self.site.create(&self.variables(), &url);
        url
    }

    /// Writes `NAME.p5m`, for a package with one file.
    fn package(&self, name: &str, content: impl AsRef<[u8]>) {
        self.site.write(name, content);
        let file = format!("file {name} path={name} mode=0644 owner=root group=bin");
        self.site.write(&format!("{name}.p5m"), format!("set name=pkg.fmri value={name}@1\n{file}\n"));
    }

    /// How many packages a repository has. It must be sound.
    #[track_caller]
    fn count(&self, url: &str) -> usize {
        self.run(&format!("repo verify -s {url}")).ok();
        self.site.fmris(&self.variables(), url).len()
    }
}

#[test]
fn settings_are_checked_before_anything_is_asked() {
    let site = Site::new();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let own = format!("http://{}", listener.local_addr().unwrap());
    let list = |more: &[(&str, &str)]| {
        let variables =
            [("AWS_ENDPOINT_URL", &*own), ("AWS_METADATA_ENDPOINT", &own), ("PKG_CLIENT_LOWSPEED_TIMEOUT", "1")];
        site.run_with(&[&variables, more].concat(), "repo list -s s3://bucket/fat").fails(1)
    };
    let (id, secret) = (("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "test"));
    let messages = [
        list(&[]),
        list(&[id]),
        list(&[("AWS_ACCESS_KEY_ID", "test\r\n"), secret]),
        list(&[id, secret, ("AWS_ENDPOINT_URL", own.trim_start_matches("http://"))]),
    ];
    assert_snapshot!(messages.concat(), @r#"
    fatpkg: there are no credentials for `s3://bucket/fat/`
      help: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; or AWS_SKIP_SIGNATURE=true for a public bucket; or AWS_EC2_METADATA_DISABLED=false to use this machine's role
    fatpkg: cannot reach `s3://bucket/fat/`: AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together
    fatpkg: cannot reach `s3://bucket/fat/`: the key's id has a space, a line end or another odd character
    fatpkg: cannot reach `s3://bucket/fat/`: the endpoint `HOST` is not an http: or https: URL
    "#);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[test]
#[ignore = "needs an S3 service"]
fn a_bucket_holds_what_a_directory_does_large_files_included() {
    let store = Store::new();
    let url = store.create("deep/er");
    store.site.write("large", noise(9 << 20));
    store.site.publish("source", "tools/app@1", &["file large path=large", "file data/one path=one"]);
    store.site.publish("source", "pkg://other/lib@1", &["file data/one path=one"]);
    store.run("recv -s source -d S3/deep/er '*'").ok();
    assert!(!store.relay.requests("partNumber=2").is_empty());
    store.run("repo rebuild -s S3/deep/er").ok();
    store.site.create(&[], "back");
    store.run("recv -s S3/deep/er -d back --clone -p '*'").ok();
    assert!(store.site.stored("back") == store.site.stored("source"));
    store.run("repo remove -s S3/deep/er app").ok();
    assert_eq!(store.count(&url), 1);
    assert_snapshot!(["repo create S3/deep", "repo list -s S3/dee"].map(|it| store.run(it).fails(1)).concat(), @r#"
    fatpkg: `S3/deep/` already holds a repository or other files
    fatpkg: there is no repository at `S3/dee/`
      help: `fatpkg repo create` makes one
    "#);
}

#[test]
#[ignore = "needs an S3 service"]
fn a_merge_within_a_bucket_moves_no_payload_through_this_machine() {
    let store = Store::new();
    for arch in ["i386", "sparc"] {
        store.create(arch);
        store.package("app", arch);
        store.run(&format!("publish -s S3/{arch} -d . app.p5m")).ok();
    }
    let fat = store.create("fat");
    for copies in [2, 0] {
        store.relay.reset();
        store.run("merge -d S3/fat -s arch=i386,S3/i386 -s arch=sparc,S3/sparc").ok();
        let mut requests = store.relay.requests("/file/");
        requests.retain(|head| !head.starts_with("head ") && !head.starts_with("post "));
        assert!(
            requests.len() == copies && requests.iter().all(|head| head.contains("x-amz-copy-source")),
            "{requests:?}"
        );
    }
    assert_eq!(store.count(&fat), 1);
}

#[test]
#[ignore = "needs an S3 service"]
fn a_large_payload_is_copied_in_parts() {
    let store = Store::new();
    let url = store.create("r");
    let depot = Depot::start_with(&store.site, &store.variables(), &format!("-d {url}"));
    store.package("large", noise(9 << 20));
    store.run(&format!("publish -s {} -d . large.p5m", depot.url)).ok();
    assert_eq!(
        store.relay.requests("/r/publisher/test/file/").concat().matches("\nx-amz-copy-source-range").count(),
        2
    );
    assert_eq!(store.count(&url), 1);
}

#[test]
#[ignore = "needs an S3 service"]
fn the_service_refuses_to_replace_a_payload_however_it_is_written() {
    for size in [100, 9 << 20] {
        let store = Store::new();
        store.package("app", noise(size));
        for repository in ["source", "r"] {
            store.create(repository);
            store.run(&format!("publish -s S3/{repository} -d . app.p5m")).ok();
        }
        store.site.write("app.p5m", store.site.read("app.p5m").replace("app@1", "app@2"));
        store.run("publish -s S3/source -d . app.p5m").ok();
        // The writer is told that the payload is absent, so only the condition stands in its way.
        let key = format!("HEAD /{}/r/publisher/test/file/", store.url.trim_start_matches("s3://"));
        store.relay.inject(&key, repeat(Fault::status(404)));
        for command in ["publish -s S3/r -d . app.p5m", "recv -s S3/source -d S3/r app@2"] {
            let message = store.run_with(&[("PKG_CLIENT_MAX_TIMEOUT", "1")], command).fails(1);
            assert!(message.contains("412 Precondition Failed"), "{size}: {message}");
        }
    }
}

#[test]
#[ignore = "needs an S3 service"]
fn twenty_publishers_at_once_lose_nothing() {
    let store = Store::new();
    let url = store.create("shared");
    store.site.publish_twenty(&store.variables(), &[&url], &url);
}

#[test]
#[ignore = "needs an S3 service"]
fn two_depots_can_front_one_bucket() {
    let store = Store::new();
    let url = store.create("shared");
    let depots = [(); 2].map(|()| Depot::start_with(&store.site, &store.variables(), &format!("-d {url}")));
    store.site.publish_twenty(&[], &[&depots[0].url, &depots[1].url], &depots[0].url);
}

#[test]
#[ignore = "needs an S3 service"]
fn a_bad_network_loses_nothing_and_publishes_nothing_twice() {
    let store = Store::new();
    let url = store.create("r");
    for (number, text) in
        ["PUT ", "/commit.json", "/commit.lock", "catalog.base.C", "catalog.attrs", "/file/"].iter().enumerate()
    {
        store.relay.reset();
        // Every other request, so that each meets a fault and each can succeed.
        let faults = [Fault::LoseAnswer, Fault::status(503), Fault::LoseAnswer];
        store.relay.inject(text, faults.into_iter().cycle().flat_map(|fault| [fault, Fault::IgnoreRange]));
        store.package("app", noise(50_000 + number));
        store.run("publish -s S3/r -d . app.p5m").ok();
        store.relay.reset();
        assert_eq!(store.count(&url), number + 1, "{text}");
    }
    store.site.create(&[], "copy");
    store.relay.inject("/file/", repeat(Fault::Corrupt));
    store.run("recv -s S3/r -d copy app").fails(1);
    assert!(store.site.stored("copy").is_empty());
    store.relay.reset();
    store.relay.inject("/file/", [Fault::Truncate, Fault::Stall, Fault::Corrupt]);
    store.run_with(&[("PKG_CLIENT_LOWSPEED_TIMEOUT", "3")], "recv -s S3/r -d copy app").ok();
    assert_eq!(store.count("copy"), 6);
}

#[test]
#[ignore = "needs an S3 service"]
fn a_publisher_that_dies_at_any_step_holds_nobody_up_for_long() {
    const TERM: (&str, &str) = ("FATPKG_LOCK_TERM", "3");
    let store = Store::new();
    let (url, mut published) = (store.create("r"), 0);
    store.package("app", "app");
    let publish = |variables: &[(&str, &str)]| loop {
        let ran = store.run_with(variables, "publish -s S3/r -d . app.p5m");
        // On a busy machine so short a term can run out, which stops a publisher before its commit.
        if ran.status != Some(1) || !ran.err.contains("could not be renewed in time") {
            break ran;
        }
    };
    for step in 0.. {
        let failpoint = format!("repo-step={step}*off->panic");
        let died = publish(&[TERM, ("FAILPOINTS", &failpoint)]).status.is_none();
        publish(&[TERM]).ok();
        // The first step is the commit.
        published += if step == 0 { 1 } else { 2 };
        assert_eq!(store.count(&url), published, "step {step}");
        if !died {
            break;
        }
    }
    store.run_with(&[TERM], "repo remove -s S3/r app").ok();
    assert_eq!(store.count(&url), 0);
}

#[test]
#[ignore = "needs an S3 service"]
fn a_removal_never_takes_a_payload_that_a_publisher_counts_on() {
    let store = Store::new();
    let url = store.create("r");
    ["old", "new"].iter().for_each(|name| store.package(name, "the same content"));
    store.run("publish -s S3/r -d . old.p5m").ok();
    // The publisher finds the payload there, and is then held up on its way to the commit.
    store.relay.reset();
    store.relay.inject("/commit.lock", [Fault::Silence]);
    let mut command = store.site.command(&format!("publish -s {url} -d . new.p5m"));
    command.envs(store.variables()).env("PKG_CLIENT_LOWSPEED_TIMEOUT", "4").stdout(Stdio::null());
    let mut publisher = command.spawn().unwrap();
    while store.relay.requests("/commit.lock").is_empty() && publisher.try_wait().unwrap().is_none() {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    store.run("repo remove -s S3/r old").ok();
    assert!(publisher.wait().unwrap().success());
    assert_eq!(store.count(&url), 1);
}

#[test]
#[ignore = "needs an S3 service"]
fn a_bucket_is_published_to_in_steps_and_resurfaced() {
    let store = Store::new();
    let url = store.create("steps");
    store.site.publish("old", "tide@1", &["file data/one path=one"]);
    let id = store.run("send -s S3/steps open -n tide@2").ok();
    for step in ["add file data/one path=one mode=0644 owner=root group=bin", "close"] {
        store.run_with(&[("PKG_TRANS_ID", id.trim())], &format!("send -s S3/steps {step}")).ok();
    }
    assert_eq!(store.count(&url), 1);
    store.run("surf -s S3/steps -r old").ok();
    assert_eq!(store.count(&url), 1);
    assert_eq!(store.site.fmris(&store.variables(), &url), store.site.fmris(&[], "old"));
}
