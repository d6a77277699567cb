use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use fatpkg_test::{Site, code_blocks};
use insta::assert_snapshot;

use crate::{RECIPES, rows, site_with_image};

#[test]
fn a_program_outlives_the_library_that_it_was_built_with() {
    let site = site_with_image("isolated");
    site.run(&format!("-R i build --recipes {RECIPES} hello")).ok();
    assert_eq!(site.shell("i/bin/hello").ok(), "Hello, world.\n");
    site.run("-R i build --keep-existing libgreet@2").ok();
    assert!(site.path("i/pkg/libgreet-2.0/lib/libgreet.so.2").is_file());
    site.run("-R i uninstall libgreet@1").ok();
    assert!(!site.path("i/pkg/libgreet-1.0").exists());
    assert_eq!(site.shell("rm -r i/var/pkg/build; i/bin/hello; pkg -R i verify -q").ok(), "Hello, world.\n");
}

#[test]
fn a_shared_image_keeps_to_the_range_and_follows_the_sites_options() {
    let site = site_with_image("shared");
    site.shell(&format!("pkg -R i import recipes {RECIPES}; pkg -R i set-option loud=on; pkg -R i build libgreet@1"))
        .ok();
    site.run("-R i build hello").ok();
    assert_eq!(site.shell("i/usr/bin/hello").ok(), "Hello, world!\n");
    site.shell("pkg -R i set-option -p libgreet loud=off; pkg -R i build libgreet@1").ok();
    assert_eq!(site.shell("i/usr/bin/hello").ok(), "Hello, world.\n");
    assert!(site.run("-R i build libgreet@2").fails(1).contains("hello"));
}

