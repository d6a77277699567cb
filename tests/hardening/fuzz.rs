//! Good input, mangled at random from a fixed seed, must never panic a parser. FUZZ_SCALE multiplies the rounds.

use std::fmt::{Debug, Display};
use std::io::{Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::str::FromStr;

use fatpkg_author::mogrify::Mogrifier;
use fatpkg_flavor::{Flavor, Override};
use fatpkg_image::fleet::Fleet;
use fatpkg_manifest::lineage::{Branch, Label, Lineage};
use fatpkg_manifest::{Fmri, FmriPattern, Manifest, TagDescription, Version};
use fatpkg_repo::search::Query;
use fatpkg_repo::{Access, Repository};
use fatpkg_test::{Depot, Relay, Site};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

const TOKENS: [&str; 34] = [
    "\"",
    "'",
    "\\",
    "\\\n",
    "\n",
    "\r",
    "\t",
    " ",
    "\0",
    "=",
    "@",
    ":",
    ",",
    ".",
    "-",
    "/",
    "//",
    "..",
    "(",
    ")",
    "[",
    "]",
    "<",
    ">",
    "$(",
    "%(",
    "*",
    "~!",
    "é",
    "\u{feff}",
    "😀",
    "0",
    "99999999999999999999999",
    "-1",
];

/// Calls `check` with each of many manglings of `samples`, and names the one that it panics on.
fn mangle(samples: &[impl AsRef<[u8]>], rounds: usize, mut check: impl FnMut(&[u8])) {
    let scale: usize = std::env::var("FUZZ_SCALE").map_or(1, |scale| scale.parse().unwrap());
    let (mut runner, edits) = (TestRunner::deterministic(), prop::collection::vec(any::<[usize; 3]>(), 1..4));
    for round in 0..rounds * scale {
        let mut bytes = samples[round % samples.len()].as_ref().to_vec();
        for [kind, at, choice] in edits.new_tree(&mut runner).unwrap().current() {
            let start = at % (bytes.len() + 1);
            let (end, token) = ((start + choice % 9).min(bytes.len()), TOKENS[choice % TOKENS.len()].as_bytes());
            let (end, new) = match kind % 12 {
                0..4 => (start, token.to_vec()),
                4..6 => (end, token.to_vec()),
                6..8 => (end, Vec::new()),
                8 => (end, bytes[start..end].repeat(2 + choice % 200)),
                9 => (bytes.len(), Vec::new()),
                _ => ((start + 1).min(bytes.len()), vec![choice as u8]),
            };
            bytes.splice(start..end, new);
        }
        let survived = catch_unwind(AssertUnwindSafe(|| check(&bytes))).is_ok();
        assert!(survived, "round {round}: {:?}", String::from_utf8_lossy(&bytes));
    }
}

fn mangle_text(samples: &[&str], rounds: usize, mut check: impl FnMut(&str)) {
    mangle(samples, rounds, |bytes| check(&String::from_utf8_lossy(bytes)));
}

/// Whatever is accepted must read back from its own text as the same value.
fn round_trips<T: FromStr<Err: Debug> + Display + PartialEq + Debug>(samples: &[&str]) {
    samples.iter().for_each(|sample| _ = sample.parse::<T>().unwrap());
    mangle_text(samples, 4000, |text| {
        if let Ok(value) = text.parse::<T>() {
            assert_eq!(value.to_string().parse::<T>().unwrap(), value);
        }
    });
}

#[test]
fn names_versions_and_flavors() {
    round_trips::<Version>(&["1.2.3,5.11-0.151:20260131T235959Z", "10"]);
    round_trips::<Fmri>(&["pkg://test.org/library/zlib@1.3,5.11-1:20260131T235959Z", "/a/b"]);
    round_trips::<FmriPattern>(&["pkg://test/lib*/z?ib@1.*-2[ssl is: x86]", "zlib@latest"]);
    round_trips::<Flavor>(&["use: ssl,~!gtk,kernel.smp is: x86(~sse2,!mmx) x86_64 target: arm"]);
    round_trips::<Override>(&["~qt is:", "is: x86_64(avx2)"]);
}

#[test]
fn labels() {
    round_trips::<Label>(&["vendor.example@os:1"]);
    round_trips::<Branch>(&["/vendor.example@os:1//patched", "/vendor.example@os:1/1.0-1/site.example@it:local"]);
    round_trips::<Lineage>(&["/vendor.example@os:1/2.2.3-4-2", "/a.example@os:1/1.0-1-0/b//c.example@it:d/1.0-1.2-3"]);
    mangle_text(&["a=vendor.example@os:1/1.0-1", "a=:1", "a=/v.example@os:1//p/1-1.1"], 4000, |text| {
        _ = text.parse::<FmriPattern>()
    });
}

#[test]
fn tag_descriptions_and_fleet_files() {
    let description = "file /bin/h\n# note\nimplements files update\ndatasource multitag\ninclude %(datadir)s/f/.*\n";
    TagDescription::read("t", description.as_bytes()).unwrap();
    mangle(&[description], 4000, |bytes| _ = TagDescription::read("t", bytes));
    let fleet = "install = [\"a@1\"]\n[image.one]\nvariants = { arch = \"i386\" }\nfacets = { \"doc.*\" = false }\nflavor = \"~gtk\"\n\
        automatic = [\"z:-docs@1\"]\npublishers = [\"a\", { name = \"b\", properties = { c = [1] } }]\n\
        frozen = { a = \"1\" }\noutside = { b = { location = \"/b\" } }\nmediators = { m = { version = \"1\" } }\n";
    Fleet::parse("f", fleet).unwrap();
    mangle_text(&[fleet], 2000, |text| _ = Fleet::parse("f", text));
}

const MANIFEST: &str = "set name=pkg.fmri value=a@1\n# note\nset name=pkg.flavor value=~gtk value=\"is: x86\"\n\
    file ab path=\"a b\" mode=0644 \\\n owner=root group='b\\'in' flavor=~gtk timestamp=20260131T235959Z\n\
    depend type=conditional fmri=b@2 predicate=c\nhardlink path=x/h target=../y mediator=m mediator-version=1\n\
    user username=u group=g uid=5\n";

#[test]
fn manifests() {
    assert!(Manifest::parse("m", MANIFEST).unwrap().problems().0.is_empty());
    let utf16: Vec<u8> = format!("\u{feff}{MANIFEST}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    mangle(&[MANIFEST.as_bytes(), MANIFEST.as_bytes(), &utf16], 4000, |bytes| {
        if let Some(manifest) = Manifest::read("m", bytes).ok().filter(|manifest| manifest.problems().0.is_empty()) {
            assert_eq!(Manifest::parse("m", &manifest.to_string()).unwrap(), manifest);
        }
    });
}

