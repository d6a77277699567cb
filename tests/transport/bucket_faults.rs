//! A bucket that fails, conflicts and loses answers: the status is true, and nothing is published twice or replaced.

use std::io::Write;
use std::iter::{repeat, repeat_n};

use fatpkg_test::{Depot, Fault, Ran, Relay, Site, hash, noise};

use crate::mock_s3::MockS3;

const REPOSITORY: &str = "s3://bucket/r";
const PUBLISH: &str = "publish -s s3://bucket/r -d . app.p5m";
/// More than one part.
const LARGE: usize = (8 << 20) + 1000;

/// An empty repository in a mock bucket behind a relay, and a package with one file to publish to it.
struct Setting {
    site: Site,
    s3: MockS3,
    relay: Relay,
}

impl Setting {
    fn new(content: &[u8]) -> Self {
        let s3 = MockS3::start();
        let setting = Self { site: Site::in_memory(), relay: Relay::to(&s3.url), s3 };
        setting.site.create(&setting.variables(), REPOSITORY);
        setting.site.write("app", content);
        setting
            .site
            .write("app.p5m", "set name=pkg.fmri value=app@1\nfile app path=app mode=0644 owner=root group=bin\n");
        setting
    }

    fn variables(&self) -> [(&str, &str); 4] {
        [
            ("AWS_ACCESS_KEY_ID", "test"),
            ("AWS_SECRET_ACCESS_KEY", "test"),
            ("AWS_ENDPOINT_URL", &self.relay.url),
            ("FATPKG_LOCK_TERM", "600"),
        ]
    }

    fn run(&self, arguments: &str) -> Ran {
        self.site.run_with(&self.variables(), arguments)
    }

    /// How many packages the repository has. It must be sound.
    #[track_caller]
    fn count(&self) -> usize {
        self.run(&format!("repo verify -s {REPOSITORY}")).ok();
        self.site.fmris(&self.variables(), REPOSITORY).len()
    }

    /// The stored bytes of its one payload, which the manifest must describe.
    #[track_caller]
    fn payload(&self) -> Vec<u8> {
        let manifest = self.run(&format!("repo contents -s {REPOSITORY}")).ok();
        let state = self.s3.state();
        let bytes = &state.objects.iter().find(|(key, _)| key.starts_with("r/publisher/test/file/")).unwrap().1.bytes;
        assert!(manifest.contains(&format!("chash={}", hash(bytes))), "{manifest}");
        assert!(state.uploads.is_empty());
        bytes.clone()
    }

    /// Has each request of a command fail in turn, from the same start.
    fn fail_each_request(&self, command: &str, fault: &Fault) {
        let before = self.s3.state().objects.clone();
        self.relay.reset();
        self.run(command).ok();
        for number in 0..self.relay.requests("").len() {
            self.s3.state().objects.clone_from(&before);
            self.relay.reset();
            self.relay.inject("", repeat_n(Fault::IgnoreRange, number).chain([fault.clone()]));
            let ran = self.run(command);
            let failed = self.relay.requests("").get(number).map(|head| head.lines().next().unwrap().to_owned());
            self.relay.reset();
            // A lock that could not be given up runs out, which tests/transport/bucket.rs waits for.
            self.s3.state().objects.retain(|key, _| !key.contains(".lock"));
            let count = self.count();
            assert_eq!((ran.status, count), (Some(if count == 0 { 1 } else { 0 }), count.min(1)), "{failed:?}: {ran}");
            if count == 0 {
                assert!(matches!(fault, Fault::Answer(400, _)), "{failed:?}: {ran}");
                self.run(command).ok();
                assert_eq!(self.count(), 1, "{failed:?}");
            }
        }
        self.s3.state().objects = before;
    }
}

/// Runs a test with a refusal, and with two ways to lose the answer to a request that took effect.
fn with_each_fault(test: fn(Fault)) {
    std::thread::scope(|scope| {
        for fault in [Fault::status(400), Fault::LoseAnswer, Fault::ReplaceAnswer(503)] {
            scope.spawn(move || test(fault));
        }
    });
}

#[test]
fn whichever_request_of_a_publication_fails_its_status_is_true() {
    with_each_fault(|fault| Setting::new(b"app").fail_each_request(PUBLISH, &fault));
}

