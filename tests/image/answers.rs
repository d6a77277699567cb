//! The spellings, statuses and answers that scripts written for pkg(1) count on.

use fatpkg_test::Site;
use insta::assert_snapshot;

fn site() -> Site {
    let site = Site::with_image("--facet 'doc.*=false'");
    site.add_package("net/ferry@1", &["file data/f path=bin/ferry"]);
    site.add_package("net/ferry@2", &["file data/f path=bin/ferry"]);
    site.add_package("dock@1", &["depend type=require fmri=net/ferry@1"]);
    site.pkg("install ferry@1").ok();
    site
}

fn assert_statuses(site: &Site, cases: &[(&str, i32)]) {
    for (command, status) in cases {
        let ran = site.shell(command);
        assert_eq!(ran.status, Some(*status), "{command}: {ran}");
    }
}

#[test]
fn a_long_option_may_be_shortened_while_it_is_unambiguous() {
    let site = site();
    assert_statuses(
        &site,
        &[
            ("pkg image-create --pub r --var=arch=sparc --no-r j", 0),
            ("pkg -R i install -n --no dock", 2),
            ("pkg -R i set-publisher --search test", 2),
            ("pkg -R i set-publisher --sticky --search-f test", 0),
            ("pkgrecv -s r --new", 0),
            ("fatpkg list --form tsv -R i", 0),
            ("pkg -R i variant --output-format json", 0),
        ],
    );
    assert_eq!(site.run("-R j variant -HF tsv arch").ok(), "variant.arch\tsparc\n");
    assert!(site.shell("pkgrepo list -s r --form tsv --nonsense").fails(2).contains("'--nonsense'"));
}

#[test]
fn a_malformed_operand_is_a_failure_and_a_wrong_option_a_misuse() {
    assert_statuses(
        &site(),
        &[
            ("pkg -R i install p@one", 1),
            ("pkg -R i info '^p'", 1),
            ("pkg -R i freeze pkg://p", 1),
            ("pkg -R i list @1", 1),
            ("pkg -R i set-publisher '8^%'", 1),
            ("pkg -R i search -s ftp://host word", 1),
            ("pkg -R i history -t never", 1),
            ("pkg -R i flag -m -M ferry", 1),
            ("pkg -R i flag pkg://p", 2),
            ("pkg -R i contents -t none", 2),
            ("pkg -R i contents -t none,file", 0),
            ("pkg -R i set-mediator -V one m", 2),
            ("pkg -R i freeze dock@1.2 dock@1.3", 1),
            ("pkg -R i change-variant 'a*=on'", 1),
            ("pkg -R i change-variant 'a b=on'", 1),
            ("pkg -R i change-facet 'a b=false'", 1),
            ("pkg -R i change-facet --reject nothing 'a*=false'", 0),
            ("pkg -R i change-facet --reject nothing 'a*=false'", 4),
        ],
    );
}

#[test]
fn old_spellings_global_options_and_variables() {
    let site = site();
    assert_statuses(
        &site,
        &[
            ("pkg -R i --no-network-cache -D plan=1 image-update", 0),
            ("fatpkg -D plan=1 update -R i", 4),
            ("PKG_SUCCESS_ON_NOP=1 pkg -R i update", 0),
            ("PKG_SUCCESS_ON_NOP= pkg -R i update -n", 4),
            ("PKG_SUCCESS_ON_NOP=1 pkg -R i install none", 1),
            ("pkgrepo add_publisher -s r more; pkgrepo remove_publisher -s r more; pkgsend -s r refresh-index", 0),
            ("pkgsend -s nowhere refresh-index", 1),
            ("fatpkg -D A=b mogrify /dev/null", 2),
            ("pkg -R i -D simulate_live_root=i list", 2),
            ("PKG_AUTOINSTALL=1 pkg -R i install dock ferry", 0),
            ("pkg -R i add-property-value key-files gone; pkg -R i uninstall dock", 51),
            ("pkg -R i uninstall -n dock", 51),
            ("pkg -R i remove-property-value key-files gone", 0),
        ],
    );
    assert_eq!(site.pkg("list -HF tsv -o name,flags").ok(), "dock\ti--\nnet/ferry\tim-\n");
}

