//! Dynamic tags and their handlers.

use fatpkg_test::Site;
use insta::assert_snapshot;

const ALL: [&str; 6] =
    ["handler preremove", "files preupdate", "files preremove", "handler update", "files update", "files remove"];

/// It notes its arguments and input, with a `?` after each path that is not there. It fails while `broken` exists.
const HANDLER: &str = r#"#!/bin/sh
test -e ../broken && exit 7
{ printf '%s %s' "$1" "$2"; shift 2
  for path; do printf ' %s' "$path"; test -e "$FATPKG_ROOT$path" || printf '?'; done; echo; sed 's/^/  < /'; } >>../calls
"#;

struct Fixture(Site);

impl Fixture {
    fn new(mode: &str) -> Self {
        let site = Site::new();
        site.publish(
            "repo",
            "a@1",
            &["file data/a path=fonts/a tag=font", "file data/a path=fonts/same tag=font", "file data/a path=other"],
        );
        site.publish("repo", "b@1", &["file data/b path=fonts/b tag=font tag=cache"]);
        site.run(&format!("image-create -F -p repo --set-property tag-handlers={mode} image")).ok();
        Self(site)
    }

    /// Publishes a handler, with the same description for each of `tags`.
    fn handler(&self, fmri: &str, tags: &[&str], actions: &[&str], more: &str) {
        self.0.write("handler", format!("{HANDLER}# {fmri}\n"));
        let implements: String = actions.iter().map(|action| format!("implements {action}\n")).collect();
        self.0.write("description", format!("file /libexec/handler\n{implements}{more}"));
        let mut files: Vec<String> =
            tags.iter().map(|tag| format!("file description path=etc/fatpkg/tags/{tag}")).collect();
        files.push("file handler path=libexec/handler mode=0755".into());
        self.0.publish("repo", fmri, &Vec::from_iter(files.iter().map(String::as_str)));
    }

    fn calls(&self) -> String {
        let calls = fs_err::read_to_string(self.0.path("calls")).unwrap_or_default();
        self.0.write("calls", "");
        calls
    }

    /// Each command, with its messages and the calls that it made.
    fn transcript(&self, commands: &[&str]) -> String {
        let step = |command: &&str| {
            let mut ran = self.0.run(&format!("-R image {command}"));
            ran.out.truncate(if command.starts_with("run-tags") { usize::MAX } else { 0 });
            format!("$ {command}\n{ran}{}", self.calls())
        };
        commands.iter().map(step).collect()
    }
}

