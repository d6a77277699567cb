use std::collections::BTreeSet;

use fatpkg_author::lint::{Check, Config, Package, lint};
use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::site_with;

const SETTINGS: &str = "set name=pkg.summary value=s\nset name=org.opensolaris.consolidation value=c\n\
    set name=info.classification value=org.opensolaris.category.2008:System/Core";

/// Packages are separated by ` | ` and actions by `; `. The first word is the name; `!` after it leaves out the usual
/// settings. `F path` is a whole file action, and `R name` a requirement.
fn manifests(packages: &str) -> Vec<String> {
    let manifest = |package: &str| {
        let (name, actions) = package.split_once(' ').unwrap_or((package, ""));
        let settings = if name.ends_with('!') { "" } else { SETTINGS };
        let actions = format!("\n{}", actions.replace("; ", "\n"))
            .replace("\nF ", "\nfile owner=root group=bin mode=0644 path=")
            .replace("\nR ", "\ndepend type=require fmri=")
            .replace("\nARCH", "\nset name=variant.arch value=i386 value=sparc");
        format!("set name=pkg.fmri value={}@1\n{settings}{actions}\n", name.trim_end_matches('!'))
    };
    packages.split(" | ").map(manifest).collect()
}

const LEGACY: &str = "legacy pkg=old category=a desc=a hotline=a name=a vendor=a version=REV=1";

#[rustfmt::skip]
const CASES: &[(&str, &str)] = &[
    ("a ARCH; F p variant.arch=i386; F p variant.arch=sparc; R b | b", ""),
    ("a!", "manifest010.2 opensolaris.manifest001.1"),
    ("a set name=org.opensolaris.consolidation value=d", "manifest006 opensolaris.manifest005.1"),
    ("a F p a_b=1 facet.x=maybe; set a_b=1; set info.source_url=1", "action001.1 action001.2 action001.3 action012"),
    ("a dir path=d owner=a group=a mode=0466", "action002.1 action002.4"),
    ("a dir path=d owner=a group=a mode=9", "action002.2 action002.3 action009"),
    ("a legacy pkg=x version=1", "action003.1 action003.3"),
    ("a LEGACY | old! set pkg.renamed=true; R a", ""),
    ("a LEGACY | old! set pkg.renamed=true; R b | b", "action003.2"),
    ("a LEGACY | old! set pkg.renamed=true; R b", "action003.4 manifest002.3"),
    ("a LEGACY | b LEGACY", "dupaction015.1"),
    ("a unknown a=b", "action004"),
    ("a R b | b! set pkg.renamed=true; R c | c! set pkg.obsolete=true", "action005 manifest001.3 manifest002.5"),
    ("a R b@2 | b", "action005.1"),
    ("a R b pkg.lint.pkglint.action005.1.missing-deps=pkg:/b", ""),
    ("a R b!", "action006 action009"),
    ("a license l license=l path=p; license m license=l", "action007 manifest016"),
    ("a user username=Ab$ group=g", "action010.2 action010.3"),
    ("a depend type=incorporate fmri=b", "action011"),
    ("a set pkg.additional-update-on-uninstall=b", "action013"),
    ("a F p elfarch=i386 elfbits=32; F l.so.1 elfbits=32", "action014.1 manifest003.3"),
    ("a F p | b F p", "dupaction001.1"),
    ("a ARCH; F p variant.arch=i386 | b F p", "dupaction001.2"),
    ("a set variant.arch=i386; F p | b set variant.arch=sparc; F p", ""),
    ("a driver name=d | b driver name=d", "dupaction002.1"),
    ("a user username=u uid=1 group=g | b user username=u uid=1 group=g", "dupaction003.1 dupaction004.1"),
    ("a group groupname=g gid=1 | b group groupname=g gid=1", "dupaction005.1 dupaction006.1"),
    ("a dir path=d owner=a group=a mode=0755 | b dir path=d owner=b group=a mode=0755", "dupaction007"),
    ("a F p | b link path=p target=x", "dupaction001.1 dupaction008 dupaction010.1"),
    ("a F p overlay=allow preserve=true | b F p overlay=true", ""),
    ("a F p overlay=allow | b F p overlay=true sysattr=T", "dupaction009.1 dupaction009.5 dupaction009.6"),
    ("a F p overlay=allow preserve=true | b F p overlay=true | c F p overlay=true", "dupaction009.2"),
    ("a F p overlay=allow preserve=true | b F p", "dupaction001.1 dupaction009.7"),
    ("a link path=p target=x | b link path=p target=x", ""),
    ("a link path=p target=x | b link path=p target=y", "dupaction010.2"),
    ("a link path=p target=x mediator=m mediator-version=1; link path=p target=y mediator=n mediator-version=2", "dupaction010.3"),
    ("a F p; F p/q", "dupaction011"),
    ("a set pkg.obsolete=true; F p", "manifest001.1 manifest001.2"),
    ("a! set pkg.renamed=true; F p", "manifest002.1 manifest002.2"),
    ("a! set pkg.renamed=true; R b | b! set pkg.renamed=true; R a", "manifest002.4"),
    ("a ARCH; F p variant.arch=i368; F q variant.zone=a; F r variant.debug.x=true", "fatpkg.variant001 manifest003.1 manifest003.2"),
    ("x/a | y/a", "manifest004"),
    ("a R b; depend type=require-any fmri=b fmri=c | b", "manifest005.2"),
    ("a! set pkg.summary=s; set pkg.description=s; set info.classification=x", "manifest008.2 manifest009.2 opensolaris.manifest001.1"),
    ("a F lib/svc/manifest/a.xml", "manifest011"),
    ("a F p pkg.linted.pkglint.dupaction001=true | b F p", "action008 pkglint001.5"),
    ("a! set pkg.linted=True", "manifest007 pkglint001.5"),
    ("a F p a_b=1 pkg.linted.pkglint.action002=true pkg.linted=false", "action001.1 action008"),
    ("a F p presreve=true", "fatpkg.spelling001"),
    ("a set name=pkg.flavor value=ssl value=!ssl; F p flavor=ssl; F p flavor=!ssl", ""),
    ("a set name=pkg.flavor value='is: x86_64' value='is: x86_64(avx2)' value='is: x86' value='is: sparc'", ""),
    ("a set name=pkg.flavor value='is: x86 sparc'", "fatpkg.flavor001"),
    ("a set name=pkg.flavor value='' value=ssl value=~!ssl", "fatpkg.flavor001"),
    ("a set name=pkg.flavor value=a,b value=b,a", "fatpkg.flavor002.1"),
    ("a set name=pkg.flavor value=ssl value=gtk", "fatpkg.flavor002.2"),
    ("a set name=pkg.flavor value=ssl; F p flavor=sll", "fatpkg.flavor003"),
    ("a ARCH; set name=pkg.flavor value=ssl value=!ssl; link path=p target=a flavor=ssl; link path=p target=b variant.arch=i386", "dupaction010.2 fatpkg.collision001"),
];

