//! A depot behind a bad network: nothing wrong is ever kept, and nothing is lost.

use std::collections::BTreeSet;
use std::iter::repeat;

use fatpkg_test::{Depot, Fault, Ran, Relay, Site};
use insta::assert_snapshot;

const IMPATIENT: &[(&str, &str)] = &[("PKG_CLIENT_LOWSPEED_TIMEOUT", "1.5"), ("PKG_CLIENT_MAX_TIMEOUT", "3")];

/// The repository `served`, with one package, behind a relay.
struct Setting {
    site: Site,
    relay: Relay,
    _depot: Depot,
}

impl Setting {
    fn new() -> Self {
        let site = Site::new();
        site.sample("served");
        let depot = Depot::start(&site, "-d served");
        Self { relay: Relay::to(&depot.url), site, _depot: depot }
    }

    /// Copies everything into a new `copy` while the requests that have `text` meet these faults.
    fn copy(&self, text: &str, faults: impl IntoIterator<Item = Fault, IntoIter: Send + 'static>) -> Ran {
        let _ = fs_err::remove_dir_all(self.site.path("copy"));
        self.site.run("repo create copy").ok();
        self.relay.reset();
        self.relay.inject(text, faults);
        self.site.run_with(IMPATIENT, &format!("recv -s {} -d copy '*'", self.relay.url))
    }

    #[track_caller]
    fn survives(&self, text: &str, faults: &[Fault]) {
        let ran = self.copy(text, Vec::from(faults));
        assert_eq!(ran.status, Some(0), "{faults:?} on {text}: {ran}");
        assert!(self.relay.requests(text).len() >= faults.len(), "{faults:?} on {text} did not happen");
        assert!(self.site.stored("copy") == self.site.stored("served"), "{faults:?} on {text}");
    }

    /// The message of a copy that meets `fault` every time. It must have kept nothing.
    #[track_caller]
    fn defeated_by(&self, text: &str, fault: Fault) -> String {
        let message = self.copy(text, repeat(fault)).fails(1);
        assert!(self.site.stored("copy").is_empty() && self.site.fmris(&[], "copy").is_empty());
        message.lines().next().unwrap().to_owned()
    }

    fn publish(&self) -> Ran {
        self.publish_with("")
    }

    fn publish_with(&self, options: &str) -> Ran {
        self.site.write("new", "new");
        self.site.write("new.p5m", "set name=pkg.fmri value=new@1\nfile new path=new mode=0644 owner=root group=bin\n");
        self.site.run_with(IMPATIENT, &format!("publish {options} -s {} -d . new.p5m", self.relay.url))
    }
}

const READS: [&str; 7] =
    ["/versions/", "/status/", "/publisher/", "catalog.attrs", "catalog.base.C", "/manifest/", "/file/"];

#[test]
fn every_request_is_repeated_after_a_passing_failure() {
    let setting = Setting::new();
    for text in READS {
        setting.survives(text, &[Fault::status(429), Fault::status(503), Fault::LoseAnswer]);
        setting.survives(text, &[Fault::status(502), Fault::Truncate]);
    }
    setting.survives("/file/", &[Fault::NotHttp, Fault::Chunk]);
}

#[test]
fn an_altered_reply_is_fetched_again_past_any_cache() {
    let setting = Setting::new();
    for text in &READS[3..] {
        for fault in [Fault::Corrupt, Fault::Shorten] {
            setting.survives(text, &[fault]);
            assert!(setting.relay.requests(text)[1].contains("cache-control: no-cache"), "{text}");
        }
    }
}

#[test]
fn a_download_goes_on_from_where_it_stopped() {
    let setting = Setting::new();
    let size = setting.site.stored("served").values().map(Vec::len).max().unwrap();
    for fault in [Fault::Truncate, Fault::Stall] {
        setting.survives("/file/", &[fault]);
        assert!(setting.relay.requests("/file/")[1].contains(&format!("range: bytes={}-\r", size / 2)));
    }
    setting.survives("/file/", &[Fault::Truncate, Fault::IgnoreRange]);
}

#[test]
fn a_silent_or_crawling_server_is_left() {
    let setting = Setting::new();
    setting.survives("/manifest/", &[Fault::Silence]);
    setting.survives("/file/", &[Fault::Trickle]);
}