#[test]
fn publishers() {
    let site = site();
    site.write("key.pem", "");
    assert_statuses(
        &site,
        &[
            ("cp -r r second; pkg -R i set-publisher -p r -p second", 2),
            ("pkg image-create -p r -p second j", 2),
            ("pkg -R i set-publisher -g '*' test", 2),
            ("pkg -R i set-publisher -m r tset", 1),
            ("pkg -R i publisher tset", 1),
            ("pkg -R i set-publisher -g second test; rm -r second; pkg -R i refresh", 3),
            ("pkg -R i set-publisher -k key.pem test", 0),
        ],
    );
    assert!(site.pkg("publisher test").ok().contains("SSL Key: SITE/key.pem"));
    site.pkg("set-publisher -k '' test").ok();
    assert!(site.pkg("publisher test").ok().contains("SSL Key: None"));
}

#[test]
fn a_named_facet_or_variant_has_a_value() {
    let commands = [
        "facet -HF tsv doc.man debug.x other",
        "facet '*man'",
        "facet -i doc.man",
        "variant -HF tsv debug.kernel 'ar*'",
    ];
    assert_snapshot!(site().transcript(&commands).replace('\t', "|"), @"
    $ facet -HF tsv doc.man debug.x other
    facet.debug.x|False|system
    facet.doc.man|False|local
    facet.other|True|system
    $ facet '*man'
    ! fatpkg: no facet matches *man
    [1]
    $ facet -i doc.man
    ! fatpkg: no facet matches doc.man
    [1]
    $ variant -HF tsv debug.kernel 'ar*'
    variant.arch|i386
    variant.debug.kernel|false
    ");
}

#[test]
fn searching_by_fmri_and_with_and() {
    let commands = [
        "search -Hl -o pkg.fmri pkg://test/net/ferry",
        "search -H -o pkg.name :depend:require:pkg:/net/ferry",
        "search -Hf -o action.name,pkg.shortfmri pkg:/net/ferry@2",
        "search -Hl 'fe* AND /bin/*'",
        "search -Hlp -o pkg.name,mode /bin/ferry",
        "search -l -o action.name '<none>'",
    ];
    let site = site();
    assert_snapshot!(site.transcript(&commands).replace('\t', "|"), @"
    $ search -Hl -o pkg.fmri pkg://test/net/ferry
    pkg:/net/ferry@1:TIME
    $ search -H -o pkg.name :depend:require:pkg:/net/ferry
    dock
    $ search -Hf -o action.name,pkg.shortfmri pkg:/net/ferry@2
    set|pkg:/net/ferry@2
    $ search -Hl 'fe* AND /bin/*'
    basename|file|bin/ferry|pkg:/net/ferry@1
    $ search -Hlp -o pkg.name,mode /bin/ferry
    net/ferry|
    $ search -l -o action.name '<none>'
    [1]
    ");
    site.pkg("search -l -o action.name '<ferry>'").fails(2);
}

#[test]
fn remote_answers_come_from_the_first_publisher() {
    let site = site();
    site.publish("more", "pkg://extra/dock@5", &[]);
    site.add_package("cord@1", &["set name=pkg.renamed value=true", "depend type=require fmri=dock"]);
    site.add_package("arm@1", &["set name=variant.arch value=aarch64"]);
    site.pkg("set-publisher -g more extra").ok();
    let publishers = |patterns: &str| site.pkg(&format!("contents -Hr -t set -o pkg.publisher {patterns}")).ok();
    assert_eq!(site.pkg("list -HiF tsv -o name,version").ok(), "dock\t1\ndock\t5\nnet/ferry\t2\n");
    assert_eq!(publishers("dock"), "test\n");
    assert_eq!(publishers("dock //extra/dock"), "extra\ntest\n");
    site.pkg("set-publisher -P extra").ok();
    assert_eq!(site.pkg("info -r dock").ok().matches("pkg://").count(), 1);
    assert_eq!(publishers("dock"), "extra\n");
    assert!(site.pkg("contents -m -g r arm").ok().contains("value=aarch64"));
    site.pkg("contents -g r arm").fails(1);
}

#[test]
fn fixing_an_editable_file_leaves_its_time() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=f preserve=true timestamp=20080731T024051Z"]);
    site.pkg("install p").ok();
    site.shell("chmod 0444 i/f; touch -d @1500000000 i/f; pkg -R i fix; pkg -R i verify").ok();
    assert_eq!(site.shell("stat -c %Y i/f").ok(), "1500000000\n");
}

#[test]
fn new_accounts_are_in_the_order_of_their_ids() {
    let site = Site::with_image("");
    site.add_package("p@1", &["group groupname=a gid=70", "group groupname=b", "group groupname=c gid=9"]);
    site.pkg("install p").ok();
    assert_eq!(site.shell("cut -d: -f1,3 i/etc/group").ok(), "c:9\na:70\nb:100\n");
}
