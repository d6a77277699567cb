//! Every command, with a depot in place of a directory.

use fatpkg_test::{Depot, Fault, Relay, Site};
use insta::assert_snapshot;

#[test]
fn a_merge_takes_any_mix_of_sources_and_can_end_on_a_depot() {
    let site = Site::new();
    ["served", "fat"].iter().for_each(|name| site.create(&[], name));
    let (depot, fat) = (Depot::start(&site, "-d served"), Depot::start(&site, "-d fat"));
    for (place, arch) in [(depot.url.as_str(), "i386"), ("packed", "sparc"), ("plain", "aarch64")] {
        site.publish(place, "tools/app@1", &[&format!("file data/{arch} path=app"), "file data/doc path=doc"]);
    }
    site.run("recv -s packed -a -d packed.p5p '*'").ok();
    let sources = format!("-s arch=i386,{} -s arch=sparc,packed.p5p -s arch=aarch64,plain", depot.url);
    for _ in 0..2 {
        site.run(&format!("merge -d {} {sources}", fat.url)).ok();
    }
    assert_eq!(site.fmris(&[], &fat.url), ["pkg://test/tools/app@1,5.11:TIME"]);
    site.run(&format!("repo verify -s {}", fat.url)).ok();
    site.run("repo create local").ok();
    site.run(&format!("merge -d local {sources}")).ok();
    assert!(site.stored("fat") == site.stored("local"));
}

#[test]
fn a_copy_to_a_depot_keeps_manifests_and_sends_only_what_it_lacks() {
    let site = Site::new();
    site.create(&[], "served");
    let depot = Depot::start(&site, "-d served");
    let relay = Relay::to(&depot.url);
    site.publish("source", "app@1", &["file data/one path=a", "file data/both path=b"]);
    site.publish("source", "app@2", &["file data/two path=a", "file data/both path=b"]);
    site.publish("source", "pkg://other/app@1", &["file data/both path=b"]);
    for (pattern, uploads) in [("pkg://test/app@1", 2), ("'*'", 2), ("'*'", 0)] {
        relay.reset();
        site.run(&format!("recv -s source -d {} {pattern}", relay.url)).ok();
        assert_eq!((relay.requests("POST /file/").len(), relay.requests("GET /test/file/").len()), (uploads, 0));
    }
    assert!(site.stored("served") == site.stored("source"));
}

#[test]
fn twenty_publishers_at_once_lose_nothing() {
    let site = Site::new();
    site.create(&[], "served");
    let depot = Depot::start(&site, "-d served");
    site.publish_twenty(&[], &[&depot.url], &depot.url);
}

#[test]
fn connections_are_kept() {
    let site = Site::new();
    let files: Vec<_> = (0..60).map(|number| format!("file data/{number} path=f{number}")).collect();
    site.publish("served", "app@1", &files.iter().map(String::as_str).collect::<Vec<_>>());
    ["served-too", "copy"].iter().for_each(|name| site.create(&[], name));
    let depots = ["served", "served-too"].map(|name| Depot::start(&site, &format!("-d {name}")));
    let [from, to] = depots.each_ref().map(|depot| Relay::to(&depot.url));
    site.run_with(&[("FATPKG_CONNECTIONS", "3")], &format!("recv -s {} -d {} app", from.url, to.url)).ok();
    assert_eq!((from.requests("GET /test/file/").len(), to.requests("POST /file/").len()), (60, 60));
    assert!(from.connections() <= 3 && to.connections() <= 3, "{} and {}", from.connections(), to.connections());
}

#[test]
fn a_deferred_package_is_listed_after_a_refresh() {
    let site = Site::new();
    site.create(&[], "served");
    let depot = Depot::start(&site, "-d served");
    site.write("m.p5m", "set name=pkg.fmri value=app@1\n");
    site.run(&format!("publish -s {} --no-catalog m.p5m", depot.url)).ok();
    assert!(site.fmris(&[], "served").is_empty());
    site.run(&format!("repo refresh -s {}", depot.url)).ok();
    assert_eq!(site.fmris(&[], &depot.url).len(), 1);
}

