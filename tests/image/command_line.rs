//! Naming the image, mistyped names, and package text in each form of output.

use std::io::Read;

use fatpkg_test::Site;
use insta::assert_snapshot;
use rustix::pty;

/// The images `i` and `default`, and a package that has the first one's name.
fn two_images() -> Site {
    let site = Site::with_image("");
    site.add_package("app@1", &[]);
    site.add_package("i@1", &[]);
    site.run("image-create -p r --variant arch=i386 default").ok();
    site
}

#[test]
fn fatpkg_takes_the_image_in_any_position() {
    let site = two_images();
    let run = |arguments: &str| site.run_with(&[("PKG_IMAGE", "default")], arguments);
    for install in ["install app -R i", "install -Ri app", "install -qR i app", "-R i install -qR=./i/ -- app"] {
        run(install).ok();
        assert_eq!(run("list -Ho name -R i").ok(), "app\n", "{install}");
        run("uninstall -R i app").ok();
    }
    for misuse in ["-R default install app -R i", "-R default -R i install app", "install app -R", "install -R -q app"]
    {
        run(misuse).fails(2);
    }
    run("fleet apply -R default fleet.toml web -Ri").fails(2);
    run("image-create -R i new").fails(2);
    assert_eq!(run("list").fails(1), "fatpkg: no such package is installed\n");

    run("install -R i app").ok();
    run("freeze -cRelease -R i app").ok();
    assert!(run("freeze -R i").ok().contains("Release"));
    run("set-property -R i note -- -Rx").ok();
    assert_eq!(run("property -HF tsv note -R i").ok(), "note\t-Rx\n");
    assert_eq!(run("-R i list -Ho name -R").ok(), "app\n");
}

#[test]
fn pkg_keeps_its_flag_unless_an_image_follows() {
    let site = two_images();
    for arguments in ["install app -R i", "install -qR i app", "install -Rq i app", "install -R -- i", "list -Ri"] {
        let said = site.shell(&format!("PKG_IMAGE=default pkg {arguments}")).fails(2);
        assert!(said.contains("write `pkg -R i SUBCOMMAND`"), "{said}");
    }
    assert_eq!(site.shell("pkg -R default install -qR app; pkg -R default list -HR -o name").ok(), "app\n");
}

