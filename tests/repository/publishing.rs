use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::{payload, recompressed};

fn site() -> Site {
    let site = Site::new();
    site.shell("pkgrepo create r; pkgrepo add-publisher -s r test").ok();
    site
}

#[test]
fn several_manifests_and_directories_make_one_package() {
    let site = site();
    site.write("first/a", "from first\n");
    site.write("second/a", "from second\n");
    site.write("second/etc/b", "b\n");
    site.write("head.p5m", "set name=pkg.fmri value=p@1.0\n");
    site.write(
        "body.p5m",
        "file a path=a mode=0644 owner=root group=bin\nfile path=etc/b mode=0644 owner=root group=bin",
    );
    assert_snapshot!(site.shell("
        touch -d '2020-02-03 04:05:06' second/etc/b
        PKG_REPO=r pkgsend publish -T b -d first -d second head.p5m body.p5m
        gzip -dc r/publisher/test/file/*/* | sort
        head -qc 10 r/publisher/test/file/*/* | od -An -tx1 -w10 -v"), @"
    pkg://test/p@1.0,5.11:TIME
    PUBLISHED
    b
    from first
     1f 8b 08 00 00 00 00 00 02 ff
     1f 8b 08 00 00 00 00 00 02 ff
    ");
    assert_snapshot!(site.actions("r", "p"), @"
    set name=pkg.fmri value=pkg://test/p@1.0,5.11:TIME
    file 316568 mode=0644 path=a
    file 89e6c9 mode=0644 path=etc/b timestamp=20200203T040506Z
    ");
    site.assert_intact("r");
}

#[test]
fn every_fault_is_reported_in_one_run_and_nothing_is_published() {
    let site = site();
    let before = site.files("r");
    site.write("here", "here");
    site.write(
        "p.p5m",
        "set name=pkg.fmri value=p@1
frob path=a
dir path=a mode=0999 owner=root group=bin
file absent path=b mode=0644 owner=root group=bin
file here path=../c mode=0644 owner=root group=bin
",
    );
    assert_snapshot!(site.run("publish -s r -d . p.p5m"), @"
    ! fatpkg: p.p5m:2:1: `frob` is not an action type: expected set, depend, group, user, dir, file, hardlink, link, driver, license, legacy, signature
    ! p.p5m:3:1: `0999` is not a mode: expected octal, such as 0644 or 4755
    ! p.p5m:4:1: the payload `absent` is not in `.`
    ! p.p5m:5:1: `../c` is not a path in an image: `..` could lead outside it
    [1]
    ");
    assert_snapshot!(site.shell("sed 2d p.p5m | pkgsend publish -s r -d ."), @"
    ! pkgsend: <stdin>:2:1: `0999` is not a mode: expected octal, such as 0644 or 4755
    ! <stdin>:3:1: the payload `absent` is not in `.`
    ! <stdin>:4:1: `../c` is not a path in an image: `..` could lead outside it
    [1]
    ");
    assert_eq!(site.files("r"), before);
}

#[test]
fn a_manifest_reads_the_same_however_it_was_saved() {
    let site = site();
    let text = "set name=pkg.fmri value=p@1\r\nset name=pkg.summary \\\r\n  value=\"Grüße\" \r\n";
    site.write("bom.p5m", format!("\u{feff}{text}"));
    site.write("wide.p5m", Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes)));
    site.shell("pkgsend -s r publish bom.p5m; pkgsend -s r publish wide.p5m").ok();
    assert_eq!(site.run("repo contents -s r").ok().matches("set name=pkg.summary value=Grüße\n").count(), 2);
    assert!(site.read("r/publisher/test/catalog/catalog.summary.C").contains(r"Gr\u00FC\u00DFe"));
}

#[test]
fn parallel_publishers_lose_nothing() {
    for create in [
        "pkgrepo create r; pkgrepo add-publisher -s r test",
        "pkgsend -s r create-repository --set-property publisher.prefix=test",
    ] {
        let site = Site::new();
        site.shell(&format!(r#"{create}
            echo shared >shared
            for n in $(seq 24); do
                echo $n >own$n
                printf '%s\n' "set name=pkg.fmri value=p$((n % 8))@1" "license own$n license=own" "license shared license=shared" |
                    pkgsend -s r publish -d . $( ((n % 3)) || echo --no-catalog) &
                jobs+=($!)
                ((n % 6)) || {{ pkgrepo refresh -s r & jobs+=($!); }}
            done
            for job in "${{jobs[@]}}"; do wait $job; done
            pkgrepo refresh -s r"#)).ok();
        assert_eq!(site.listed("r").lines().count(), 24);
        site.assert_intact("r");
        assert_eq!(site.files("r/fatpkg/tmp").len(), 0);
    }
}

#[test]
fn a_payload_that_is_there_already_is_described_as_it_is_stored() {
    let site = site();
    site.write(&payload("r", "x"), recompressed("x"));
    site.publish("r", "p@1", &["file data/x path=x"]);
    assert_eq!(fs_err::read(site.path(&payload("r", "x"))).unwrap(), recompressed("x"));
    site.assert_intact("r");
}

#[test]
fn a_new_package_does_not_inherit_a_damaged_payload() {
    let site = site();
    site.publish("r", "p@1", &["file data/x path=x"]);
    site.write(&payload("r", "x"), recompressed("y"));
    assert!(site.run("publish -s r -d . manifest.p5m").fails(1).contains("is damaged"));
    site.run("repo fix -s r").ok();
    site.run("publish -s r -d . manifest.p5m").ok();
    site.assert_intact("r");
}

#[test]
fn a_file_too_large_to_hold_is_streamed() {
    let site = site();
    site.write("large", Vec::from_iter((0..13u32 << 20).map(|at| (at >> 12) as u8)));
    site.shell(
        "printf 'set name=pkg.fmri value=p@1\nlicense large license=l' | pkgsend -s r publish -d .
        gzip -dc r/publisher/test/file/*/* | cmp - large",
    )
    .ok();
    site.assert_intact("r");
}

#[test]
fn timestamps_are_kept_only_on_request_and_signatures_never() {
    let site = site();
    site.write("p.p5m", "set name=pkg.fmri value=p@1:20200203T040506Z\nsignature algorithm=sha256 value=0 version=0\n");
    assert_snapshot!(site.shell("
        pkgsend -s r -D allow-timestamp publish p.p5m
        pkgsend -s r publish p.p5m
        ls r/publisher/test/pkg/p | grep -c 20200203
        pkgsend -s r publish --allow-timestamp p.p5m"), @"
    pkg://test/p@1,5.11:TIME
    PUBLISHED
    pkg://test/p@1,5.11:TIME
    PUBLISHED
    1
    ! pkgsend: warning: p.p5m:2:1: the signature is left out; sign the package once it is published
    ! pkgsend: warning: p.p5m:2:1: the signature is left out; sign the package once it is published
    ! pkgsend: warning: p.p5m:2:1: the signature is left out; sign the package once it is published
    ! pkgsend: pkg://test/p@1,5.11:TIME is already published
    [1]
    ");
}

#[test]
fn version_3_holds_one_publisher() {
    assert_snapshot!(Site::new().shell("
        pkgsend -s r create-repository || echo $?
        pkgsend -s r create-repository --set-property publisher.prefix=nightly
        echo 'set name=pkg.fmri value=p@1' | pkgsend -s r publish
        ls r r/pkg
        pkgrepo add-publisher -s r other || echo $?
        echo 'set name=pkg.fmri value=pkg://other/p@1' | pkgsend -s r publish"), @"
    1
    pkg://nightly/p@1,5.11:TIME
    PUBLISHED
    r:
    catalog
    cfg_cache
    fatpkg
    file
    index
    pkg
    tmp
    trans

    r/pkg:
    p
    1
    ! pkgsend: a version 3 repository needs a publisher
    !   help: add --set-property publisher.prefix=NAME
    ! pkgrepo: `SITE/r` is a version 3 repository, which cannot have publishers added
    ! pkgsend: `SITE/r` has no publisher `other`
    [1]
    ");
}