#[test]
fn transforms() {
    let rules = [
        "file path=usr/(?!lib)(.*)\\.[a-z&]+ -> edit path ^(u)sr \\\\1%<1>",
        "file dir -> emit link path=%(path;notfound='x',prefix=a) target=%{pkg.fmri}",
        "pkg -> print $(A)%{pkg.fmri;sep=,}",
        "dir path=(?P<n>.{1,3}?)\\Z -> default mode \"07 55\"",
    ];
    let samples = rules
        .map(|rule| format!("set name=pkg.fmri value=a@1\nfile path=usr/a.b\ndir path=$(A)\n<transform {rule}>\n"));
    mangle_text(&samples.each_ref().map(String::as_str), 1000, |text| {
        let mut mogrifier = Mogrifier::default();
        mogrifier.define("A", "opt");
        _ = mogrifier.read_text("m", text).and_then(|()| mogrifier.run());
    });
}

#[test]
fn search_queries() {
    mangle_text(&["<a:file:path:b* AND (c OR \"d e\")>", "::a? 'b c'"], 2000, |text| {
        _ = Query::parse(text, false, false).map(|query| query.hits(&"a@1".parse().unwrap(), MANIFEST));
    });
}

fn read_all(location: &str, access: &Access) -> Option<usize> {
    let repository = Repository::open_with(&location.parse().unwrap(), access).ok()?;
    let entries = repository.catalog(&"test".parse().unwrap()).ok()?;
    Some(entries.iter().filter(|entry| repository.manifest(&entry.fmri, None).is_ok()).count())
}

#[test]
fn catalog_updates() {
    let site = Site::new();
    site.publish("r", "a@1", &["depend type=require fmri=b"]);
    let (depot, mut access) = (Depot::start(&site, "-d r --readonly"), Access::default());
    let relay = Relay::to(&depot.url);
    (access.cache, access.proxy) = (Some(site.path("cache")), Some(relay.url.clone()));
    assert_eq!(read_all(&relay.url, &access), Some(1));
    site.shell("cp -a cache old").ok();
    site.publish("r", "b@1", &["depend type=require fmri=a"]);
    site.run("repo remove -s r a").ok();
    let log = site.shell("ls r/publisher/test/catalog/update.* | tail -n 1").ok();
    mangle(&[site.read(log.trim())], 60, |bytes| {
        site.write(log.trim(), bytes);
        site.shell("cp -a old/. cache").ok();
        relay.reset();
        // A log that does not lead to the present catalog is passed over, and the whole catalog is fetched.
        assert_eq!(read_all(&relay.url, &access), Some(1));
        assert!(!relay.requests("/update.").is_empty());
    });
}

#[test]
fn archives_and_their_indexes() {
    let site = Site::new();
    site.publish("r", "a@1", &["file data/f path=f"]);
    site.run("recv -s r -a -d good.p5p a").ok();
    let (good, path) = (fs_err::read(site.path("good.p5p")).unwrap(), site.path("bad.p5p").display().to_string());
    let read = |bytes: &[u8]| {
        site.write("bad.p5p", bytes);
        read_all(&path, &Access::default())
    };
    assert_eq!(read(&good), Some(1));
    mangle(&[&good], 300, |bytes| _ = read(bytes));

    // The index is the first member, and is compressed. A mangled one is padded to the same place.
    let mut archive = tar::Archive::new(&good[..]);
    let mut first = archive.entries().unwrap().next().unwrap().unwrap();
    let (start, size, mut index) = (first.raw_file_position() as usize, first.size() as usize, Vec::new());
    flate2::read::GzDecoder::new(&mut first).read_to_end(&mut index).unwrap();
    mangle(&[index], 300, |index| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        encoder.write_all(index).unwrap();
        let mut packed = encoder.finish().unwrap();
        packed.resize(size, 0);
        read(&[&good[..start], &packed, &good[start + size..]].concat());
    });
}
