use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::{payload, recompressed};

fn site() -> Site {
    let site = Site::new();
    site.publish("r", "web/app@1.9", &["file data/old path=app", "file data/shared path=doc"]);
    site.publish(
        "r",
        "web/app@1.10-3",
        &["file data/new path=app", "file data/shared path=doc", "set name=pkg.summary value='An app'"],
    );
    site.publish("r", "pkg://other/gone@1", &["set name=pkg.obsolete value=true"]);
    site
}

#[test]
fn packages_are_listed_newest_first_in_every_format() {
    assert_snapshot!(site().shell("
        pkgrepo list -s r
        pkgrepo -s r list -HF tsv -p test app@1.9 | cut -f 1-6,8
        pkgrepo -s r list -F json app@latest | sed -E 's/\"timestamp\":\"[0-9TZ]*\",//'
        pkgrepo -s r info -HF tsv | cut -f 1-3
        pkgrepo -s r contents -t set,dir gone
        pkgrepo -s r list -H gone absent || echo $?
        pkgrepo -s r list -p nobody || echo $?
        pkgrepo list"), @r#"
    PUBLISHER NAME                                          O VERSION
    other     gone                                          o 1:TIME
    test      web/app                                         1.10-3:TIME
    test      web/app                                         1.9:TIME
    test	web/app		1.9	5.11	None	pkg://test/web/app@1.9,5.11:TIME
    [{"branch":"3","build-release":"5.11","name":"web/app","pkg.fmri":"pkg://test/web/app@1.10,5.11-3:TIME","pkg.summary":[{"value":["An app"]}],"publisher":"test","release":"1.10","version":"1.10,5.11-3:TIME"}]
    other	1	online
    test	1	online
    set name=pkg.fmri value=pkg://other/gone@1,5.11:TIME
    set name=pkg.obsolete value=true
    other gone                                          o 1:TIME
    3
    1
    ! pkgrepo: no package matches `absent`
    ! pkgrepo: `SITE/r` has no publisher `nobody`
    ! pkgrepo: name the repository with -s
    [2]
    "#);
}

#[test]
fn the_default_publisher_gets_a_catalog_when_only_others_have_packages() {
    assert_snapshot!(Site::new().shell("
        echo 'set name=pkg.fmri value=pkg://other/app@1' > app.p5m
        for r in direct later labelled merged copied; do pkgrepo create $r; pkgrepo set -s $r publisher/prefix=main; done
        {
          pkgsend -s direct publish app.p5m
          pkgsend -s later publish --no-catalog app.p5m; pkgrepo refresh -s later
          echo 'set name=pkg.fmri value=app@1' | fatpkg publish -s labelled --label example.com@ex:trunk
          pkgmerge -d merged -s arch=i386,direct -s arch=sparc,later
          pkgrecv -s direct -d copied app
        } > /dev/null 2>&1
        ls */publisher/main/catalog/*
        pkgrepo verify -s direct
        echo 'set name=pkg.fmri value=lib@1' | pkgsend -s direct publish > /dev/null
        pkgrepo info -s direct -HF tsv | cut -f 1,2"), @r"
    copied/publisher/main/catalog/catalog.attrs
    direct/publisher/main/catalog/catalog.attrs
    labelled/publisher/main/catalog/catalog.attrs
    later/publisher/main/catalog/catalog.attrs
    merged/publisher/main/catalog/catalog.attrs
    main	1
    other	1
    ");
}

#[test]
fn a_damaged_default_catalog_is_not_made_to_look_empty() {
    assert_snapshot!(Site::new().shell("
        pkgrepo create r; pkgrepo set -s r publisher/prefix=main
        echo 'set name=pkg.fmri value=lib@1' | pkgsend -s r publish > /dev/null
        rm r/publisher/main/catalog/catalog.attrs
        echo 'set name=pkg.fmri value=pkg://other/app@1' | pkgsend -s r publish > /dev/null
        ls r/publisher/*/catalog/catalog.attrs
        pkgrepo list -s r -p main 2>&1 | grep -o 'it is missing'"), @r"
    r/publisher/other/catalog/catalog.attrs
    it is missing
    [1]
    ");
}

#[test]
fn properties_are_set_whole_or_not_at_all() {
    assert_snapshot!(site().shell(r#"
        pkgrepo set -s r 'repository/signature-required-names=(a "b c")' publisher/prefix=other
        pkgrepo set -s r publisher/prefix=test repository/version=9 || echo $?
        pkgrepo get -s r
        pkgrepo set -s r -p test 'repository/name=A (test)' repository/origins=http://a.example repository/refresh_seconds=60
        pkgrepo get -s r -p test -HF tsv repository/{name,origins,refresh_seconds,mirrors,description}
        pkgrepo get -s r -p all -F json repository/origins
        pkgrepo set -s r -p test repository/orgins=x || echo $?
        pkgrepo get -s r no/such"#), @r#"
    1
    SECTION    PROPERTY                     VALUE
    publisher  prefix                       other
    repository check-certificate-revocation False
    repository signature-required-names     (a b\ c)
    repository trust-anchor-directory       /etc/ssl/pkg/
    repository version                      4
    test	repository	description	""
    test	repository	mirrors	()
    test	repository	name	A\ \(test\)
    test	repository	origins	(http://a.example)
    test	repository	refresh-seconds	60
    [{"property":"origins","publisher":"other","section":"repository","value":[]},{"property":"origins","publisher":"test","section":"repository","value":["http://a.example"]}]
    1
    ! pkgrepo: `9` is not a value for this property: repository/version cannot be changed
    ! pkgrepo: `repository/orgins` is not a publisher property: expected publisher/alias or repository/NAME; did you mean `origins`?
    ! pkgrepo: there is no property `no/such`
    [1]
    "#);
}

#[test]
fn publishers_come_and_go() {
    assert_snapshot!(site().shell("
        pkgrepo add-publisher -s r test || echo $?
        pkgrepo add-publisher -s r test third || echo $?
        pkgrepo remove-publisher -s r test nobody || echo $?
        pkgrepo remove-publisher -ns r test
        ls r/publisher
        pkgrepo remove-publisher -s r third test
        ls r/publisher
        pkgrepo get -Hs r publisher/prefix"), @r#"
    4
    3
    1
    Would remove test (1 package(s))
    other
    test
    third
    Removed third (0 package(s))
    Removed test (1 package(s))
    other
    publisher prefix other
    ! pkgrepo: `SITE/r` already has `test`
    ! pkgrepo: `SITE/r` already has `test`
    ! pkgrepo: `SITE/r` has no publisher `nobody`
    ! The default is now other, the only publisher left.
    "#);
}

#[test]
fn removal_takes_only_what_no_other_package_has() {
    let site = site();
    site.publish("r", "cli/app@1", &[]);
    let before = site.files("r/publisher");
    assert_snapshot!(site.shell("
        pkgrepo remove -s r app || echo $?
        pkgrepo remove -s r web/app absent || echo $?
        pkgrepo remove -s r -d 19990101 web/app || echo $?
        pkgrepo remove -s r -n web/app"), @"
    1
    1
    1
    2 package(s) will be removed:
    	pkg://test/web/app@1.10,5.11-3:TIME
    	pkg://test/web/app@1.9,5.11:TIME
    ! pkgrepo: `app` matches several packages; name one of cli/app, web/app
    ! pkgrepo: no package matches `absent`
    ! pkgrepo: nothing was removed
    ! pkgrepo: no matching package was published on 19990101
    ");
    assert_eq!(site.files("r/publisher"), before);
    site.run("repo remove -s r app@1.9").ok();
    assert_eq!(["old", "new", "shared"].map(|word| site.path(&payload("r", word)).exists()), [false, true, true]);
    site.assert_intact("r");
}

#[test]
fn every_kind_of_damage_is_found_and_fixed() {
    let (old, catalog, manifest) =
        (payload("r", "old"), "r/publisher/test/catalog", "r/publisher/test/pkg/web%2Fapp/1.9*");
    for (harm, message, survivors) in [
        (format!("rm {old}"), "the payload is missing", 2),
        (format!("truncate -s 15 {old}"), "not gzip data", 2),
        (format!("cp other {old}"), "its content has the hash", 2),
        (format!("sed -i s/0644/0777/ {manifest}"), "does not have the hash that the catalog gives", 2),
        (format!("rm {manifest}"), "the manifest is missing", 2),
        ("touch r/publisher/test/pkg/web%2Fapp/notes".into(), "not named like a manifest", 3),
        (format!("sed -i s/1.9/1.8/ {catalog}/catalog.base.C"), "catalog.base.C` is damaged", 3),
        (format!("rm {catalog}/catalog.summary.C"), "catalog.summary.C` is damaged", 3),
        (format!("echo '{{' >{catalog}/catalog.attrs"), "catalog.attrs` is damaged", 3),
        (format!("rm {catalog}/catalog.attrs"), "catalog.attrs` is damaged", 3),
        ("echo x >r/fatpkg/commit.json".into(), "commit.json` is damaged", 3),
    ] {
        let site = site();
        site.write("other", recompressed("odd"));
        site.shell(&harm).ok();
        let verdict = site.run("repo verify -s r");
        assert!(verdict.status == Some(1) && verdict.out.contains(message), "{harm}: {verdict}");
        site.run("repo fix -s r").ok();
        site.assert_intact("r");
        assert_eq!(site.listed("r").lines().count(), survivors, "{harm}");
    }
}

#[test]
fn a_damaged_catalog_is_not_published_over() {
    for harm in ["truncate -s 20 r/publisher/test/catalog/catalog.base.C", "rm r/publisher/test/catalog/catalog.attrs"]
    {
        let site = site();
        site.shell(harm).ok();
        site.write("p.p5m", "set name=pkg.fmri value=p@1");
        assert!(site.run("publish -s r p.p5m").fails(1).contains("is damaged"), "{harm}");
        site.shell("pkgrepo rebuild -s r; pkgsend -s r publish p.p5m").ok();
        assert_eq!(site.listed("r").lines().count(), 4);
    }
}

#[test]
fn missing_dependencies_are_reported_unless_exempt() {
    let site = site();
    site.publish(
        "r",
        "p@2",
        &[
            "depend type=require fmri=web/app@1.10",
            "depend type=require-any fmri=web/app fmri=elsewhere",
            "depend type=require fmri=web/app@2",
            "depend type=incorporate fmri=web/app@1.8",
            "depend type=optional fmri=extra",
            "depend type=exclude fmri=enemy",
        ],
    );
    assert_snapshot!(site.shell("
        pkgrepo verify -s r || echo $?
        printf '# known\npkg=p max_ver=2 depend=web/app@2\npkg=p min_ver=3 depend=web/app\n' >known
        pkgrepo verify -s r -i known || echo $?
        pkgrepo verify -s r -i known -d | wc -l || echo $?
        pkgrepo verify -s r --disable dependency
        echo 'pkg=p depends=q' >known
        pkgrepo verify -s r -i known"), @"
    ERROR: pkg://test/p@2,5.11:TIME: nothing in the repository satisfies `depend fmri=web/app@2 type=require`
    ERROR: pkg://test/p@2,5.11:TIME: nothing in the repository satisfies `depend fmri=web/app@1.8 type=incorporate`
    1
    ERROR: pkg://test/p@2,5.11:TIME: nothing in the repository satisfies `depend fmri=web/app@1.8 type=incorporate`
    1
    3
    1
    ! pkgrepo: known:1:1: `depends` is unknown; did you mean `depend`?
    [1]
    ");
}

#[test]
fn differences_between_repositories_end_with_status_10() {
    let site = site();
    site.shell("pkgrepo create copy; pkgrecv -s r -d copy '*'; pkgrepo diff -s r -s copy").ok();
    assert_eq!(site.run("repo -s r diff -q --strict -s copy").to_string(), "[10]\n");
    site.run("repo remove-publisher -s copy other").ok();
    site.publish("copy", "pkg://test/new@1", &[]);
    assert_snapshot!(site.shell("for flags in '' -v --parsable '-v --parsable'; do pkgrepo diff $flags -s r -s copy || echo $?; done"), @r#"
    Packages [versions] in
    * Repo1: SITE/r
    * Repo2: SITE/copy

    Publisher Repo1 only Repo2 only In both Total
    other     1 [1]      -          0 [0]   1 [1]
    test      0 [0]      1 [1]      1 [2]   2 [3]
    10
    -Publisher: other
    -  (1 package(s), 1 version(s))
     Publisher: test
    +  pkg://test/new@1,5.11:TIME
       (1 package(s), 2 version(s) in both)
    10
    {"table_data":[["other",{"packages":1,"versions":1},null,{"packages":0,"versions":0},{"packages":1,"versions":1}],["test",{"packages":0,"versions":0},{"packages":1,"versions":1},{"packages":1,"versions":2},{"packages":2,"versions":3}]],"table_header":["Publisher","Repo1 only","Repo2 only","In both","Total"],"table_legend":[["Repo1","SITE/r"],["Repo2","SITE/copy"]]}
    10
    {"common_pubs":[{"+":["pkg://test/new@1,5.11:TIME"],"-":[],"common":{"packages":1,"versions":2},"publisher":"test"}],"minus_pubs":[{"packages":1,"publisher":"other","versions":1}],"plus_pubs":[]}
    10
    "#);
}

#[test]
fn a_file_that_cannot_be_read_is_reported_but_not_set_aside() {
    let site = site();
    site.shell(&format!("rm {0}; ln -s $PWD/{0} {0}", payload("r", "old"))).ok();
    assert_eq!(site.run("repo verify -s r").status, Some(1));
    assert!(site.run("repo fix -s r").fails(1).contains("nothing was set aside: cannot read"));
    assert_eq!(site.listed("r").lines().count(), 3);
}

#[test]
fn answers_that_scripts_for_pkgrepo_count_on() {
    let site = Site::new();
    let summary = "set name=pkg.summary value=Small variant.arch=a";
    let stale = "file data/one path=one pkg.size=stale elfbits=stale";
    let excused = "depend type=require fmri=absent ignore-check=external";
    site.publish("repo", "tide@1", &["set name=variant.arch value=a value=b", summary, stale, excused]);
    assert!(!site.run("repo contents -s repo").ok().contains("stale"));
    assert!(site.run("repo list -s repo -F json").ok().contains(r#"{"value":["Small"],"variant.arch":["a"]}"#));
    site.run("repo verify -s repo").ok();
    site.run("repo verify -d -s repo").fails(1);
    site.run("repo contents -s repo -t bogus").fails(1);
    site.run("sign -s repo -k absent -c absent tide").fails(2);

    site.write("old.p5m", "set name=pkg.fmri value=old@1:20110804T203458Z\n");
    site.run("publish -s repo --allow-timestamp old.p5m").ok();
    site.run("recv -s repo -a -d old.p5p old").ok();
    assert_eq!(site.run("repo info -H -F tsv -s old.p5p").ok(), "test\t1\tonline\t2011-08-04T20:34:58Z\n");
    assert!(site.run("repo remove-publisher -s repo test").err.contains("has been unset"));
}