#[test]
fn a_lasting_failure_names_the_url_and_the_cause_and_keeps_nothing() {
    let setting = Setting::new();
    let cases = [
        ("/file/", Fault::status(503)),
        ("/file/", Fault::status(403)),
        ("/file/", Fault::status(404)),
        ("/file/", Fault::Truncate),
        ("/file/", Fault::Corrupt),
        ("/manifest/", Fault::Corrupt),
        ("catalog.base.C", Fault::Corrupt),
        ("catalog.attrs", Fault::status(404)),
        ("/versions/", Fault::Silence),
        ("/versions/", Fault::NotHttp),
        ("/versions/", Fault::status(200)),
        ("/versions/", Fault::Answer(302, "Location: /versions/0/\r\n".into())),
        ("/versions/", Fault::Answer(302, "Location: file:///versions\r\n".into())),
    ];
    let messages = cases.map(|(text, fault)| setting.defeated_by(text, fault)).join("\n");
    insta::with_settings!({filters => vec![("[0-9a-f]{40,}", "HASH"), (r"%3A\d+T\d+Z", "%3ATIME")]}, {
        assert_snapshot!(messages, @r#"
        fatpkg: cannot fetch `http://HOST/test/file/1/HASH`: the server answered 503 Service Unavailable: staged (6 attempts)
        fatpkg: cannot fetch `http://HOST/test/file/1/HASH`: the server answered 403 Forbidden: staged
        fatpkg: `http://HOST/test/file/1/HASH` is damaged: the payload is missing
        fatpkg: cannot copy `http://HOST/test/file/1/HASH`: the connection was cut off (3 attempts)
        fatpkg: `http://HOST/test/file/1/HASH` is damaged: it is not gzip data of 100000 bytes
        fatpkg: `http://HOST/test/manifest/0/app@1%2C5.11%3ATIME` is damaged: the manifest does not have the hash that the catalog gives for it
        fatpkg: `http://HOST/test/catalog/1/catalog.base.C` is damaged: it does not have the signature that catalog.attrs gives for it
        fatpkg: `http://HOST/test/catalog/1/catalog.attrs` is damaged: it is missing, though the depot says that it has packages
        fatpkg: cannot fetch `http://HOST/versions/0/`: the server stopped answering (3 attempts)
        fatpkg: cannot fetch `http://HOST/versions/0/`: the reply is not HTTP (http parse fail: invalid HTTP version) (3 attempts)
        fatpkg: there is no depot at `http://HOST/`: its `versions/0/` is not a list of operations
        fatpkg: cannot fetch `http://HOST/versions/0/`: the server redirects more than 5 times
        fatpkg: cannot fetch `http://HOST/versions/0/`: the server answered 302 Found with no usable place to go
        "#);
    });
}

#[test]
fn attempts_are_bounded_and_a_refusal_is_not_repeated() {
    let setting = Setting::new();
    for (status, attempts) in [(500, 3), (429, 6), (403, 1)] {
        setting.defeated_by("/file/", Fault::status(status));
        assert_eq!(setting.relay.requests("/file/").len(), attempts, "{status}");
    }
}

#[test]
fn a_clone_removes_nothing_when_the_catalog_cannot_be_had() {
    let Setting { site, relay, _depot } = Setting::new();
    site.publish("mirror", "kept@1", &["file data/kept path=kept"]);
    let before = site.stored("mirror");
    for text in ["catalog.attrs", "catalog.base.C"] {
        for fault in [Fault::status(404), Fault::status(503), Fault::Shorten] {
            relay.reset();
            relay.inject(text, repeat(fault));
            site.run_with(IMPATIENT, &format!("recv -s {} -d mirror --clone", relay.url)).fails(1);
            assert!(site.stored("mirror") == before);
        }
    }
}

#[test]
fn publishing_rides_out_a_busy_depot_and_publishes_once() {
    let setting = Setting::new();
    for text in ["/open/", "HEAD ", "POST /file/", "POST /manifest/", "/close/"] {
        setting.relay.inject(text, [Fault::status(429), Fault::status(503)]);
    }
    setting.relay.inject("POST /file/", [Fault::LoseAnswer]);
    setting.publish().ok();
    assert_eq!(setting.site.fmris(&[], "served"), ["pkg://test/app@1,5.11:TIME", "pkg://test/new@1,5.11:TIME"]);
    setting.site.run("repo verify -s served").ok();
}

#[test]
fn a_failed_publication_is_abandoned() {
    let setting = Setting::new();
    let before = setting.site.stored("served");
    setting.relay.inject("POST /manifest/", [Fault::status(400)]);
    setting.publish().fails(1);
    assert_eq!(setting.relay.requests("/abandon/").len(), 1);
    assert!(setting.site.stored("served") == before);
}

#[test]
fn a_commit_whose_answer_is_lost_is_looked_up_and_not_repeated() {
    let cases = [(Fault::LoseAnswer, ""), (Fault::ReplaceAnswer(503), ""), (Fault::ReplaceAnswer(504), "--no-catalog")];
    for (fault, options) in cases {
        let setting = Setting::new();
        setting.relay.inject("/close/", [fault]);
        assert!(setting.publish_with(options).ok().contains("pkg://test/new@1,5.11:TIME"));
        setting.site.run("repo refresh -s served").ok();
        assert_eq!((setting.relay.requests("/close/").len(), setting.site.fmris(&[], "served").len()), (1, 2));
    }
}

#[test]
fn a_commit_that_never_arrived_is_made_in_another_transaction() {
    let setting = Setting::new();
    // The same content as before must not pass for this publication.
    setting.publish().ok();
    setting.relay.reset();
    setting.relay.inject("POST /manifest/", [Fault::ReplaceAnswer(503)]);
    setting.relay.inject("/close/", [Fault::status(503)]);
    setting.publish().ok();
    for (text, count) in [("POST /manifest/", 3), ("/close/", 2)] {
        let heads = setting.relay.requests(text);
        let distinct: BTreeSet<_> = heads.iter().map(|head| head.lines().next()).collect();
        assert_eq!((heads.len(), distinct.len()), (count, count), "{text}");
    }
    assert_eq!(setting.site.fmris(&[], "served").len(), 3);
}

#[test]
fn a_commit_that_fails_says_what_is_known() {
    let setting = Setting::new();
    setting.relay.inject("/close/", repeat(Fault::status(503)));
    assert!(setting.publish().fails(1).contains("was not published"));
    assert_eq!(setting.site.fmris(&[], "served").len(), 1);

    setting.relay.reset();
    setting.relay.inject("/close/", [Fault::LoseAnswer]);
    setting.relay.inject("/abandon/", repeat(Fault::status(502)));
    assert!(setting.publish().fails(3).contains("it may have carried out the request all the same"));
    assert_eq!(setting.relay.requests("/close/").len(), 1);
}
