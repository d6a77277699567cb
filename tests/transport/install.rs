//! Installing across a bad network: an image gets the right bytes, or stays as it was.

use std::iter::repeat;

use fatpkg_test::{Depot, Fault, Relay, Site, noise};

const IMPATIENT: &[(&str, &str)] = &[("PKG_CLIENT_LOWSPEED_TIMEOUT", "2"), ("PKG_CLIENT_MAX_TIMEOUT", "2")];

fn create_image(site: &Site, origin: &str) {
    site.run(&format!("image-create -F --variant arch=i386 -p test={origin} image")).ok();
}

#[test]
fn a_corrupt_reply_never_reaches_an_image() {
    let site = Site::new();
    site.sample("served");
    let depot = Depot::start(&site, "-d served");
    let relay = Relay::to(&depot.url);
    create_image(&site, &relay.url);
    for text in ["/manifest/", "/file/"] {
        for fault in [Fault::Corrupt, Fault::Shorten, Fault::Truncate, Fault::status(503)] {
            relay.inject(text, repeat(fault));
            let message = site.run_with(IMPATIENT, "-R image install app").fails(1);
            assert!(message.contains(&format!("http://HOST/test{text}")), "{message}");
            assert!(!site.path("image/large").exists());
            relay.reset();
        }
    }
    relay.inject("/file/", [Fault::Stall, Fault::IgnoreRange]);
    site.run_with(IMPATIENT, "-R image install app").ok();
    assert!(fs_err::read(site.path("image/large")).unwrap() == noise(100_000));
}

#[test]
fn a_mirror_takes_over_from_an_origin_that_fails() {
    let site = Site::new();
    let files: Vec<_> = (0..40).map(|number| format!("file data/{number} path=f{number}")).collect();
    site.publish("served", "app@1", &files.iter().map(String::as_str).collect::<Vec<_>>());
    let (depot, mirror) = (Depot::start(&site, "-d served"), Depot::start(&site, "-d served --mirror"));
    let relay = Relay::to(&depot.url);
    create_image(&site, &relay.url);
    site.run(&format!("-R image set-publisher -m {} test", mirror.url)).ok();
    for fault in [Fault::Shorten, Fault::status(503), Fault::LoseAnswer] {
        relay.reset();
        relay.inject("/file/", repeat(fault));
        site.run_with(IMPATIENT, "-R image install app").ok();
        assert!(!relay.requests("/file/").is_empty());
        assert!((0..40).all(|number| site.read(&format!("image/f{number}")) == format!("{number}\n")));
        site.run("-R image uninstall app").ok();
    }
}

#[test]
fn an_image_refreshes_from_the_logs() {
    let site = Site::new();
    site.sample("served");
    let depot = Depot::start(&site, "-d served");
    let relay = Relay::to(&depot.url);
    create_image(&site, &relay.url);
    site.publish(&depot.url, "app@2", &["file data/two path=two"]);
    relay.reset();
    site.run("-R image refresh").ok();
    assert_eq!(relay.requests("/1/catalog."), relay.requests("catalog.attrs"));
    site.run("-R image install app").ok();
    assert_eq!(site.read("image/two"), "two\n");
}
