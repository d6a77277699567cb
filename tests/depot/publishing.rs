//! Transactions, request by request.

use std::io::{Read, Write};

use fatpkg_test::{Depot, Reply, Site, gzip, hash, wait_until};
use insta::assert_snapshot;

const TOKEN: &str = "0123456789abcdef0123";

fn served(arguments: &str) -> (Site, Depot) {
    let site = Site::new();
    site.write("token", format!("\u{feff}{TOKEN}\r\n"));
    site.publish("repo", "base@1", &["file data/base path=base"]);
    let depot = Depot::start(&site, &format!("-d repo {arguments}"));
    (site, depot)
}

fn file(content: &str) -> String {
    format!(
        "file {} path={} mode=0644 owner=root group=bin pkg.size={}\n",
        hash(content),
        content.trim(),
        content.len()
    )
}

fn close(depot: &Depot, id: &str, manifest: &str) -> Reply {
    depot.send(&format!("POST /manifest/1/{id}"), &[], &gzip(manifest)).ok();
    depot.get(&format!("/close/0/{id}"))
}

#[test]
fn any_depot_can_take_the_next_step() {
    let (site, first) = served("");
    let (second, id) = (Depot::start(&site, "-d repo"), first.open("app@1"));
    second.upload(&id, &hash("new\n"), &gzip("new\n")).ok();
    drop(first);
    let closed = close(&Depot::start(&site, "-d repo"), &id, &file("new\n"));
    assert!(closed.header("package-fmri").starts_with("pkg://test/app@1,5.11:"), "{}", closed.refusal());
    assert_snapshot!(second.get(&format!("/close/0/{id}")).refusal(), @"
    400 there is no such transaction: it was closed or abandoned, or was idle for too long
    ");
    site.run("repo verify -s repo").ok();
}

#[test]
fn actions_describe_the_compressed_bytes_that_the_repository_holds() {
    let (site, depot) = served("");
    let id = depot.open("app@1");
    depot.upload(&id, &hash("base\n"), &gzip("base\n")).ok();
    depot.upload(&id, &hash("unused"), &gzip("unused")).ok();
    close(&depot, &id, &file("base\n").replace("path=", &format!("chash={} path=", hash(gzip("base\n"))))).ok();
    let payloads = site.paths_below("repo/publisher/test/file");
    assert_eq!(payloads.len(), 1);
    assert!(
        site.read(&site.manifest_of("app")).contains(&format!("chash={}", hash(fs_err::read(&payloads[0]).unwrap())))
    );
}

#[test]
fn actions_can_be_sent_one_at_a_time() {
    let (site, depot) = served("");
    let id = depot.open("pkg://test/app@1:20200101T000000Z");
    let add = |kind: &str, attributes: &[&str], body: &[u8]| {
        let headers: Vec<_> =
            attributes.iter().enumerate().map(|(at, it)| format!("X-IPkg-SetAttr{at}: {it}")).collect();
        depot.send(&format!("POST /add/0/{id}/{kind}"), &Vec::from_iter(headers.iter().map(String::as_str)), body)
    };
    add("set", &["name=list", "value=['a', 'b c']"], b"").ok();
    add("file", &["path=one", "mode=0644", "owner=root", "group=bin"], b"one\n").ok();
    add("file", &["path=empty", "mode=0644", "owner=root", "group=bin"], b"").ok();
    assert_snapshot!(add("link", &["path=../out", "target=x"], b"").refusal(), @"
    400 action:1:1: `../out` is not a path in an image: `..` could lead outside it
    ");
    assert_snapshot!(add("set", &["name=a", "value=['b', \"c\"]", "x y=z"], b"").refusal(), @"
    400 `x y` cannot name an attribute
    ");
    assert_eq!(depot.get(&format!("/close/0/{id}")).header("package-fmri"), "pkg://test/app@1,5.11:20200101T000000Z");
    assert!(site.read(&site.manifest_of("app")).contains("set name=list value=a value=\"b c\"\n"));
    site.shell("pkg image-create -F -p repo image; pkg -R image install app").ok();
    assert_eq!((site.read("image/one"), site.read("image/empty")), ("one\n".into(), String::new()));
    assert_snapshot!(depot.get("/open/0/app@1:20200101T000000Z").refusal(), @"
    400 pkg://test/app@1,5.11:20200101T000000Z is already published
    ");
}

#[test]
fn what_is_refused_or_abandoned_leaves_nothing() {
    let (site, depot) = served("--max-payload 1K --max-manifest 2K");
    let (before, id) = (site.paths_below("repo"), depot.open("app@1"));
    let mut bomb = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    bomb.write_all(&[0; 100_000]).unwrap();
    let (good, name, bomb) = (gzip("good"), hash("good"), bomb.finish().unwrap());
    let mut replies = vec![
        depot.upload(&id, &name, &gzip("evil")),
        depot.upload(&id, &name, b"good, but not compressed"),
        depot.upload(&id, &name, &good[..good.len() - 3]),
        depot.upload(&id, &name, &[&good[..], b"more"].concat()),
        depot.upload(&id, "../../../../escape", &good),
        depot.upload(&id, &name, &bomb),
        Reply::read(depot.begin(&format!("POST /file/1/{id}"), &[], 2000)),
        depot.send(&format!("POST /manifest/1/{id}"), &[], &bomb),
        depot.send(&format!("POST /manifest/1/{id}"), &[], b"set name=a value=b\nfile path"),
    ];
    depot.get(&format!("/abandon/0/{id}")).ok();
    let wrong_size = |content| file(content).replace("pkg.size=", "pkg.size=1");
    for manifest in [file("absent"), wrong_size("good"), wrong_size("base\n"), "set name=pkg.renamed value=true".into()]
    {
        let id = depot.open("app@1");
        depot.upload(&id, &name, &good).ok();
        replies.push(close(
            &depot,
            &id,
            &if manifest.contains("base") { manifest } else { manifest + "\n" + &file("good") },
        ));
        depot.get(&format!("/abandon/0/{id}")).ok();
    }
    assert_snapshot!(replies.iter().map(Reply::refusal).collect::<Vec<_>>().join("\n"), @"
    400 the upload's content has the hash b653891162a040e1bfe6e436bdcd93827e0c56e5, not fc19318dd13128ce14344d066510a982269c241b
    400 the upload is not gzip data: invalid gzip header
    400 the upload is not gzip data: unexpected end of file
    400 the upload is not gzip data: more follows its end
    400 `../../../../escape` is not the hash of a payload: expected 40 hex digits
    413 the payload is larger than this depot's limit of 1024 bytes
    413 the payload is larger than this depot's limit of 1024 bytes
    413 the manifest is larger than this depot's limit of 2048 bytes
    400 manifest:2:6: expected `name=value`, found `path`; a value with spaces needs quotes
    400 manifest:1:1: its payload 16ca7689b5f953679c1b2277cacb8702590a370d was not uploaded
    400 manifest:1:1: its size or content hash is not that of the payload that was uploaded
    400 manifest:1:1: the payload differs: its content does not have the size that the manifest gives
    400 manifest:1:1: a renamed package needs a `depend type=require` on its new name
    manifest:2:1: a renamed package cannot have a file action
    ");
    assert_eq!(site.paths_below("repo"), before);
}

#[test]
fn idle_transactions_and_stalled_uploads_are_cleared_away() {
    let (site, depot) = served("-t 1 --transaction-timeout 2");
    let (before, id) = (site.paths_below("repo"), depot.open("app@1"));
    depot.upload(&id, &hash("good"), &gzip("good")).ok();
    let mut stalled = depot.begin(&format!("POST /file/1/{id}"), &[], 100);
    stalled.write_all(b"only the start").unwrap();
    assert_snapshot!(Reply::read(stalled).refusal(), @"
    400 the upload did not arrive whole: the client stopped sending
    ");
    wait_until(|| site.paths_below("repo") == before);
    assert_eq!(depot.get(&format!("/close/0/{id}")).status, 400);
}

#[test]
fn open_transactions_are_limited() {
    let (_site, depot) = served("--max-transactions 2");
    let ids = [depot.open("a@1"), depot.open("b@1")];
    let refused = depot.get("/open/0/c@1");
    assert_eq!((refused.status, refused.header("retry-after")), (503, "2"));
    depot.get(&format!("/abandon/0/{}", ids[0])).ok();
    depot.open("c@1");
}

#[test]
fn closing_from_many_requests_at_once_publishes_once() {
    let (site, depot) = served("");
    let path = format!("GET /close/0/{}", depot.open("app@1"));
    let requests: Vec<_> = (0..8).map(|_| depot.begin(&path, &[], 0)).collect();
    let mut statuses: Vec<u16> = requests.into_iter().map(|it| Reply::read(it).status).collect();
    statuses.sort();
    assert_eq!(statuses, [200, 400, 400, 400, 400, 400, 400, 400]);
    assert_eq!(site.paths_below("repo/publisher/test/pkg/app").len(), 1);
}

#[test]
fn only_signatures_can_be_appended() {
    let (site, depot) = served("");
    let version = site.manifest_of("base").rsplit('/').next().unwrap().to_owned();
    let id = depot.get(&format!("/append/0/base@{version}")).header("transaction-id").to_owned();
    assert_snapshot!(depot.send(&format!("POST /manifest/1/{id}"), &[], b"link path=a target=b").refusal(), @"
    400 only signatures can be added to a published package
    ");
    assert_snapshot!(depot.get("/append/0/base@1").refusal(), @"
    400 pkg:/base@1,5.11 is not published here; give its full version, with the timestamp
    ");
}

#[test]
fn every_change_needs_the_token_and_no_reading_does() {
    let (site, guarded) = served("--token-file token");
    let (read_only, bearer) =
        (Depot::start(&site, "-d repo --readonly --token-file token"), format!("Authorization: Bearer {TOKEN}"));
    let id = guarded.send("GET /open/0/app@1", &[&bearer], b"").header("transaction-id").to_owned();
    let steps = [
        "POST /file/1/ID",
        "PUT /file/2/ID",
        "POST /manifest/1/ID",
        "POST /add/0/ID/set",
        "GET /close/0/ID",
        "GET /abandon/0/ID",
    ];
    for request in ["GET /open/0/b@1", "GET /append/0/b@1", "GET /admin/0?cmd=rebuild", "GET /index/0/refresh"]
        .iter()
        .chain(&steps)
    {
        let status = |depot: &Depot, headers: &[&str]| depot.send(&request.replace("ID", &id), headers, b"").status;
        let statuses = [
            status(&guarded, &[]),
            status(&guarded, &[&bearer[..bearer.len() - 1]]),
            status(&guarded, &[&bearer, "Sec-Fetch-Site: cross-site"]),
            status(&read_only, &[&bearer]),
        ];
        assert_eq!(statuses, [401, 401, 403, 403], "{request}");
    }
    guarded.get("/catalog/1/catalog.attrs").ok();
    guarded.send(&format!("GET /close/0/{id}"), &[&bearer], b"").ok();
}

#[test]
fn stopping_lets_a_request_under_way_finish() {
    let (site, depot) = served("");
    let (id, body) = (depot.open("app@1"), gzip("late"));
    let headers = [&*format!("X-IPkg-SetAttr0: basename={}", hash("late")), "Expect: 100-continue"];
    let mut upload = depot.begin(&format!("POST /file/1/{id}"), &headers, body.len());
    upload.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
    depot.terminate();
    wait_until(|| depot.connect().is_err());
    upload.write_all(&body).unwrap();
    Reply::read(upload).ok();
    assert_eq!(depot.finish(), (Some(0), String::new()));
    close(&Depot::start(&site, "-d repo"), &id, &file("late")).ok();
}

#[test]
fn what_an_action_says_of_a_payload_that_is_there_already_is_checked() {
    let (site, depot) = served("");
    let stored = site.read(&site.manifest_of("base"));
    let action = format!("{}\n", stored.lines().find(|line| line.starts_with("file")).unwrap());
    for (right, wrong) in
        [("pkg.size=5", "pkg.size=9"), ("pkg.size=5", "pkg.size=4"), ("file:sha512t_256", "file:sha256")]
    {
        let refusal = close(&depot, &depot.open("bad@1"), &action.replace(right, wrong)).refusal();
        assert!(refusal.starts_with("400") && refusal.contains("the payload differs"), "{wrong}: {refusal}");
    }
    close(&depot, &depot.open("corrected@1"), &action.replace("gzip:sha512t_256", "gzip:sha256")).ok();
    site.assert_intact("repo");
}

#[test]
fn a_depot_that_takes_only_some_packages_gives_status_3() {
    let (site, depot) = served("--max-manifest 1000");
    site.write("a.p5m", "set name=pkg.fmri value=a@1");
    site.write("b.p5m", format!("set name=pkg.fmri value=b@1\nset name=note value={}", "x".repeat(1000)));
    let message = site.run(&format!("publish -s {} --each a.p5m b.p5m", depot.url)).fails(3);
    assert!(message.contains("the depot took 1 of 2 packages"), "{message}");
}

#[test]
fn a_manifest_and_a_payload_are_taken_right_up_to_their_limits() {
    let (site, depot) = served("--max-payload 1K --max-manifest 1K");
    let (id, content) = (depot.open("app@1"), "x".repeat(1024));
    // The limits hold for the compressed bytes too.
    let gzip = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap()
    };
    depot.upload(&id, &hash(&content), &gzip(&content)).ok();
    // It has no final newline, so it is stored with more bytes than it comes with.
    let start = format!("file {} path=f mode=0644 owner=root group=bin\nset name=note value=", hash(&content));
    let manifest = format!("{start:x<1024}");
    assert_eq!(depot.send(&format!("POST /manifest/1/{id}"), &[], &gzip(&format!("{manifest}x"))).status, 413);
    assert_eq!(depot.upload(&id, &hash(format!("{content}x")), &gzip(&format!("{content}x"))).status, 413);
    depot.send(&format!("POST /manifest/1/{id}"), &[], manifest.as_bytes()).ok();
    depot.get(&format!("/close/0/{id}")).ok();
    site.assert_intact("repo");
}