#[test]
fn whichever_request_of_a_merge_fails_its_status_is_true() {
    with_each_fault(|fault| {
        let setting = Setting::new(b"");
        for arch in ["i386", "sparc"] {
            setting.site.create(&setting.variables(), &format!("s3://bucket/{arch}"));
            setting.site.write("app", arch);
            setting.run(&format!("publish -s s3://bucket/{arch} -d . app.p5m")).ok();
        }
        setting.s3.state().ignores_condition_on_copy = !matches!(fault, Fault::ReplaceAnswer(_));
        let merge = format!("merge -d {REPOSITORY} -s arch=i386,s3://bucket/i386 -s arch=sparc,s3://bucket/sparc");
        setting.fail_each_request(&merge, &fault);
    });
}

#[test]
fn a_conflict_is_not_taken_for_an_object_that_exists() {
    for (size, request) in [(100, "PUT /bucket/r/publisher/test/file/"), (LARGE, "?uploadId=")] {
        let setting = Setting::new(&noise(size));
        setting.relay.inject(request, [Fault::status(409)]);
        setting.run(PUBLISH).ok();
        assert!(setting.payload().len() > size);
    }
    let setting = Setting::new(b"app");
    setting.relay.inject("PUT /bucket/r/publisher/test/file/", repeat(Fault::status(409)));
    let variables = [&setting.variables()[..], &[("PKG_CLIENT_MAX_TIMEOUT", "1")]].concat();
    assert!(setting.site.run_with(&variables, PUBLISH).fails(1).contains("409 Conflict"));
    assert_eq!(setting.count(), 0);
}

#[test]
fn a_commit_that_took_effect_is_not_sent_again() {
    for fault in [Fault::LoseAnswer, Fault::ReplaceAnswer(503)] {
        let setting = Setting::new(b"app");
        setting.relay.reset();
        setting.relay.inject("PUT /bucket/r/fatpkg/commit.json", [fault]);
        setting.run(PUBLISH).ok();
        // The second clears the record.
        assert_eq!((setting.relay.requests("PUT /bucket/r/fatpkg/commit.json").len(), setting.count()), (2, 1));
    }
}

#[test]
fn a_commit_that_cannot_be_looked_up_is_not_called_a_failure() {
    let setting = Setting::new(b"app");
    setting.relay.reset();
    setting.run(PUBLISH).ok();
    let requests = setting.relay.requests("/fatpkg/commit.json");
    let before_commit = requests.iter().take_while(|head| head.starts_with("get ")).count();
    let faults = repeat_n(Fault::IgnoreRange, before_commit).chain([Fault::ReplaceAnswer(503)]);
    setting.relay.inject("/fatpkg/commit.json", faults.chain(repeat(Fault::status(403))));
    assert!(setting.run(PUBLISH).fails(3).contains("it is not known whether the change was committed"));
    setting.relay.reset();
    setting.run(&format!("repo fix -s {REPOSITORY}")).ok();
    assert_eq!(setting.count(), 2);
}

#[test]
fn a_lock_that_was_slow_to_take_is_renewed_before_it_is_used() {
    let setting = Setting::new(b"app");
    setting.relay.reset();
    setting.relay.inject("PUT /bucket/r/fatpkg/commit.lock", [Fault::Silence]);
    let times = [("FATPKG_LOCK_TERM", "9"), ("PKG_CLIENT_LOWSPEED_TIMEOUT", "5")];
    setting.site.run_with(&[&setting.variables()[..], &times].concat(), PUBLISH).ok();
    let requests = setting.relay.requests("PUT /bucket/r/fatpkg/commit.");
    let before_use = requests.iter().take_while(|head| head.contains("commit.lock"));
    assert!(before_use.count() >= 3, "{requests:?}");
}

#[test]
fn a_commit_whose_turn_has_run_out_is_made_if_nobody_came_first() {
    let setting = Setting::new(b"app");
    let no_renewal = [Fault::IgnoreRange].into_iter().chain(repeat(Fault::status(403)));
    setting.relay.inject("PUT /bucket/r/fatpkg/commit.lock", no_renewal);
    setting.relay.inject("PUT /bucket/r/fatpkg/tmp/", [Fault::Silence]);
    let times = [("FATPKG_LOCK_TERM", "8"), ("PKG_CLIENT_LOWSPEED_TIMEOUT", "9")];
    setting.site.run_with(&[&setting.variables()[..], &times].concat(), PUBLISH).ok();
    setting.relay.reset();
    assert_eq!(setting.site.fmris(&setting.variables(), REPOSITORY).len(), 1);
}

