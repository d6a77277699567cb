//! Reading from a depot.

use std::io::Read;

use fatpkg_test::{Depot, Site, escaped, hash};
use insta::assert_snapshot;
use serde_json::Value;

fn served(arguments: &str) -> (Site, Depot) {
    let site = Site::new();
    let actions = ["file data/one path=one", "license data/Terms license=MIT", "set name=pkg.summary value='A server'"];
    site.publish("repo", "web/harbor@1.2-3", &actions);
    let depot = Depot::start(&site, &format!("-d repo {arguments}"));
    (site, depot)
}

#[test]
fn each_mode_lists_just_what_it_answers() {
    let listed = |arguments| {
        let (_site, depot) = served(arguments);
        let operations: Vec<String> = depot.get("/versions/0/").ok().lines().skip(1).map(str::to_owned).collect();
        let probes = ["/catalog/1/catalog.attrs", "/search/1/False_2_None_None_one", "/open/0/new@1", "/", "/health"];
        format!("{}\n{:?}", operations.join(", "), probes.map(|path| depot.get(path).status))
    };
    assert_snapshot!(listed(""), @"
    abandon 0, add 0, admin 0, append 0, catalog 1, close 0, file 0 1 2, index 0, info 0, manifest 0 1, open 0, p5i 0, publisher 0 1, search 0 1, status 0, versions 0
    [200, 200, 200, 200, 200]
    ");
    assert_snapshot!(listed("--readonly --disable-ops search/1,p5i"), @"
    catalog 1, file 0 1 2, info 0, manifest 0 1, publisher 0 1, search 0, status 0, versions 0
    [200, 404, 403, 200, 200]
    ");
    assert_snapshot!(listed("--mirror"), @"
    file 0 1 2, publisher 0 1, status 0, versions 0
    [404, 404, 403, 404, 200]
    ");
}

#[test]
fn objects_are_sent_as_stored_with_or_without_the_publisher() {
    let (site, depot) = served("");
    let (one, manifest) = (hash("one\n"), site.manifest_of("web%2Fharbor"));
    let version = manifest.rsplit('/').next().unwrap();
    for (path, file) in [
        (format!("file/0/{one}"), format!("repo/publisher/test/file/{}/{one}", &one[..2])),
        (format!("manifest/0/web%2Fharbor@{version}"), manifest.clone()),
        (format!("manifest/1/web/harbor@{version}"), manifest.clone()),
        ("catalog/1/catalog.base.C".into(), "repo/publisher/test/catalog/catalog.base.C".into()),
    ] {
        let stored = fs_err::read(site.path(&file)).unwrap();
        assert_eq!(depot.get(&format!("/{path}")).body, stored);
        assert_eq!(depot.get(&format!("/test/{path}")).body, stored);
        assert_eq!(depot.get(&format!("/other/{path}")).status, 404);
        assert_eq!(
            depot.get(&format!("/{path}")).header("cache-control").contains("immutable"),
            path.starts_with("file")
        );
    }
    let head = depot.send(&format!("HEAD /test/file/2/{one}"), &[], b"");
    for attribute in [
        head.header("x-ipkg-attr-0"),
        head.header("x-ipkg-attr-1"),
        &format!("pkg.csize={}", head.header("content-length")),
    ] {
        assert!(site.read(&manifest).split_whitespace().any(|word| word == attribute), "{attribute}");
    }
}

#[test]
fn ranges_and_validators_hold_for_small_and_streamed_payloads() {
    let (site, depot) = served("");
    let large: String = (0..30_000).map(|number| hash(number.to_string())).collect();
    site.write("large", &large);
    site.publish("repo", "large@1", &["file large path=large"]);
    for name in [hash("one\n"), hash(&large)] {
        let ask = |headers: &[&str]| depot.send(&format!("GET /test/file/1/{name}"), headers, b"");
        let (whole, stored) =
            (ask(&[]), fs_err::read(site.path(&format!("repo/publisher/test/file/{}/{name}", &name[..2]))).unwrap());
        let (size, tag) = (stored.len(), whole.header("etag"));
        assert!(whole.body == stored);
        for (range, part) in [("3-", 3..size), ("2-5", 2..6), ("-4", size - 4..size), ("1-99999999", 1..size)] {
            let reply = ask(&[&format!("Range: bytes={range}"), &format!("If-Range: {tag}")]);
            assert_eq!(reply.header("content-range"), format!("bytes {}-{}/{size}", part.start, part.end - 1));
            assert!(reply.status == 206 && reply.body == stored[part]);
        }
        assert_eq!(ask(&[&format!("Range: bytes={size}-")]).status, 416);
        assert_eq!(ask(&[&format!("If-None-Match: \"other\", W/{tag}")]).status, 304);
        for ignored in
            [&["Range: bytes=3-", "If-Range: \"other\""][..], &["Range: bytes=0-1,4-5"], &["Range: bytes=5-2"]]
        {
            assert!(ask(ignored).body == stored);
        }
    }
}

#[test]
fn nothing_but_catalogs_manifests_and_payloads_can_be_read() {
    let (site, depot) = served("");
    site.write("secret", "hidden");
    site.write("repo/publisher/test/catalog/notes", "hidden");
    for target in [
        "../../../../secret",
        "catalog./../../../../../secret",
        "notes",
        &site.path("secret").display().to_string(),
        "\0",
    ] {
        for operation in ["catalog/1", "manifest/0", "file/1", "info/0", "p5i/0", "abandon/0", ".."] {
            for spelling in [target.replace('\0', "%00"), escaped(target), escaped(&format!("{target}@1"))] {
                let reply = depot.get(&format!("/test/{operation}/{spelling}"));
                assert!(matches!(reply.status, 400 | 404), "{operation}/{spelling}: {}", reply.status);
            }
        }
    }
    assert_eq!(depot.get("/%2E%2E/catalog/1/catalog.attrs").status, 404);
    assert_eq!(site.read("secret"), "hidden");
}

#[test]
fn the_repository_its_publishers_and_packages_are_described() {
    let (site, depot) = served("");
    site.run("repo set -s repo -p test repository/refresh-seconds=60 publisher/alias=t").ok();
    let json = |path| serde_json::from_str::<Value>(&depot.get(path).ok()).unwrap();
    let status = &json("/status/0")["repository"];
    assert_eq!(
        (&status["configuration"]["publisher"]["prefix"], &status["publishers"]["test"]["package-count"]),
        (&"test".into(), &1.into())
    );
    assert_snapshot!(json("/test/publisher/1/"), @r#"
    {"packages":[],"publishers":[{"alias":"t","name":"test","packages":[],"repositories":[{"collection_type":"core","description":"","legal_uris":[],"mirrors":[],"name":"","origins":[],"refresh_seconds":60,"registration_uri":"","related_uris":[]}]}],"version":1}
    "#);
    assert_eq!(json("/p5i/0/harbor.p5i")["publishers"][0]["packages"][0], "web/harbor");
    let info = depot.get("/info/0/web/harbor").ok();
    assert_snapshot!(info.lines().filter(|it| !it.contains("Date:") && !it.contains("FMRI:")).collect::<Vec<_>>().join("\n"), @"
               Name: web/harbor
            Summary: A server
          Publisher: test
            Version: 1.2
      Build Release: 5.11
             Branch: 3
               Size: 10.00 B
    Compressed Size: 56.00 B

    License:
    Terms
    ");
}

#[test]
fn a_publisher_with_no_catalog_yet_can_be_used() {
    let site = Site::new();
    let depot = Depot::start(&site, "-d repo --set-property publisher.prefix=test");
    site.run(&format!("image-create -F -p {} image", depot.url)).ok();
    site.publish(&depot.url, "first@1", &["file data/one path=one"]);
    site.run("-R image refresh").ok();
    site.run("-R image install first").ok();
    assert_eq!(site.read("image/one"), "one\n");
}

#[test]
fn a_damaged_repository_is_unhealthy_and_only_the_log_names_its_files() {
    let (site, depot) = served("");
    fs_err::remove_file(site.path("repo/pkg5.repository")).unwrap();
    assert_snapshot!(depot.get("/health").refusal(), @"
    503 the depot cannot read or write its repository; its error log says why
    ");
    depot.terminate();
    assert!(
        depot.finish().1.contains(&format!("GET /health: there is no repository at `{}`", site.path("repo").display()))
    );
}

#[test]
fn a_silent_client_is_dropped_and_frees_its_place() {
    let (_site, depot) = served("-t 1 --max-connections 1");
    let mut silent = depot.connect().unwrap();
    assert_eq!(depot.get("/health").ok(), "ok\n");
    silent.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn each_request_is_one_line_of_the_log() {
    let (site, depot) = served("--log-access access.log");
    depot.send("GET /health", &["User-Agent: a \"quoted\"\tagent"], b"").ok();
    let log = site.read("access.log");
    let (start, end) = (log.split('[').next().unwrap(), log.split(']').nth(1).unwrap().rsplit_once(' ').unwrap().0);
    assert_snapshot!(format!("{start}[TIME]{end}"), @r#"
    127.0.0.1 - - [TIME] "GET /health HTTP/1.1" 200 3 "-" "a \"quoted\"\tagent"
    "#);
}

#[test]
fn addresses_that_work_with_pkg5s_depot_work_here() {
    let (site, depot) = served("--readonly true");
    site.publish("repo", "web/dock@1", &[]);
    site.publish("repo", "test/own@1", &[]);
    let version = site.manifest_of("web%2Fharbor").rsplit('/').next().unwrap().to_owned();
    for operation in ["info", "manifest", "p5i"] {
        assert!(depot.get(&format!("/{operation}/0/pkg:/test/web/harbor@{version}")).ok().contains("web/harbor"));
    }
    assert!(depot.get("/info/0/pkg:/test/own").ok().contains("Name: test/own"));
    let p5i: Value = serde_json::from_str(&depot.get("/p5i/0/web/*").ok()).unwrap();
    assert_eq!(p5i["publishers"][0]["packages"], serde_json::json!(["web/dock", "web/harbor"]));
    assert_eq!(depot.get("/en/search.shtml?token=dock").header("location"), "../?q=dock");
    let paths = ["/robots.txt", "/catalog/1/", "/info/0/absent", "/info/0/absent@1", "/p5i/0/absent*"];
    assert_eq!(paths.map(|path| depot.get(path).status), [200, 403, 400, 404, 404]);

    depot.signal(rustix::process::Signal::USR1);
    depot.get("/health").ok();
    depot.terminate();
    assert_eq!(depot.finish().0, Some(0));
}
