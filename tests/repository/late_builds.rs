//! `merge --append`, the merge report, `thin` and `publish --each`.

use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::payload;

const ARCHES: [&str; 4] = ["i386", "sparc", "aarch64", "riscv64"];

fn builds() -> Site {
    let site = Site::new();
    for arch in ARCHES {
        let (program, header) = (format!("file data/{arch} path=app"), format!("file data/h-{arch} path={arch}.h"));
        let blended = header + " pkg.merge.blend=arch";
        site.publish(
            arch,
            "app@1",
            &[&program, &blended, "file data/doc path=doc facet.doc=true", "depend type=require fmri=lib"],
        );
    }
    site.publish("i386", "lib@1", &[]);
    site.publish("i386", "extra@1", &[]);
    site.shell("pkgrepo create fat; pkgmerge -d fat -s arch=i386,i386 -s arch=sparc,sparc").ok();
    site
}

fn sorted(site: &Site, repository: &str) -> Vec<String> {
    let mut lines = Vec::from_iter(site.actions(repository, "app@latest").lines().map(str::to_owned));
    lines.sort();
    lines
}

#[test]
fn a_late_build_joins_without_the_earlier_sources() {
    let site = builds();
    let before = site.files("fat/publisher/test/pkg");
    site.shell(
        "pkgrepo create whole; pkgmerge -d whole -s arch=i386,i386 -s arch=sparc,sparc -s arch=aarch64,aarch64
        rm -r i386 sparc; pkgmerge -d fat --append -s arch=aarch64,aarch64",
    )
    .ok();
    assert_eq!(sorted(&site, "fat"), sorted(&site, "whole"));
    site.assert_intact("fat");
    let after = site.files("fat/publisher/test/pkg");
    assert!(after.len() == before.len() + 1 && before.iter().all(|(name, bytes)| after[name] == *bytes));

    assert_snapshot!(site.run("merge -d fat --append -s arch=aarch64,aarch64"), @"! The destination has these builds already.");
    site.publish("aarch64", "app@1", &["link path=new target=x"]);
    assert!(site.run("merge -d fat --append -s arch=aarch64,aarch64").fails(1).contains("--replace takes the new one"));
    assert!(site.run("merge -d fat --append -s debug=true,aarch64").fails(1).contains("merged over other variants"));
    assert_eq!(site.files("fat/publisher/test/pkg"), after);
    site.run("merge -d fat --append --replace -s arch=aarch64,aarch64").ok();
    assert_snapshot!(site.actions("fat", "app@latest"), @"
    set name=pkg.fmri value=pkg://test/app@1,5.11:TIME
    set name=variant.arch value=i386 value=sparc value=aarch64
    depend fmri=lib type=require variant.arch=i386
    depend fmri=lib type=require variant.arch=sparc
    file 1da029 mode=0644 path=app variant.arch=i386
    file b2d1e8 mode=0644 path=app variant.arch=sparc
    file c29269 facet.doc=true mode=0644 path=doc variant.arch=i386
    file c29269 facet.doc=true mode=0644 path=doc variant.arch=sparc
    file e034f6 mode=0644 path=i386.h
    file 6223db mode=0644 path=sparc.h
    link path=new target=x variant.arch=aarch64
    ");
    site.publish("aarch64", "app@2", &[]);
    assert!(site.run("merge -d fat --append -s arch=aarch64,aarch64").fails(1).contains("the versions differ"));
}

#[test]
fn appends_side_by_side_lose_no_build() {
    let site = builds();
    site.shell(
        r#"pkgrepo create all
        for a in i386 sparc aarch64 riscv64; do pkgmerge -d all --append -s arch=$a,$a & jobs+=($!); done
        for job in "${jobs[@]}"; do wait $job; done"#,
    )
    .ok();
    assert_eq!(site.actions("all", "app@latest").matches("path=app variant.arch=").count(), ARCHES.len());
}

#[test]
fn without_a_record_of_the_blends_an_append_warns() {
    let site = builds();
    assert_snapshot!(site.shell("rm -r fat/publisher/test/merged; pkgmerge -d fat --append -s arch=aarch64,aarch64
        pkgrepo contents -s fat app@latest | grep -c 'path=app .*variant.arch='"), @"
    3
    ! pkgmerge: warning: app@1: its blends are unknown, as after a merge by pkg5, so the new build gets none
    ");
}

#[test]
fn the_report_counts_what_is_shared_and_warns_of_odd_builds() {
    let site = builds();
    // The header of a 64-bit x86 ELF file with no sections.
    site.write("elf", [&b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x02\0\x3e\0\x01"[..], &[0; 43]].concat());
    for arch in ["i386", "aarch64"] {
        let header = format!("file data/{arch} path=usr/include/a.h");
        site.publish(arch, "odd@1", &["file elf path=bin/a", "file elf path=lib/firmware/b", &header]);
    }
    let merge = "merge -d odd -s arch=i386,i386 -s arch=aarch64,aarch64";
    site.run("repo create odd").ok();
    assert_snapshot!(site.run(&format!("{merge} --strict --exempt '/lib/firmware/*'")), @"
    ! fatpkg: nothing was merged; fix these files, or allow them with --exempt:
    !   odd@1: bin/a is an ELF file for x86_64, in the build for aarch64
    !   odd@1: usr/include/a.h is a header, yet differs between aarch64 and i386
    [1]
    ");
    assert_eq!(site.listed("odd"), "");
    assert_snapshot!(site.run(&format!("{merge} --report")), @"
    PACKAGE SHARED SHARED-BYTES SPECIFIC SPECIFIC-BYTES SAVED-BYTES LACKING
    app@1   4      21           2        13             90
    extra@1 0      0            0        0              0           arch=aarch64
    lib@1   0      0            0        0              0           arch=aarch64
    odd@1   2      128          2        13             37
    (total) 6      149          4        26             127
    ! fatpkg: warning: odd@1: bin/a is an ELF file for x86_64, in the build for aarch64
    ! fatpkg: warning: odd@1: lib/firmware/b is an ELF file for x86_64, in the build for aarch64
    ! fatpkg: warning: odd@1: usr/include/a.h is a header, yet differs between aarch64 and i386
    ");
    assert_snapshot!(site.run(&format!("{merge} --strict --exempt '*' -F json lib")), @r#"
    {"packages":[{"blends_unknown":false,"dropped_signatures":false,"fmri":"pkg://test/lib@1,5.11:TIME","is_new":false,"lacking":[{"variant.arch":"aarch64"}],"saved_bytes":0,"shared":{"actions":0,"bytes":0},"specific":{"actions":0,"bytes":0},"warnings":[]}],"total":{"saved_bytes":0,"shared":{"actions":0,"bytes":0},"specific":{"actions":0,"bytes":0}}}
    ! The destination has these builds already.
    "#);
}

#[test]
fn an_install_from_a_thinned_repository_equals_one_from_the_fat_one() {
    let site = builds();
    assert_snapshot!(site.shell("
        pkgrepo create thin
        fatpkg thin -s fat -d thin --variant arch=i386 --facet doc=false app
        fatpkg thin -s fat -d thin --variant arch=i386 --facet doc=false -F json app
        fatpkg thin -s fat -d both.p5p --variant arch=i386 --variant arch=sparc
        for from in fat thin both.p5p; do
            pkg image-create -p $from --variant arch=i386 --facet doc=false on-$from; pkg -R on-$from install -q app
            diff -r -x var on-fat on-$from
        done
        fatpkg thin -s fat -d thin --variant arch=sparc || echo $?
        fatpkg thin -s fat -d thin --variant arch=sparc extra"), @r#"
    2 package(s), 3 file(s), 89 B
    {"bytes":89,"files":3,"packages":["pkg://test/app@1,5.11:TIME","pkg://test/lib@1,5.11:TIME"]}
    3 package(s), 5 file(s), 145 B
    1
    ! fatpkg: `SITE/thin` has pkg://test/app@1,5.11:TIME for other targets
    !   help: thin into a new repository, naming all the targets at once
    ! fatpkg: no package that matches `extra` is for these targets
    [1]
    "#);
    assert_eq!(["i386", "sparc", "doc"].map(|word| site.path(&payload("thin", word)).exists()), [true, false, false]);
    assert_snapshot!(site.actions("thin", "app"), @"
    set name=pkg.fmri value=pkg://test/app@1,5.11:TIME
    set name=variant.arch value=i386
    depend fmri=lib type=require
    file 1da029 mode=0644 path=app
    file e034f6 mode=0644 path=i386.h
    file 6223db mode=0644 path=sparc.h
    ");
}

const MANY: &str = r#"for n in 1 2 3 4 5 6; do
        mkdir -p proto/p$n; echo $n >proto/p$n/own; echo same >proto/p$n/same
        printf '%s\n' "set name=pkg.fmri value=p$n@1" "license own license=own" "license same license=same" >p$n.p5m
    done"#;

#[test]
fn many_manifests_are_published_in_one_commit_or_not_at_all() {
    let site = Site::new();
    assert_snapshot!(site.shell(&format!("{MANY}
        pkgrepo create r; pkgrepo add-publisher -s r test; cp p1.p5m p2.txt; mv proto/p3/own away
        fatpkg publish -s r --each -d 'proto/{{}}' p?.p5m p2.txt || pkgrepo list -Hs r
        mv away proto/p3/own
        fatpkg publish -s r --each -d 'proto/{{}}' p[123].p5m
        cat r/fatpkg/commit.json; echo")), @r#"
    pkg://test/p1@1,5.11:TIME
    pkg://test/p2@1,5.11:TIME
    pkg://test/p3@1,5.11:TIME
    PUBLISHED
    {"format":1,"sequence":1,"pending":null}
    ! fatpkg: p3.p5m:2:1: the payload `own` is not in `proto/p3`
    ! p2.txt:1:1: another manifest is also p1@1
    "#);
    site.assert_intact("r");
}

#[test]
fn with_a_fixed_date_the_same_inputs_give_the_same_bytes() {
    let site = Site::new();
    site.shell(&format!(
        "{MANY}
        export SOURCE_DATE_EPOCH=1700000000
        for threads in 1 7; do
            export RAYON_NUM_THREADS=$threads
            for r in a b fat; do pkgrepo create $threads/$r; pkgrepo add-publisher -s $threads/$r test; done
            fatpkg publish -s $threads/a --each -d 'proto/{{}}' p?.p5m
            fatpkg publish -s $threads/b --each -d proto/p1 p?.p5m
            pkgmerge -d $threads/fat -s arch=a,$threads/a
            pkgmerge -d $threads/fat --append -s arch=b,$threads/b
        done
        ls 1/a/publisher/test/pkg/p1/*20231114T221320Z"
    ))
    .ok();
    assert_eq!(site.files("1"), site.files("7"));
    assert!(
        site.shell("SOURCE_DATE_EPOCH=soon fatpkg publish -s 1/a -d proto/p1 p1.p5m")
            .fails(1)
            .contains("SOURCE_DATE_EPOCH")
    );
}
