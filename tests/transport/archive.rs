//! `.p5p` archives.

use std::io::Read;

use fatpkg_test::Site;
use insta::assert_snapshot;

/// `source`, with two publishers and a name too long for a plain tar header, and `all.p5p` made of it.
fn archived() -> Site {
    let site = Site::new();
    site.sample("source");
    site.publish("source", &format!("pkg://other/{}end@1", "long/".repeat(20)), &["file data/one path=one"]);
    site.run("recv -s source -a -d all.p5p '*'").ok();
    site
}

#[test]
fn an_archive_gives_back_what_went_in_and_is_the_same_each_time() {
    let site = archived();
    site.run("recv -s all.p5p -a -d again.p5p '*'").ok();
    assert!(fs_err::read(site.path("all.p5p")).unwrap() == fs_err::read(site.path("again.p5p")).unwrap());
    site.run("repo create copy").ok();
    site.run(&format!("recv -s file://{} -d copy '*'", site.path("all.p5p").display())).ok();
    assert!(site.stored("copy") == site.stored("source"));
    site.run("repo verify -s all.p5p").ok();
}

#[test]
fn the_index_comes_first_and_says_where_each_member_is() {
    let site = archived();
    let mut archive = tar::Archive::new(fs_err::File::open(site.path("all.p5p")).unwrap());
    let mut entries = archive.entries().unwrap().map(Result::unwrap);
    let mut first = entries.next().unwrap();
    let comment = first.pax_extensions().unwrap().unwrap().next().unwrap().unwrap().value().unwrap().to_owned();
    assert_eq!((&*first.path_bytes(), &*comment), (&b"pkg5.index.0.gz"[..], "pkg5.archive.version.0"));
    let end = |entry: &tar::Entry<'_, _>| entry.raw_file_position() + entry.size().next_multiple_of(512);
    let (base, mut index) = (end(&first), String::new());
    flate2::read::GzDecoder::new(first).read_to_string(&mut index).unwrap();
    let (mut expected, mut offset) = (String::new(), base);
    for entry in entries {
        let (name, kind) = (entry.path().unwrap().display().to_string(), entry.header().entry_type().as_byte() as char);
        expected += &format!("{name}\0{}\0{}\0{}\0{kind}\0\n", offset - base, end(&entry) - offset, entry.size());
        offset = end(&entry);
    }
    assert_eq!(index, expected);
}

#[test]
fn a_plain_tar_file_of_a_repository_is_an_archive_too() {
    let site = archived();
    site.shell("tar -C source -cf plain.tar .").ok();
    assert_eq!(site.fmris(&[], "plain.tar"), site.fmris(&[], "source"));
    site.run("repo verify -s plain.tar").ok();
}

#[test]
fn an_archive_is_never_changed_and_a_failure_leaves_none() {
    let site = archived();
    let before = fs_err::read(site.path("all.p5p")).unwrap();
    let commands =
        ["recv -s source -a -d all.p5p app", "publish -s all.p5p -d . manifest.p5m", "repo remove -s all.p5p app"];
    assert_snapshot!(commands.map(|command| site.run(command).fails(1)).concat(), @r#"
    fatpkg: `SITE/all.p5p` already exists, and an archive cannot be added to
    fatpkg: `SITE/all.p5p` is an archive, which cannot be changed
      help: `fatpkg recv` copies packages from an archive to a repository, and with `-a` to a new archive
    fatpkg: `SITE/all.p5p` is an archive, which cannot be changed
      help: `fatpkg recv` copies packages from an archive to a repository, and with `-a` to a new archive
    "#);
    assert!(fs_err::read(site.path("all.p5p")).unwrap() == before);

    site.shell("mkdir out; fatpkg recv -n -s source -a -d out/dry.p5p app; rm -r source/publisher/test/file").ok();
    site.run("recv -s source -a -d out/failed.p5p '*'").fails(1);
    assert_eq!(site.path("out").read_dir().unwrap().count(), 0);
}

#[test]
fn a_damaged_archive_is_refused_with_the_reason() {
    let site = archived();
    let whole = fs_err::read(site.path("all.p5p")).unwrap();
    let changed = |text: &[u8], skip: usize| {
        let mut bytes = whole.clone();
        bytes[whole.windows(text.len()).position(|it| it == text).unwrap() + skip] ^= 1;
        bytes
    };
    let cases = [
        Vec::new(),
        b"set name=pkg.fmri value=app@1\n".repeat(40),
        whole[..700].to_vec(),
        whole[..whole.len() / 2].to_vec(),
        changed(b"archive.version.0", 16),
        changed(b"\x1f\x8b", 30),
        changed(b"publisher/test/pkg/app/1", 3),
        changed(&fatpkg_test::noise(100_000)[5000..5020], 0),
    ];
    site.run("repo create copy").ok();
    let messages = cases.map(|bytes| {
        site.write("bad.p5p", bytes);
        site.run("recv -s bad.p5p -d copy '*'").fails(1).lines().next().unwrap().to_owned()
    });
    assert!(site.fmris(&[], "copy").is_empty());
    insta::with_settings!({filters => vec![(r"byte \d+", "byte N"), (r"index is damaged.*", "index is damaged")]}, {
        assert_snapshot!(messages.join("\n"), @r#"
        fatpkg: `SITE/bad.p5p` cannot be read as a package archive: it is not an uncompressed tar file
        fatpkg: `SITE/bad.p5p` cannot be read as a package archive: it is not an uncompressed tar file
        fatpkg: `SITE/bad.p5p` cannot be read as a package archive: it is cut short
        fatpkg: `SITE/bad.p5p` cannot be read as a package archive: it is cut short
        fatpkg: `SITE/bad.p5p` has format version 1, which this fatpkg does not know
        fatpkg: `SITE/bad.p5p` cannot be read as a package archive: its index is damaged
        fatpkg: `SITE/bad.p5p` cannot be read as a package archive: the header at byte N is damaged
        fatpkg: `SITE/bad.p5p(publisher/test/file/29/29382f1304fdb5cbc335ca0bf05fc52958f3cd67)` is damaged: it is not gzip data of 100000 bytes
        "#);
    });
}