#[test]
fn a_setting_without_effect_gets_a_warning() {
    let site = Site::with_image("");
    for (name, meant) in [
        ("signature_policy", "signature-policy"),
        ("SignaturePolicy", "signature-policy"),
        ("property.signature-policy", "signature-policy"),
        ("signature_required_name", "signature-required-names"),
        ("check-revocation", "check-certificate-revocation"),
        ("trust-anchor-dir", "trust-anchor-directory"),
    ] {
        let warning = format!("the property `{name}` has no effect; did you mean `{meant}`?");
        assert!(site.pkg(&format!("set-property {name} x")).err.contains(&warning), "{name}");
        assert!(site.pkg("property").err.contains(&warning));
        assert_eq!(site.pkg(&format!("unset-property {name}")).err, "");
    }
    assert!(site.run("image-create --set-property signature_policy=x j").err.contains("`signature-policy`?"));
    site.run("image-create --set-property signature-policy=require_signatures k").fails(1);
    assert_snapshot!(site.transcript(&[
        "set-property flush-content-cache-on-success True",
        "set-property trust-anchor-directory /srv/anchors",
        "unset-property trust-anchor-directory",
        "add-property-value signature-required-names Release",
        "set-publisher --set-property signature-polcy=require-signatures --unset-property signature-policy test",
        "set-publisher --set-property check-certificate-revocation=true --unset-property signature-polcy test",
        "set-publisher --set-property signature-policy=required test",
        "set-publisher --set-property signature-policy=require-signatures tset",
        "set-publisher --set-property note=a --set-property note=b tset",
    ]), @"
    $ set-property flush-content-cache-on-success True
    $ set-property trust-anchor-directory /srv/anchors
    ! fatpkg: warning: the image has no directory `/srv/anchors`, so no trust anchors or revocation lists are read from it
    $ unset-property trust-anchor-directory
    $ add-property-value signature-required-names Release
    ! fatpkg: warning: `signature-required-names` has no effect unless `signature-policy` is require-names
    $ set-publisher --set-property signature-polcy=require-signatures --unset-property signature-policy test
    ! fatpkg: warning: test: the property `signature-polcy` has no effect; did you mean `signature-policy`?
    $ set-publisher --set-property check-certificate-revocation=true --unset-property signature-polcy test
    ! fatpkg: warning: test: the property `check-certificate-revocation` has no effect on a publisher; set it on the image
    $ set-publisher --set-property signature-policy=required test
    ! fatpkg: `signature-policy` is one of ignore, verify, require-signatures, require-names
    [1]
    $ set-publisher --set-property signature-policy=require-signatures tset
    ! fatpkg: warning: these settings are for a new publisher `tset`, which has no origin; did you mean `test`?
    $ set-publisher --set-property note=a --set-property note=b tset
    ! fatpkg: warning: `note` is set again, so its value `a` is dropped
    ");
}

#[test]
fn a_mistyped_trust_property_of_a_repository_gets_a_warning() {
    let site = Site::with_image("");
    for command in [
        "repo set -s r repository/signature_required_names=A",
        "repo set -s r publisher/signature-required-names=A",
        "send -s r create-repository --set-property repository.signature-required-name=A",
    ] {
        let ran = site.run(command);
        assert!(ran.err.contains("did you mean `repository/signature-required-names`?"), "{ran}");
    }
    assert_eq!(site.run("repo set -s r repository/signature-required-names=A").err, "");
}

#[test]
fn csv_has_no_formulas_and_is_imported_as_it_was() {
    let site = Site::with_image("");
    let cells = "'=1+1', '@x', '+a', '-2+3', char(9) || 'x', -5, '-1.5e3', 'a-b'";
    assert_eq!(
        site.pkg(&format!("query -HF csv \"select {cells}\"")).ok(),
        "'=1+1,'@x,'+a,'-2+3,'\tx,-5,'-1.5e3,a-b\n"
    );

    site.write("packages.csv", "name,version\napp,1\n");
    site.write("knobs.csv", "package,name,value\napp,A,-O2\napp,B,'-O2 -g'\napp,C,\"=a,b\"\napp,D,- it's\n");
    site.pkg("import src.packages packages.csv").ok();
    site.pkg("import src.knobs knobs.csv").ok();
    site.write("out.csv", site.pkg("query -F csv \"select 'app' as package, name, value from src.knobs\"").ok());
    site.pkg("import --replace src.knobs out.csv").ok();
    assert_eq!(
        site.pkg("query -HF tsv 'select value from src.knobs order by name'").ok(),
        "-O2\n'-O2 -g'\n=a,b\n- it's\n"
    );
}

fn on_a_terminal(site: &Site, arguments: &str) -> String {
    let flags = pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY | pty::OpenptFlags::CLOEXEC;
    let terminal = pty::openpt(flags).unwrap();
    pty::unlockpt(&terminal).unwrap();
    site.command(arguments).stdout(pty::ioctl_tiocgptpeer(&terminal, flags).unwrap()).status().unwrap();
    let mut shown = Vec::new();
    std::fs::File::from(terminal).read_to_end(&mut shown).unwrap_err();
    String::from_utf8(shown).unwrap()
}

#[test]
fn package_text_stays_in_its_cell_and_off_the_terminal() {
    let site = Site::with_image("");
    let summary = "a\tb\u{9b}c\u{7f}d\u{202e}e";
    site.add_package("app@1", &[&format!("set name=pkg.summary value=\"{summary}\"")]);
    site.pkg("install app").ok();
    let cell = "a\\tb\\u{9b}c\\u{7f}d\\u{202e}e";
    assert_eq!(site.pkg("list -HF tsv -o summary,name").ok(), format!("{cell}\tapp\n"));
    assert_eq!(site.pkg("contents -H -a name=pkg.summary -o value").ok(), format!("{cell}\n"));
    assert!(site.pkg("info -F tsv").ok().contains(&format!("Summary\t{cell}\n")));
    assert!(site.pkg("contents -mH").ok().contains(summary));
    for format in ["json", "json-formatted"] {
        let shown = on_a_terminal(&site, &format!("-R i list -F {format} -o summary"));
        assert!(shown.contains(r#""a\tb\u009bc\u007fd\u202ee""#), "{shown}");
    }

    site.shell("cp -r r $'r\\e[2J\\nforged'").ok();
    let trace = site.shell("FATPKG_LOG=debug pkgrepo refresh -s r?\\[*").err;
    assert!(trace.contains("r\\u{1b}[2J\\nforged"), "{trace}");
    assert!(!trace.contains('\u{1b}') && !trace.contains("\nforged"), "{trace}");
}

#[test]
fn lost_output_is_a_plain_failure_only_if_nothing_changed() {
    let site = Site::with_image("");
    site.write("m", "set name=pkg.fmri value=app@1\n");
    for (command, status) in [
        ("pkgsend publish -s r m", 3),
        ("pkgsign -n -s r app", 1),
        ("pkgsign -s r app", 3),
        ("pkgrecv -s r --newest", 1),
        ("pkg -R i install -n app", 1),
        ("pkg -R i install app", 3),
        ("pkg -R i install --parsable 0 app", 4),
        ("pkg -R i list", 1),
        ("pkg -R i freeze app; pkg -R i freeze", 1),
        ("pkgrepo list -s r", 1),
        ("pkgmerge --manifests -s arch=a,m -s arch=b,m", 1),
        ("pkgmogrify m", 1),
        ("pkgmogrify -P printed m", 3),
    ] {
        let said = site.shell(&format!("{command} > /dev/full")).fails(status);
        assert!(said.contains("cannot write to standard output"), "{command}: {said}");
        assert_eq!(said.contains("changes were made"), status == 3, "{command}");
    }
    assert_eq!(site.installed(), "app@1");
}

#[test]
fn lost_messages_and_closed_streams_fail_nothing() {
    let site = Site::with_image("");
    site.write("m", "set name=pkg.fmri value=app@1\n");
    for streams in ["2> /dev/full", ">&- 2>&-"] {
        let run = |command: &str| site.shell(&format!("FATPKG_LOG=debug {command} {streams}")).ok();
        run("pkgsend publish -s r m");
        run("pkg -R i set-property signature_policy x");
        run("pkg -R i install app");
        assert_eq!(site.installed(), "app@1");
        run("pkg -R i uninstall app");
    }
}