#[test]
fn all_six_actions_come_in_order_and_a_rollback_makes_them_too() {
    let fixture = Fixture::new("run");
    fixture.handler("tool@1", &["font"], &ALL, "");
    fixture.handler("tool@2", &["font"], &ALL[4..], "");
    fixture.0.publish(
        "repo",
        "a@2",
        &["file data/a path=fonts/same tag=font", "file data/new path='fonts/$(x) *' tag=font"],
    );
    let commands =
        ["install a@1", "install tool@1", "install a@2 b", "rollback", "update tool@2", "rollback", "uninstall tool a"];
    assert_snapshot!(fixture.transcript(&commands), @"
    $ install a@1
    $ install tool@1
    handler update /fonts/a /fonts/same
    $ install a@2 b
    files preupdate /fonts/$(x) *? /fonts/b?
    files preremove /fonts/a
    files update /fonts/$(x) * /fonts/b
    files remove /fonts/a?
    $ rollback
    files preupdate /fonts/a?
    files preremove /fonts/$(x) * /fonts/b
    files update /fonts/a
    files remove /fonts/$(x) *? /fonts/b?
    $ update tool@2
    files update /fonts/a /fonts/same
    $ rollback
    handler update /fonts/a /fonts/same
    $ uninstall tool a
    handler preremove /fonts/a /fonts/same
    ");
}

#[test]
fn paths_come_by_each_data_source() {
    let calls = |tags: &[&str], source: &str| {
        let fixture = Fixture::new("run");
        fixture.handler("tool@1", tags, &["files update"], &format!("DataSource {source}  # how\r\n"));
        fixture.transcript(&["install tool a b"])
    };
    assert_snapshot!(calls(&["font"], "stdin") + &calls(&["font", "cache"], "multitag") + &calls(&["font", "cache"], "args"), @"
    $ install tool a b
    files update
      < /fonts/a
      < /fonts/b
      < /fonts/same
    $ install tool a b
    files update
      < font
      < /fonts/a
      < cache font
      < /fonts/b
      < font
      < /fonts/same
    $ install tool a b
    ! fatpkg: `/libexec/handler files update`, the handler of the tag cache and font, failed: tags that share a handler must all have `datasource multitag`
    ! Calls to tag handlers that wait for `run-tags`: 2
    [3]
    ");
}

#[test]
fn a_list_too_long_for_one_command_line_arrives_whole() {
    let fixture = Fixture::new("run");
    fixture.handler("tool@1", &["font"], &["files update"], "");
    let directory = vec!["d".repeat(250); 12].join("/");
    let links: Vec<String> =
        (0..2200).map(|number| format!("link path={directory}/{number:04} target=. tag=font")).collect();
    fixture.0.publish("repo", "many@1", &Vec::from_iter(links.iter().map(String::as_str)));
    fixture.0.run("-R image install tool many").ok();
    let calls = fixture.calls();
    let paths = calls.split_whitespace().filter(|word| word.starts_with('/'));
    assert!(calls.lines().count() > 1 && paths.eq((0..2200).map(|number| format!("/{directory}/{number:04}"))));
}

#[test]
fn in_another_image_calls_wait_and_keep_up_with_it() {
    let fixture = Fixture::new("auto");
    fixture.handler("tool@1", &["font"], &ALL, "");
    let commands = [
        "install tool a",
        "install b",
        "uninstall a",
        "run-tags -nv",
        "run-tags",
        "run-tags",
        "uninstall b",
        "run-tags --discard",
        "run-tags -n --json",
    ];
    assert_snapshot!(fixture.transcript(&commands), @"
    $ install tool a
    ! Calls to tag handlers that wait for `run-tags`: 1
    $ install b
    ! Calls to tag handlers that wait for `run-tags`: 2
    $ uninstall a
    ! Calls to tag handlers that wait for `run-tags`: 3
    $ run-tags -nv
    font: handler update
    font: files update
      /fonts/b
    font: files remove
      /fonts/a
      /fonts/same
    $ run-tags
    handler update
    files update /fonts/b
    files remove /fonts/a? /fonts/same?
    $ run-tags
    ! No calls to tag handlers are waiting.
    [4]
    $ uninstall b
    ! Calls to tag handlers that wait for `run-tags`: 1
    $ run-tags --discard
    $ run-tags -n --json
    []
    ! No calls to tag handlers are waiting.
    [4]
    ");
}

#[test]
fn a_failed_call_is_reported_and_can_be_made_again() {
    let fixture = Fixture::new("run");
    fixture.handler("tool@1", &["font"], &["files update"], "");
    fixture.0.write("broken", "");
    let failing = fixture.transcript(&["install tool a", "verify", "run-tags -n"]);
    fs_err::remove_file(fixture.0.path("broken")).unwrap();
    assert_snapshot!(failing + &fixture.transcript(&["install b", "run-tags"]), @"
    $ install tool a
    ! fatpkg: `/libexec/handler files update`, the handler of the tag font, failed: it ended with exit status: 7
    ! Calls to tag handlers that wait for `run-tags`: 1
    [3]
    $ verify
    $ run-tags -n
    font: files update (failed before)
    $ install b
    ! Calls to tag handlers that wait for `run-tags`: 1
    files update /fonts/b
    $ run-tags
    files update /fonts/a /fonts/same
    ");
}

#[test]
fn a_crash_loses_no_call_and_takes_back_what_was_announced() {
    let mut outcomes = std::collections::BTreeSet::new();
    let fixture = Fixture::new("run");
    fixture.handler("tool@1", &["font"], &ALL, "");
    for (failpoint, passes) in [("tag-call", 0)].into_iter().chain((0..).map(|passes| ("image-step", passes))) {
        fixture.transcript(&["install tool b"]);
        let ran = fixture.0.crash("-R image uninstall b", failpoint, passes);
        fixture.0.run("-R image run-tags");
        let (calls, is_there) = (fixture.calls(), fixture.0.path("image/fonts/b").exists());
        assert_eq!(
            calls.lines().last(),
            Some(if is_there { "files update /fonts/b" } else { "files remove /fonts/b?" }),
            "{failpoint} {passes}"
        );
        outcomes.insert((is_there, ran.status.is_some()));
        if ran.status.is_some() && failpoint == "image-step" {
            break;
        }
    }
    assert!(outcomes.contains(&(true, false)) && outcomes.contains(&(false, false)));
}

#[test]
fn publishing_tags_by_patterns_and_refuses_a_faulty_description() {
    let site = Site::new();
    site.publish("repo", "base@1", &["file data/x path=x"]);
    site.write(
        "tags/font",
        "\u{feff}exclude /usr/share/fonts/README\r\ninclude %(datadir)s/fonts/\r\ninclude \\.ttf\r\n",
    );
    site.write("tags/.hidden", "nonsense");
    let paths =
        ["usr/share/fonts/README", "usr/share/fonts/a/b", "opt/usr/share/fonts/c", "opt/d.ttf", "opt/d.ttf.txt"];
    let files: String = paths.map(|path| format!("file data/x path={path} mode=0644 owner=root group=bin\n")).concat();
    site.write("fonts.p5m", format!("set name=pkg.fmri value=fonts@1\n{files}"));
    site.run("publish -s repo -d . --tags tags fonts.p5m").ok();
    let tagged = site.shell(r"grep -h tag=font repo/publisher/test/pkg/fonts/* | grep -o 'path=\S*'").ok();
    assert_eq!(tagged, "path=usr/share/fonts/a/b\npath=opt/d.ttf\n");
    let refusal = |text: &str| {
        site.write("tags/font", text);
        site.run("publish -s repo -d . --tags tags/font fonts.p5m").fails(1)
    };
    let faulty = [
        "file bin/x\nimplemnts files update\nimplements files\ndatasource pipe\nfile /../x",
        "implements files update",
        "\ninclude (",
        "include %(datdir)s/",
    ];
    assert_snapshot!(faulty.map(refusal).concat(), @"
    fatpkg: tags/font:1:1: the handler `bin/x` is not an absolute path
    tags/font:2:1: a tag description has no key `implemnts`; did you mean `implements`?
    tags/font:3:1: `files` is not a handler's action: expected one of handler preremove, files preupdate, files preremove, handler update, files update, files remove
    tags/font:4:1: `pipe` is not a data source: expected args, stdin or multitag
    tags/font:5:1: `/../x` is not a path in an image: `..` could lead outside it
    fatpkg: tags/font:1:1: it implements actions, but no `file` names a handler
    fatpkg: tags/font:2:1: `(` is not a regular expression: Parsing error at position 1: Opening parenthesis without closing parenthesis
    fatpkg: tags/font:1:1: there is no macro `datdir`; did you mean `datadir`?
    ");
}

#[test]
fn a_faulty_description_in_the_image_stops_only_what_needs_it() {
    let fixture = Fixture::new("run");
    fixture.0.publish("repo", "plain@1", &[]);
    fixture.0.write("image/etc/fatpkg/tags/font", "name fonts\nfrobnicate\n");
    assert_snapshot!(fixture.transcript(&["install a", "install plain"]), @"
    $ install a
    ! fatpkg: etc/fatpkg/tags/font:2:1: a tag description has no key `frobnicate`
    [1]
    $ install plain
    ");
    assert!(!fixture.0.path("image/fonts").exists());
}

#[test]
fn shlib_lists_the_directories_of_libraries_for_the_linker() {
    let fixture = Fixture::new("run");
    fixture.0.publish("repo", "library@1", &["file data/so path=opt/z/lib/libz.so.1 tag=shlib"]);
    // Whether ldconfig can work on an image depends on the user and the C library; a failure leaves the call queued.
    let ran = fixture.0.run("-R image install library");
    assert_eq!(fixture.0.path("image/etc/ld.so.cache").exists(), ran.status == Some(0), "{ran}");
    assert!(fixture.0.read("image/etc/ld.so.conf.d/fatpkg.conf").ends_with("\n/opt/z/lib\n"));
    fixture.0.run("-R image uninstall library");
    assert!(!fixture.0.read("image/etc/ld.so.conf.d/fatpkg.conf").contains("/opt"));
}

#[test]
fn a_description_that_has_become_faulty_does_not_keep_tagged_files_in() {
    let fixture = Fixture::new("run");
    fixture.0.run("-R image install a").ok();
    fixture.0.write("image/etc/fatpkg/tags/font", "frobnicate\n");
    assert_snapshot!(fixture.transcript(&["uninstall a"]), @"
    $ uninstall a
    ! fatpkg: warning: the handler of the tag font is not told: etc/fatpkg/tags/font:1:1: a tag description has no key `frobnicate`
    ");
}

#[test]
fn a_handler_that_never_ends_is_killed_and_its_package_removed() {
    let fixture = Fixture::new("run");
    fixture.handler("tool@1", &["font"], &["handler preremove"], "");
    fixture.0.run("-R image install tool").ok();
    fixture.0.write("image/libexec/handler", "#!/bin/sh\nsleep 1000\n");
    let error = fixture.0.run_with(&[("FATPKG_HANDLER_TIMEOUT", "1")], "-R image uninstall tool").fails(3);
    assert!(error.contains("it was killed after 1 s"), "{error}");
    assert_eq!(fixture.0.tree("image"), "");
}

#[test]
fn no_link_leads_the_linkers_files_into_the_records() {
    let fixture = Fixture::new("run");
    let links = [
        "path=etc target=var/pkg",
        "path=etc/ld.so.conf.d target=../var/pkg",
        "path=etc/ld.so.cache~ target=/var/pkg/bin.db",
        "path=var/cache target=pkg",
        "path=var/cache/ldconfig target=../pkg/new",
    ];
    for (number, link) in links.into_iter().enumerate() {
        let actions = [&format!("link {link}"), "file data/so path=lib/libz.so tag=shlib"];
        fixture.0.publish("repo", &format!("p{number}@1"), &actions);
        assert!(fixture.0.run(&format!("-R image install p{number}")).fails(3).contains("is not written, since"));
        let records = fixture.0.shell("ls image/var/pkg").ok();
        assert!(!["ld", "fatpkg.conf", "new"].iter().any(|name| records.contains(name)), "{link}: {records}");
        fixture.0.run("-R image set-property tag-handlers queue").ok();
        fixture.0.run(&format!("-R image uninstall p{number}")).ok();
        fixture.0.run("-R image set-property tag-handlers run").ok();
    }
}