#[test]
fn what_a_depot_cannot_do_is_refused_by_name() {
    let site = Site::new();
    site.sample("served");
    let (depot, closed) = (Depot::start(&site, "-d served"), Depot::start(&site, "-d served --readonly"));
    let commands = [
        format!("publish -s {} -d . manifest.p5m", closed.url),
        format!("repo set -s {} publisher/prefix=other", depot.url),
        format!("repo create {}", depot.url),
        format!("repo list -s {}/no/such", depot.url),
    ];
    assert_snapshot!(commands.map(|command| site.run_with(&[], &command).fails(1)).concat(), @r#"
    fatpkg: the depot `http://HOST/` is read-only
    fatpkg: this cannot be done through the depot `http://HOST/`
      help: run the command on the directory or bucket that the depot serves
    fatpkg: this cannot be done through the depot `http://HOST/`
      help: run the command on the directory or bucket that the depot serves
    fatpkg: there is no depot at `http://HOST/no/such/`: it has no `versions/0/`
    "#);
    assert!(site.run(&format!("repo remove -s {} app", depot.url)).fails(2).contains("cannot be done through"));
    let setting = site.run_with(&[("PKG_CLIENT_MAX_TIMEOUT", "many")], &format!("repo list -s {}", depot.url));
    assert_snapshot!(setting, @r#"
    ! fatpkg: `many` is not a whole number: it is the value of PKG_CLIENT_MAX_TIMEOUT
    [1]
    "#);
}

#[test]
fn a_proxy_is_asked_for_whole_urls_unless_the_host_is_excepted() {
    let site = Site::new();
    site.sample("served");
    let depot = Depot::start(&site, "-d served");
    let proxy = Relay::to(&depot.url);
    let with_password = proxy.url.replace("//", "//me:secret@");
    let publish = format!("publish -s {} -d . manifest.p5m", depot.url);
    site.run_with(&[("http_proxy", &with_password)], &publish).ok();
    let requests = proxy.requests("");
    assert!(requests.len() > proxy.connections());
    assert_eq!(requests, proxy.requests(&format!(" {}/", depot.url)));
    assert!(requests.iter().all(|head| head.contains("proxy-authorization: basic bwu6c2vjcmv0")));

    proxy.reset();
    site.run_with(&[("http_proxy", &proxy.url), ("no_proxy", "example.org, 127.0.0.0/8")], &publish).ok();
    assert_eq!(proxy.connections(), 0);

    proxy.inject("", [Fault::status(407)]);
    assert_snapshot!(site.run_with(&[], &format!("{publish} --proxy {with_password}")), @r#"
    ! fatpkg: cannot fetch `http://HOST/versions/0/`: the proxy http://***@HOST answered 407 Proxy Authentication Required
    [1]
    "#);
}

#[test]
fn the_token_goes_only_with_publishing_and_only_to_the_depot_that_was_named() {
    const TOKEN: &str = "0123456789abcdef";
    let site = Site::new();
    site.sample("served");
    site.write("token", TOKEN);
    let depot = Depot::start(&site, "-d served --token-file token");
    let (relay, elsewhere) = (Relay::to(&depot.url), Relay::to(&depot.url));
    let publish =
        |token: &str| site.run_with(&[("FATPKG_TOKEN", token)], &format!("publish -s {} -d . manifest.p5m", relay.url));
    assert_snapshot!(["", "wrong", "two words"].map(|token| publish(token).fails(1)).concat(), @r#"
    fatpkg: the depot `http://HOST/` asks who is publishing
      help: put the depot's token in FATPKG_TOKEN, or present a client certificate with --cert and --key
    fatpkg: the depot `http://HOST/` does not accept the token
      help: put the depot's token in FATPKG_TOKEN, or present a client certificate with --cert and --key
    fatpkg: the token must be one word of ASCII characters
    "#);

    relay.reset();
    publish(&format!("{TOKEN}\r\n")).ok();
    assert!(relay.requests("/close/")[0].contains(TOKEN));
    assert!(["/versions/", "HEAD "].iter().all(|text| !relay.requests(text)[0].contains(TOKEN)));

    relay.inject("/open/", [Fault::Answer(307, format!("Location: {}/open/0/app@1\r\n", elsewhere.url))]);
    publish(TOKEN).fails(1);
    assert!(!elsewhere.requests("/open/")[0].contains(TOKEN));
}

#[test]
fn a_depot_is_heard_when_it_refuses_a_large_upload() {
    let site = Site::new();
    site.create(&[], "served");
    let depot = Depot::start(&site, "-d served --max-payload 1M");
    site.write("m.p5m", "set name=pkg.fmri value=app@1\nfile large path=large mode=0644 owner=root group=bin\n");
    let publish = |size| {
        site.write("large", fatpkg_test::noise(size));
        site.run(&format!("publish -s {} -d . m.p5m", depot.url))
    };
    publish(500_000).ok();
    let message = publish(8_000_000).fails(1);
    assert!(message.contains("413 Payload Too Large"), "{message}");
}