#[test]
fn a_dry_run_shows_the_order_and_the_makefile() {
    let site = site_with_image("isolated");
    let mut ran = site.run(&format!("-R i build -n --work w -r {RECIPES} hello"));
    // Other tests show that the search paths lead to the dependencies.
    let is_search_path = |line: &&str| line.contains("export") && line.contains("/sysroot/");
    ran.out = ran.out.split_inclusive('\n').filter(|line| !is_search_path(line)).collect();
    assert_snapshot!(ran, @r#"
    # Written by fatpkg build. Run it in SITE/w/jobs.
    .POSIX:

    all: libgreet-1.0/staged hello-1.0/staged

    # libgreet@1.0[!loud]
    libgreet-1.0/staged: libgreet-1.0/sysroot
    	set -e; \
    	umask 022; \
    	cd libgreet-1.0/source; \
    	export PREFIX=/pkg/libgreet-1.0; \
    	export DESTDIR=SITE/w/jobs/libgreet-1.0/stage; \
    	export JOBS="$${JOBS:-1}"; \
    	export CBUILD="$${CBUILD:-x86_64-linux-gnu}"; \
    	export CHOST="$${CHOST:-x86_64-linux-gnu}"; \
    	export CC="$${CC:-cc}"; \
    	export CXX="$${CXX:-c++}"; \
    	export LDFLAGS=-Wl,@SITE/w/jobs/libgreet-1.0/run-path; \
    	export LD_RUN_PATH="$$(cut -d ' ' -f 2 ../run-path)"; \
    	export CFLAGS='-O2 -fPIC'; \
    	( $$CC $$CPPFLAGS $$CFLAGS $$LDFLAGS -shared -Wl,-soname,libgreet.so.1 -o libgreet.so.1 greet.c ); \
    	( mkdir -p $$DESTDIR$$PREFIX/lib $$DESTDIR$$PREFIX/include ); \
    	( cp libgreet.so.1 $$DESTDIR$$PREFIX/lib ); \
    	( cp greet.h $$DESTDIR$$PREFIX/include ); \
    	( ln -s libgreet.so.1 $$DESTDIR$$PREFIX/lib/libgreet.so )
    	touch $@

    # hello@1.0
    hello-1.0/staged: libgreet-1.0/staged hello-1.0/sysroot
    	set -e; \
    	umask 022; \
    	cd hello-1.0/source; \
    	export PREFIX=/pkg/hello-1.0; \
    	export DESTDIR=SITE/w/jobs/hello-1.0/stage; \
    	export JOBS="$${JOBS:-1}"; \
    	export CBUILD="$${CBUILD:-x86_64-linux-gnu}"; \
    	export CHOST="$${CHOST:-x86_64-linux-gnu}"; \
    	export CC="$${CC:-cc}"; \
    	export CXX="$${CXX:-c++}"; \
    	export LD_RUN_PATH="$$(cut -d ' ' -f 2 ../run-path)"; \
    	( $$CC $$CPPFLAGS $$LDFLAGS -o hello hello.c -lgreet ); \
    	( mkdir -p $$DESTDIR$$PREFIX/bin ); \
    	( cp hello $$DESTDIR$$PREFIX/bin )
    	touch $@
    ! build libgreet@1.0[!loud]
    ! build hello@1.0
    "#);
    assert!(!site.path("w").exists());
}

#[test]
fn builds_with_different_options_merge() {
    let site = site_with_image("isolated");
    let script = format!(
        "pkg -R i import recipes {RECIPES}
        for r in loud quiet fat; do pkgrepo create $r; pkgrepo set -s $r publisher/prefix=test; done
        pkg -R i build --no-install -s loud 'libgreet@1.0[loud]'
        pkg -R i build --no-install -s quiet 'libgreet@1.0[!loud]'
        pkgmerge -s arch=x86_64,loud -s arch=x86_64,quiet -d fat
        pkg -R i install -g fat 'libgreet[loud]'
        pkg -R i build hello"
    );
    site.shell(&script).ok();
    assert_eq!(site.shell("i/bin/hello").ok(), "Hello, world!\n");
}

/// Writes a recipe whose package has one file, named after it. `more` comes before its scripts.
fn recipe(site: &Site, name: &str, more: &str, command: &str) {
    let install = format!("'''\n{command} >$DESTDIR$PREFIX/{name}\n'''");
    site.write(
        &format!("r/{name}.toml"),
        format!("name = '{name}'\nversion = '1'\n{more}\n[scripts]\ninstall = {install}"),
    );
}

#[test]
fn a_command_can_have_a_comment() {
    let site = site_with_image("shared");
    recipe(&site, "a", "", "# it's a line of its own\necho 'a # b' >text # to the end\ncat text");
    site.run("-R i build -r r a").ok();
    assert_eq!(site.read("i/usr/a"), "a # b\n");
    recipe(&site, "b", "", "false && true # still a failure\ntrue");
    assert!(site.run("-R i build -r r b").fails(1).contains("b@1 failed to build"));
}

#[test]
fn options_set_knobs_sets_and_other_options() {
    let site = site_with_image("shared");
    let options = "knobs = { K = 'base' }\nknob-sets.trace = { K = 'trace' }
        options.debug = { implies = ['ssl', '!fast'], knob-sets = ['trace'] }
        options.fast = { default = true, implies = ['lto'], knobs = { K = 'fast' }, knobs-off = { K = 'slow' } }
        options.lto = { knobs = { K = 'lto' } }
        options.ssl = { global = true, depends = ['absent | tls'], knobs = { K = 'ssl' } }";
    recipe(&site, "a", options, "echo $K");
    recipe(&site, "tls", "", "true");
    let built = |wish: &str| {
        site.run(&format!("-R i build -r r '{wish}'")).ok();
        site.read("i/usr/a") + &rows(&site, "'select name, flavor from bin.packages order by 1'")
    };
    assert_snapshot!(built("a") + &built("a[debug]"), @"
    base fast lto
    a	!debug,~fast,~lto,!ssl
    base trace slow ssl
    a	debug,!fast,!lto,ssl
    tls
    ");
    assert_snapshot!(site.run("-R i build -n 'a[debug,!ssl]'"), @"
    ! fatpkg: a@1: the option debug needs ssl on, but it is chosen otherwise for this package
    [1]
    ");
    assert_snapshot!(site.run("-R i set-option sll=on").err + &site.run("-R i set-option fast=on").err, @"
    fatpkg: no recipe has a global option `sll`; did you mean `ssl`?
    fatpkg: no recipe has a global option `fast`
    ");
}

#[test]
fn needs_are_met_from_outside_or_from_the_catalog() {
    let site = Site::new();
    site.publish("repo", "tool@2", &["file data/2 path=usr/share/tool"]);
    site.publish("repo", "tool@3", &["file data/3 path=usr/share/tool"]);
    site.write("host/bin/host-tool", "#!/bin/sh\necho outside\n");
    recipe(&site, "a", "depends = ['host>=1']\nbuild-depends = ['tool<3']", "host-tool");
    site.shell(
        "chmod +x host/bin/*; pkg image-create -p repo i; pkg -R i set-outside host@1.2 host; pkg -R i build -r r a",
    )
    .ok();
    assert_eq!(site.read("i/usr/a") + &site.read("i/usr/share/tool"), "outside\n2\n");
    site.run("-R i uninstall tool").ok();
}

fn tar(members: &[(&str, Option<&str>)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, target) in members {
        let mut header = tar::Header::new_old();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        let content = if target.is_some() { "" } else { "content\n" };
        target.inspect(|target| {
            header.set_link_name(target).map(|()| header.set_entry_type(tar::EntryType::Symlink)).unwrap()
        });
        header.set_size(content.len() as u64);
        header.set_mode(0o644);
        header.set_cksum();
        builder.append(&header, content.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

fn distfile(site: &Site, url: &str, bytes: &[u8]) -> String {
    site.write("r/a.tar", bytes);
    format!("[[distfiles]]\nurl = '{url}'\nsha256 = '{}'", &site.shell("sha256sum r/a.tar").ok()[..64])
}

#[test]
fn a_distfile_is_fetched_once_from_the_first_place_that_has_it() {
    let (site, listener) = (site_with_image("shared"), TcpListener::bind("127.0.0.1:0").unwrap());
    let archive = tar(&[("a-1/text", None)]);
    let mirror = format!("\nmirrors = ['http://{}/a.tar']", listener.local_addr().unwrap());
    recipe(&site, "a", &(distfile(&site, "gone/a.tar", &archive) + &mirror), "cat text");
    let server = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
        write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", archive.len()).unwrap();
        stream.write_all(&archive).unwrap();
    });
    site.run("-R i build -r r a").ok();
    server.join().unwrap();
    site.run("-R i build -f a").ok();
    assert_eq!(site.read("i/usr/a"), "content\n");
}

#[test]
fn a_failure_names_the_log_and_publishes_nothing() {
    let site = site_with_image("isolated");
    site.shell("pkgrepo create repo; pkgrepo set -s repo publisher/prefix=test").ok();
    recipe(&site, "good", "", "true");
    recipe(&site, "b", "depends = ['a']", "true");
    let failure = |more: &str, command: &str, wish: &str| {
        recipe(&site, "a", more, command);
        let message = site.run(&format!("-R i build -s repo --work w -r r good '{wish}'")).fails(1);
        let cause = message.lines().find_map(|line| line.strip_prefix("fatpkg: ")).unwrap();
        assert!(message.ends_with("help: the log is SITE/w/jobs/build.log\n"), "{message}");
        assert!(site.read("w/jobs/build.log").replace(site.root().to_str().unwrap(), "SITE").contains(cause));
        assert_eq!(site.run("repo list -H -s repo").out, "");
        format!("{cause}\n")
    };
    let wrong_hash = distfile(&site, "a.tar", b"one");
    site.write("r/a.tar", "another");
    let causes = [
        failure(&wrong_hash, "true", "a"),
        failure("depends = ['b']", "true", "a"),
        failure("depends = ['good>=2']", "true", "a"),
        failure("options.ssl = {}", "true", "a[sll]"),
        failure("", "false && true", "a"),
        failure("", "cc absent.c", "a"),
        failure("", "touch $DESTDIR/stray", "a"),
    ];
    assert_snapshot!(causes.concat(), @"
    cannot get a.tar: SITE/r/a.tar has the wrong hash: its sha256 is ae448ac86c4e8e4dec645729708ef41873ae79c6dff84eff73360989487f08e5, not 7692c3ad3540bb803c020b3aee66cd8887123234ea0c6e7143c0add73ff431ed
    the recipes need each other in a cycle: a -> b -> a
    a needs good>=2, which is not installed, supplied from outside or published, and has no recipe
    a@1: there is no option `sll`: it has ssl; did you mean `ssl`?
    a@1 failed to build:
    a@1 failed to build:
    a@1 installed `SITE/w/jobs/a-1/stage/stray`, outside $DESTDIR$PREFIX
    ");
    let escapes: [&[(&str, Option<&str>)]; 4] = [
        &[("../../../../escaped", None)],
        &[("up", Some("../../../..")), ("up/escaped", None)],
        &[("here", Some(".")), ("here/up", Some("..")), ("up/escaped", None)],
        &[("root", Some("/"))],
    ];
    for members in escapes {
        assert!(failure(&distfile(&site, "a.tar", &tar(members)), "true", "a").contains("outside"));
        assert_eq!(site.shell("find . -name escaped").ok(), "");
    }
}

#[test]
fn a_faulty_recipe_is_refused_with_its_place() {
    let site = site_with_image("shared");
    let refusal = |more: &str| {
        recipe(&site, "a", more, "true");
        site.run("-R i import recipes r").fails(1)
    };
    let faults = [
        "dependz = []",
        "depends = ['b>1']",
        "depends = ['b', 'c d']",
        "depends = ['b >= 1,5']",
        "options.a = { implies = ['b'] }",
        "knobs = { 'A B' = '' }",
        "format = 2",
    ];
    assert_snapshot!(faults.map(refusal).concat(), @"
    fatpkg: r/a.toml:3:1: unknown field `dependz`, expected one of `format`, `name`, `version`, `summary`, `description`, `depends`, `build-depends`, `distfiles`, `options`, `knobs`, `knob-sets`, `scripts`; did you mean `depends`?
    fatpkg: r/a.toml:3:12: `b>1` is not a dependency: expected NAME, NAME>=FIRST or NAME>=FIRST<BEYOND
    fatpkg: r/a.toml:3:17: `c d` is not a dependency: expected NAME, NAME>=FIRST or NAME>=FIRST<BEYOND
    fatpkg: r/a.toml:3:12: `b >= 1,5` is not a dependency: expected NAME, NAME>=FIRST or NAME>=FIRST<BEYOND
    fatpkg: r/a.toml:3:26: there is no option `b`: it has a; did you mean `a`?
    fatpkg: r/a.toml:3:11: `A B` cannot name a knob: use letters, digits and `_`
    fatpkg: r/a.toml:3:1: it has format 2, which this fatpkg does not know
    ");
    site.write(
        "r/a.toml",
        code_blocks(include_str!("../../docs/building.md")).find(|(language, _)| *language == "toml").unwrap().1,
    );
    site.run("-R i import recipes r").ok();
}
