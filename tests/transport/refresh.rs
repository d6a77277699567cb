//! What an image relies on: a catalog that is kept between runs, and quick failure of a dead origin.

use fatpkg_repo::{Access, CatalogEntry, Content, Repository};
use fatpkg_test::{Depot, Fault, Relay, Site};

/// Naming the relay as the proxy keeps any proxy of the caller's environment out of it.
fn access(site: &Site, relay: &Relay) -> Access {
    let mut access = Access::default();
    (access.cache, access.proxy) = (Some(site.path("cache")), Some(relay.url.clone()));
    access
}

fn catalog(repository: &Repository) -> Vec<CatalogEntry> {
    repository.catalog(&"test".parse().unwrap()).unwrap()
}

#[test]
fn a_refresh_fetches_only_the_logs_and_always_gives_the_depots_catalog() {
    let site = Site::new();
    site.sample("served");
    let depot = Depot::start(&site, "-d served");
    let relay = Relay::to(&depot.url);
    // How many parts it fetched, and whether any log.
    let refresh = || {
        let remote = Repository::open_with(&depot.url.parse().unwrap(), &access(&site, &relay)).unwrap();
        assert_eq!(catalog(&remote), catalog(&Repository::open(&site.path("served").as_path().into()).unwrap()));
        let fetched = (
            relay.requests("/1/catalog.").len() - relay.requests("attrs").len(),
            !relay.requests("/update.").is_empty(),
        );
        relay.reset();
        fetched
    };
    let publish = |fmri| site.publish("served", fmri, &["depend type=require fmri=x", "set name=pkg.summary value=é"]);
    publish("lib@1");
    assert_eq!(refresh(), (3, false));
    assert_eq!(refresh(), (0, false));

    ["app@10", "app@2", "zoo@1"].into_iter().for_each(publish);
    site.run("repo remove -s served lib app@2").ok();
    assert_eq!(refresh(), (0, true));

    publish("after/lost-log@1");
    relay.inject("/update.", std::iter::repeat(Fault::Shorten));
    assert_eq!(refresh(), (3, true));

    publish("after/rebuild@1");
    site.run("repo rebuild -s served").ok();
    assert_eq!(refresh(), (3, false));

    for file in walkdir::WalkDir::new(site.path("cache")).into_iter().flatten().filter(|it| it.file_type().is_file()) {
        fs_err::write(file.path(), fs_err::read_to_string(file.path()).unwrap().replace("zoo", "zap")).unwrap();
    }
    assert_eq!(refresh(), (3, false));
}

#[test]
fn a_server_that_keeps_failing_is_given_a_rest() {
    let site = Site::new();
    site.sample("served");
    let depot = Depot::start(&site, "-d served --mirror");
    let relay = Relay::to(&depot.url);
    let local = Repository::open(&site.path("served").as_path().into()).unwrap();
    let manifest = local.manifest(&catalog(&local)[0].fmri, None).unwrap();
    let content = manifest.actions.iter().find_map(|action| Content::try_from(action).ok()).unwrap();
    let mirror = Repository::open_mirror(&depot.url.parse().unwrap(), &access(&site, &relay)).unwrap();
    assert_eq!(relay.connections(), 0);
    let unpack = || {
        let mut bytes = Vec::new();
        mirror.unpack(&"test".parse().unwrap(), &content, &mut bytes, "memory").map(|()| bytes)
    };
    relay.inject("/file/", [Fault::Corrupt]);
    assert!(unpack().unwrap() == fs_err::read(site.path("large")).unwrap());

    relay.reset();
    relay.inject("/file/", std::iter::repeat(Fault::status(503)));
    assert!((0..50).all(|_| unpack().is_err()));
    assert_eq!(relay.requests("/file/").len(), 4 * 8);
}