#[test]
fn each_check_fires_on_its_fault_and_only_then() {
    let mut unseen: BTreeSet<&str> = Check::all().iter().map(|check| check.id).collect();
    for (case, expected) in CASES {
        let texts = manifests(&case.replace("LEGACY", LEGACY));
        let packages: Vec<Package> = texts.iter().map(|text| Package::read("m", text.as_bytes()).unwrap()).collect();
        let findings = lint(&Config::default(), &packages, &[]);
        unseen.retain(|id| !findings.iter().any(|finding| finding.id.starts_with(id)));
        let ids: BTreeSet<&str> = findings.iter().map(|finding| finding.id.trim_start_matches("pkglint.")).collect();
        assert_eq!(Vec::from_iter(ids).join(" "), *expected, "{case}");
    }
    assert_eq!(unseen, BTreeSet::new());
}

fn site_for(package: &str) -> Site {
    site_with(&[("m", &manifests(package)[0])])
}

#[test]
fn findings_name_the_line_and_the_combination() {
    let site =
        site_for("a ARCH; set name=pkg.flavor value=ssl value=!ssl; F p flavor=ssl; F p variant.arch=sparc tag=x");
    assert_snapshot!(site.run("lint m"), @"
    ! ERROR fatpkg.collision001         m:8: a@1: file p collides with line 7 under variant.arch=sparc flavor=ssl
    ! ERROR pkglint.dupaction001.2      m:8: a@1: path p is also delivered by line 7 under variant.arch=sparc flavor=ssl
    [1]
    ");
    assert_snapshot!(site_for("a F p mdoe=1").run("lint -F json m"), @r#"[{"file":"m","id":"fatpkg.spelling001","level":"WARNING","line":5,"message":"`mdoe` is not a known attribute; did you mean `mode`?","package":"pkg:/a@1,5.11"}]"#);
}

#[test]
fn a_manifest_that_cannot_be_read_stops_the_run() {
    let site = site_with(&[("slip", "flie path=a\n"), ("nameless", "dir path=a\n"), ("m", "set pkg.fmri=a\n")]);
    assert_snapshot!(site.run("lint absent slip nameless m"), @"
    ! CRITICAL lint.manifest001         absent: cannot read the manifest: No such file or directory (os error 2)
    ! CRITICAL lint.manifest002         slip:1: `flie` is not an action type: expected set, depend, group, user, dir, file, hardlink, link, driver, license, legacy, signature; did you mean `file`?
    ! CRITICAL lint.manifest003         nameless:1: the manifest does not set pkg.fmri; add `set name=pkg.fmri value=NAME@VERSION`
    ! CRITICAL lint.manifest003         m:1: pkg.fmri has no version
    [1]
    ");
}

#[test]
fn the_configuration_excludes_checks_and_plug_ins_are_not_run() {
    let site = site_for("a F p a_b=1; F p; depend type=incorporate fmri=b; R c");
    site.write("sections", "[System]\ncategory = Shells,Libraries\n");
    site.write(
        ".pkglintrc",
        "[pkglint]\npkglint.ext.mine = my.checks\nlog_levle = ERROR\ninfo_classification_path = sections\n\
         pkglint.action005.1.missing-deps = pkg:/x\n  pkg:/c\n\
         pkglint.exclude = pkglint.action011 pkg.lint.pkglint_action.PkgDupActionChecker\n",
    );
    assert_snapshot!(site.run("lint -e plug-ins m"), @"
    ! fatpkg: warning: SITE/.pkglintrc:2:1: the Python plug-in `my.checks` is not run; the built-in checks are
    ! fatpkg: warning: SITE/.pkglintrc:3:1: `log_levle` is not a setting; did you mean `log_level`?
    ! fatpkg: warning: the Python plug-ins in `plug-ins` are not run; the built-in checks are
    ! ERROR pkglint.manifest008.6       m:4: a@1: the classification `org.opensolaris.category.2008:System/Core` has an unknown category; there are Shells, Libraries
    ! WARNING pkglint.action001.1       m:5: a@1: the attribute `a_b` has an underscore
    [1]
    ");
    let listed = site.run("lint -L").ok();
    assert_eq!(listed.split_once("Excluded checks:\n").unwrap().1.lines().count(), 13);
    site.write("bad", "[pkglint]\ndo_pub_checks = perhaps\n");
    assert_snapshot!(site.run("lint -f bad m"), @"
    ! fatpkg: bad:2:1: expected True or False, found `perhaps`
    [2]
    ");
}

#[test]
fn repositories_are_checked_or_checked_against_and_remembered() {
    let site = site_for("a F p; F own; R b");
    site.write(".pkglintrc", "[pkglint]\npkglint.exclude = pkg.lint.opensolaris\n");
    site.publish("repo", "a@0.9", &["set name=pkg.summary value=s", "file data/x path=own"]);
    site.publish("repo", "b@1-0.1", &["set name=pkg.summary value=s"]);
    site.publish("repo", "b@1-0.2", &["file data/x path=p"]);
    site.run("lint -r repo m").fails(2);
    site.run("lint -c cache m").fails(2);
    assert_snapshot!(site.run("lint -c cache -r repo m"), @"
    ! ERROR pkglint.dupaction001.1      m:5: a@1: path p is also delivered by b@1-0.2
    [1]
    ");
    site.run("lint -c cache m").fails(1);
    assert_eq!(site.run("lint -c cache -b 1 m").to_string(), "");
    assert_snapshot!(site.run("lint -c other -l repo"), @"
    ! ERROR pkglint.manifest010.2       b@1-0.2: pkg.summary is not set
    [1]
    ");
    for pattern in ["*/b@*", ".*/b@.*"] {
        site.run(&format!("lint -c other -p '{pattern}'")).fails(1);
        site.run(&format!("lint -c other -p '{}'", pattern.replace('b', "a"))).ok();
    }
}

#[test]
fn a_stand_in_with_the_old_name_seeds_the_cache() {
    let site = site_with(&[("seed", &format!("set name=fmri value=seed@0\n{SETTINGS}\n"))]);
    site.publish("repo", "base@1", &["file data/one path=one"]);
    site.run("lint -c cache -r repo seed").ok();
    site.write("m", format!("set name=pkg.fmri value=m@1\n{SETTINGS}\nlink path=one target=two\n"));
    assert!(site.run("lint -c cache m").fails(1).contains("dupaction008"));
}

#[test]
fn one_consolidation_given_twice_is_not_several() {
    let site = site_with(&[("rc", "[pkglint]\npkglint.exclude = pkglint.manifest006\n")]);
    for (second, status) in [("c", 0), ("d", 1)] {
        let again = format!("set name=org.opensolaris.consolidation value={second}");
        site.write("m", format!("set name=pkg.fmri value=m@1\n{SETTINGS}\n{again}\n"));
        assert_eq!(site.run("lint -f rc m").status, Some(status), "{second}");
    }
}
