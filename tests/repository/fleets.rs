//! `fleet` and `why`.

use fatpkg_test::Site;
use insta::assert_snapshot;

const FLEET: &str = r#"install = ["app"]

[image.web]
variants = { arch = "i386" }
facets = { "doc.*" = false }
flavor = "ssl"

[image.db]
variants = { arch = "sparc", debug.os = true }

[image.db2]
variants.arch = "sparc"
variants."debug.os" = "true"
"#;

fn site() -> Site {
    let site = Site::new();
    for arch in ["i386", "sparc"] {
        site.publish(
            arch,
            "app@1",
            &[
                "set name=pkg.flavor value=ssl value=!ssl",
                &format!("file data/{arch} path=bin/app"),
                "file data/man path=man/app.1 facet.doc.man=true",
                "depend type=require fmri=lib",
                "depend type=require fmri=crypto flavor=ssl",
            ],
        );
        site.publish(arch, "lib@1", &["depend type=require fmri=base"]);
    }
    site.publish("i386", "crypto@1", &[]);
    site.shell("pkgrepo create fat; pkgmerge -d fat -s arch=i386,i386 -s arch=sparc,sparc").ok();
    site.publish("fat", "pkg://test/base@1", &[]);
    site.write("fleet.toml", FLEET);
    site
}

#[test]
fn a_fleet_is_planned_by_kind_and_each_profile_that_fails_is_named() {
    let site = site();
    assert_snapshot!(site.run("fleet plan -s fat fleet.toml"), @"
    PACKAGE    web         db (+1)
    app        1[ssl] 28 B 1[!ssl] 56 B
    base       1 0 B       1 0 B
    crypto     1 0 B       -
    lib        1 0 B       1 0 B
    (download) 28 B        56 B
    ");
    site.write("fleet.toml", FLEET.replace("debug.os = true }", "debug.os = true }\nflavor = 'ssl'"));
    assert_snapshot!(site.shell("fatpkg fleet plan -s fat fleet.toml -F json | grep -o '\"profiles\":[^]]*]'"), @r#"
    "profiles":["web"]
    "profiles":["db"]
    "profiles":["db2"]
    ! fatpkg: db cannot be served:
    !   app@1[ssl] requires crypto, but crypto@1 is ruled out: it is for variant.arch=i386, not sparc
    [1]
    "#);
}

#[test]
fn every_fault_of_a_fleet_file_has_its_line() {
    let site = site();
    site.write(
        "bad.toml",
        "instal = []\n[image.a]\nvarients = {}\nfacets = { doc = 1 }\ninstall = ['a b']\n[image.b]\n",
    );
    assert_snapshot!(site.shell("
        fatpkg fleet plan -s fat bad.toml || echo '[image.a' | fatpkg fleet plan -s fat - || fatpkg fleet plan -s fat /dev/null ||
            fatpkg fleet apply fleet.toml wep -R none"), @r#"
    ! fatpkg: bad.toml:1:1: `instal` is not a key here: expected install, image; did you mean `install`?
    ! bad.toml:3:1: `varients` is not a key here: expected variants, facets, flavor, install; did you mean `variants`?
    ! bad.toml:4:18: expected true or false, not this integer
    ! bad.toml:5:12: `a b` is not a package pattern: a name has letters, digits, `_`, `-`, `.`, `+`, `/` and the wildcards `*` and `?`
    ! bad.toml:6:8: `b` needs an architecture, as in variants = { arch = "x86_64" }
    ! fatpkg: <stdin>:1:9: unclosed table, expected `]`
    ! fatpkg: /dev/null:1:1: there is no [image.NAME] table
    ! fatpkg: `fleet.toml` has no [image.wep]; did you mean `web`?
    [1]
    "#);
}

#[test]
fn applying_a_profile_gives_an_image_that_prints_it() {
    assert_snapshot!(site().shell("
        pkg image-create -p fat --variant arch=sparc i
        fatpkg fleet apply fleet.toml db -R i -q; cat i/bin/app
        fatpkg -R i fleet apply fleet.toml web -q; cat i/bin/app; ls i
        fatpkg fleet profile web -R i | tee own.toml
        fatpkg fleet apply own.toml web -R i"), @r#"
    sparc
    i386
    bin
    var
    [image.web]
    variants = { arch = "i386" }
    facets = { "doc.*" = false }
    flavor = "ssl"
    install = ["/app"]
    ! The image has this profile already.
    [4]
    "#);
}

#[test]
fn the_check_finds_flavors_that_cannot_be_installed_and_architectures_that_lag() {
    let site = site();
    assert_snapshot!(site.run("fleet check -s fat"), @"
    app@1[ssl] on arch=sparc:
      app@1[ssl] requires crypto, but crypto@1 is ruled out: it is for variant.arch=i386, not sparc
    4 package(s), 9 plan(s), 1 fault(s)
    [1]
    ");
    site.publish("fat", "pkg://test/crypto@2", &[]);
    site.run("fleet check -s fat").ok();
    site.publish("fat", "pkg://test/lib@2", &["set name=variant.arch value=i386"]);
    assert_snapshot!(site.run("fleet check -s fat lib"), @"
    lib@2 on arch=sparc:
      this architecture lags behind, at lib@1
    1 package(s), 1 plan(s), 1 fault(s)
    [1]
    ");
}

#[test]
fn why_names_the_chain_the_setting_and_the_scores() {
    let site = site();
    site.shell("pkg image-create -p fat --variant arch=sparc --facet 'doc.*=false' i; pkg -R i install -q app").ok();
    assert_snapshot!(site.shell("for it in base crypto /bin/app man/app.1 nothing; do pkg -R i why $it; echo; done"), @"
    base@1 is installed
      lib@1 requires base
      app@1 requires lib
      app@1 was asked for by name

    crypto@1 is not installed
      it is for variant.arch=i386, not sparc (the image sets variant.arch=sparc)
      the require dependency of app@1 on it is left out: it is for the flavor [ssl], and [!ssl] is installed

    bin/app is delivered
      - app@1: file variant.arch=i386
          it is for variant.arch=i386, not sparc (the image sets variant.arch=sparc)
      + app@1: file variant.arch=sparc
    app@1 is installed
      app@1 was asked for by name
      its flavors, scored for [is: sparc sparc64]:
        [ssl] does not fit: ssl rules it out
      * [!ssl] scores 0: !ssl +0

    man/app.1 is left out
      - app@1: file facet.doc.man=true
          facet.doc.man is off (the image sets facet.doc.*=false)
    app@1 is installed
      app@1 was asked for by name
      its flavors, scored for [is: sparc sparc64]:
        [ssl] does not fit: ssl rules it out
      * [!ssl] scores 0: !ssl +0

    ! pkg: `nothing` is neither a package nor a path of an installed one
    !   help: `search` finds paths in packages that are not installed
    [1]
    ");
    assert_snapshot!(site.run("-R i why -F json bin"), @r#"{"packages":[],"path":[{"actions":[],"package":{"flavors":[{"chosen":false,"flavor":"ssl","score":null,"terms":[["ssl",null]]},{"chosen":true,"flavor":"!ssl","score":0,"terms":[["!ssl",0]]}],"fmri":"pkg://test/app@1,5.11:TIME","installed":true,"reasons":["app@1 was asked for by name"],"system_flavor":"is: sparc sparc64"}}]}"#);
}

#[test]
fn the_guide_works_as_written() {
    let site = Site::new();
    site.run_guide(include_str!("../../docs/fleets.md"));
    assert!(site.path("edge/usr/bin/hello").is_file());
}