#[test]
fn a_depot_that_loses_its_lock_leaves_no_transaction_half_closed() {
    let setting = Setting::new(b"app");
    let times = [("FATPKG_LOCK_TERM", "1"), ("PKG_CLIENT_LOWSPEED_TIMEOUT", "2")];
    let variables = [&setting.variables()[..], &times].concat();
    let depot = Depot::start_with(&setting.site, &variables, &format!("-d {REPOSITORY}"));
    let no_renewal = [Fault::IgnoreRange].into_iter().chain(repeat(Fault::status(403)));
    setting.relay.inject("PUT /bucket/r/fatpkg/store.lock.shared/", no_renewal);
    setting.relay.inject("GET /bucket/r/fatpkg/commit.lock", [Fault::Silence]);
    let publish = format!("publish -s {} -d . app.p5m", depot.url);
    assert!(setting.site.run_with(&[("PKG_CLIENT_MAX_TIMEOUT", "1")], &publish).fails(1).contains("was not published"));
    assert!(!setting.s3.state().objects.keys().any(|key| key.contains("/trans/")));
    setting.relay.reset();
    assert_eq!(setting.count(), 0);
}

#[test]
fn a_service_with_no_conditional_way_to_copy_gets_an_upload() {
    let setting = Setting::new(b"app");
    setting.s3.state().ignores_condition_on_copy = true;
    setting.relay.inject("?uploads", repeat(Fault::status(501)));
    let depot = Depot::start_with(&setting.site, &setting.variables(), &format!("-d {REPOSITORY}"));
    setting.run(&format!("publish -s {} -d . app.p5m", depot.url)).ok();
    let writes = setting.relay.requests("PUT /bucket/r/publisher/test/file/");
    assert!(matches!(&writes[..], [head] if head.contains("if-none-match") && !head.contains("copy")), "{writes:?}");
    assert_eq!(setting.count(), 1);
}

#[test]
fn a_commit_is_finished_after_its_manifest_was_moved() {
    let setting = Setting::new(b"app");
    setting.relay.inject("PUT /bucket/r/publisher/test/catalog/", repeat(Fault::status(403)));
    setting.run(PUBLISH);
    assert!(setting.s3.state().objects.keys().any(|key| key.starts_with("r/publisher/test/pkg/app/")));
    setting.relay.reset();
    setting.run(PUBLISH).ok();
    assert_eq!(setting.count(), 2);
}

#[test]
fn a_payload_that_a_rival_has_just_stored_is_never_replaced() {
    for (size, ignores_condition_on_copy) in [(100, false), (100, true), (LARGE, true)] {
        let content = noise(size);
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        packer.write_all(&content).unwrap();
        let rival = packer.finish().unwrap();

        let setting = Setting::new(&content);
        setting.s3.state().ignores_condition_on_copy = ignores_condition_on_copy;
        setting.site.create(&setting.variables(), "s3://bucket/source");
        setting.run("publish -s s3://bucket/source -d . app.p5m").ok();
        let depot = Depot::start_with(&setting.site, &setting.variables(), &format!("-d {REPOSITORY}"));
        let before = setting.s3.state().objects.clone();
        for command in [
            PUBLISH.to_owned(),
            format!("recv -s s3://bucket/source -d {REPOSITORY} app"),
            format!("publish -s {} -d . app.p5m", depot.url),
        ] {
            setting.s3.state().objects.clone_from(&before);
            setting.s3.state().rival = Some(rival.clone());
            setting.run(&command).ok();
            assert!(setting.payload() == rival, "{size}: {command}");
        }
    }
}

#[test]
fn a_depot_moves_a_large_payload_in_parts() {
    let setting = Setting::new(&noise(LARGE));
    let depot = Depot::start_with(&setting.site, &setting.variables(), &format!("-d {REPOSITORY}"));
    setting.run(&format!("publish -s {} -d . app.p5m", depot.url)).ok();
    let copies = setting.relay.requests("PUT /bucket/r/publisher/test/file/");
    assert!(copies.len() == 2 && copies.iter().all(|head| head.contains("x-amz-copy-source-range")), "{copies:?}");
    assert!(setting.payload().len() > LARGE);
    assert_eq!(setting.count(), 1);
}
