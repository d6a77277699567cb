use std::os::unix::fs::MetadataExt;

use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::{payload, recompressed};

const MERGE: &str = "merge -d fat -s arch=i386,i386 -s arch=sparc,sparc";

fn builds() -> Site {
    let site = Site::new();
    for arch in ["i386", "sparc"] {
        site.publish(arch, "app@1", &[&format!("file data/{arch} path=app"), "file data/doc path=doc facet.doc=true"]);
        site.publish(arch, "lib@1", &[&format!("link path=lib-{arch} target=x pkg.merge.blend=arch")]);
    }
    site.run("repo create fat").ok();
    site
}

#[test]
fn a_merge_tags_what_differs_shares_payloads_and_outlives_its_sources() {
    let site = builds();
    site.run(MERGE).ok();
    assert_snapshot!(site.actions("fat", "'*'"), @"
    set name=pkg.fmri value=pkg://test/app@1,5.11:TIME
    set name=variant.arch value=i386 value=sparc
    file 1da029 mode=0644 path=app variant.arch=i386
    file b2d1e8 mode=0644 path=app variant.arch=sparc
    file c29269 facet.doc=true mode=0644 path=doc
    set name=pkg.fmri value=pkg://test/lib@1,5.11:TIME
    set name=variant.arch value=i386 value=sparc
    link path=lib-i386 target=x
    link path=lib-sparc target=x
    ");
    let inode = |repository| site.path(&payload(repository, "sparc")).metadata().unwrap().ino();
    assert_eq!(inode("fat"), inode("sparc"));
    site.shell("rm -r i386 sparc").ok();
    site.assert_intact("fat");
}

#[test]
fn merging_again_or_with_n_changes_nothing() {
    let site = builds();
    let empty = site.files("fat");
    assert_snapshot!(site.run(&format!("{MERGE} -n '*' '!lib'")), @"pkg://test/app@1,5.11:TIME");
    assert_eq!(site.files("fat"), empty);
    site.run(MERGE).ok();
    let merged = site.files("fat/publisher");
    site.run(MERGE).ok();
    assert_eq!(site.files("fat/publisher"), merged);
}

#[test]
fn every_disagreement_is_listed_and_nothing_is_merged() {
    let site = builds();
    site.publish("i386", "app@2", &[]);
    site.publish("sparc", "lib@3", &[]);
    site.publish("sparc", "fine@1", &[]);
    let before = site.files("fat");
    assert_snapshot!(site.run(MERGE), @"
    ! fatpkg: nothing was merged:
    ! pkg://test/app: the versions differ:
    !   SITE/i386 has pkg://test/app@2,5.11:TIME
    !   SITE/sparc has pkg://test/app@1,5.11:TIME
    ! pkg://test/lib: the versions differ:
    !   SITE/i386 has pkg://test/lib@1,5.11:TIME
    !   SITE/sparc has pkg://test/lib@3,5.11:TIME
    !   help: fix these builds, or leave their packages out with '!NAME' or name a version with NAME@VERSION
    [1]
    ");
    assert_eq!(site.files("fat"), before);
}

#[test]
fn a_missing_or_cut_payload_merges_nothing() {
    for harm in ["rm", "truncate -s 12"] {
        let site = builds();
        site.shell(&format!("{harm} {}", payload("sparc", "sparc"))).ok();
        assert!(site.run(MERGE).fails(1).contains(&payload("sparc", "sparc")));
        assert_eq!(site.listed("fat"), "");
    }
}

#[test]
fn actions_describe_the_bytes_that_the_destination_holds() {
    let site = builds();
    site.write(&payload("fat", "doc"), recompressed("doc"));
    site.shell(&format!("rm {}", payload("i386", "i386"))).ok();
    site.write(&payload("i386", "i386"), recompressed("i386"));
    site.run(MERGE).ok();
    site.assert_intact("fat");
}

#[test]
fn bad_source_lists_are_usage_errors() {
    let site = builds();
    for (sources, message) in [
        ("-s i386", "expected variants and then a source"),
        ("-s arch=,i386", "expected NAME=VALUE"),
        ("-s arch=a,arch=b,i386", "given twice"),
        ("-s arch=a,debug=true,i386 -s arch=b,sparc", "has no value for variant.debug"),
        ("-s arch=a,debug=true,i386 -s arch=b,debug=false,sparc", "no source was given for arch=a,debug=false"),
    ] {
        let said = site.run(&format!("merge -d fat {sources}")).fails(2);
        assert!(said.contains(message), "{said}");
    }
    site.shell("mv i386 a=b,c; fatpkg merge -d fat -s arch=i386,./a=b,c").ok();
}

#[test]
fn manifest_files_merge_and_filter_without_a_repository() {
    let site = Site::new();
    let build = |flavor: &str, target: &str| {
        format!(
            "set name=pkg.flavor value='{flavor}'\nlink path=isa target={target}\nlink path=doc target=d facet.doc=true\n"
        )
    };
    site.write("plain", build("is: x86_64", "plain"));
    site.write("avx", build("is: x86_64(avx2)", "avx") + "signature algorithm=sha256 value=0 version=0\n");
    site.write("arm", build("", "arm"));
    assert_snapshot!(site.shell("pkgmerge --manifests -s arch=x86_64,plain -s arch=x86_64,avx -s arch=aarch64,arm | tee fat"), @r#"
    set name=pkg.flavor value="is: x86_64" value="is: x86_64(avx2)" variant.arch=x86_64
    set name=pkg.flavor value="" variant.arch=aarch64
    set name=variant.arch value=x86_64 value=aarch64
    link facet.doc=true path=doc target=d
    link flavor="is: x86_64" path=isa target=plain variant.arch=x86_64
    link flavor="is: x86_64(avx2)" path=isa target=avx variant.arch=x86_64 variant.pkg.flavored=true
    link path=isa target=arm variant.arch=aarch64
    ! pkgmerge: warning: its builds' signatures do not hold for the fat package and are dropped; sign it again
    "#);
    assert_snapshot!(site.shell("
        gets() { fatpkg filter fat \"$@\" | grep ^link | cut -d ' ' -f 2- | grep -o 'target=[a-z]*' | xargs; }
        gets --variant arch=x86_64
        gets --variant arch=x86_64 --flavor 'is: x86_64(avx2)' --facet doc=false
        gets --variant arch=aarch64
        fatpkg filter fat --variant arch=x86_64 --flavor 'is: ppc' || echo $?
        fatpkg filter fat --variant arch=sparc"), @"
    target=d target=plain
    target=avx
    target=d target=arm
    1
    ! fatpkg: no flavor of `fat` suits [is: ppc]; it has [is: x86_64], [is: x86_64(avx2)]
    ! fatpkg: the target would get nothing from `fat`: it is for variant.arch=x86_64 or aarch64, not sparc
    [1]
    ");
}

#[test]
fn declared_values_follow_the_last_source_of_each() {
    let site = Site::new();
    site.write("m", "link path=a target=b\n");
    let sources = ["sparc,debug=true", "i386,debug=true", "i386,debug=false", "sparc,debug=false"];
    let merged = site.run(&format!("merge --manifests {}", sources.map(|it| format!("-sarch={it},m")).join(" ")));
    assert!(merged.ok().starts_with("set name=variant.arch value=i386 value=sparc\n"));
}

#[test]
fn an_empty_manifest_file_does_not_pass_for_a_build() {
    assert!(
        Site::new().run("merge --manifests -s arch=i386,/dev/null").fails(1).contains("`/dev/null` has no actions")
    );
}
