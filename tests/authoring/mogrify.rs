use insta::assert_snapshot;

use crate::site_with;

fn mogrified(flags: &str, text: &str) -> String {
    site_with(&[("m", text)]).run(&format!("mogrify {flags} m")).to_string()
}

#[test]
fn each_operation_changes_what_it_matches() {
    let text = r#"file a path=usr/bin/x note=one note=two
file path=opt/usr/bin/y mode=0400
link path=$(DIR)/old target=$(DIR)
dir path=tmp
<transform file path=(usr|var)/bin -> default mode 0555>
<transform file mode=04 -> set action.hash "build/a b">
<transform file note=.* -> add note three>
<transform file -> delete note w>
<transform link -> edit path (?<=/)o(l)d n\\1>
<transform dir -> drop>
<transform file path=(.*)/(?!y)(.)$ -> emit link path=bin/%<2> target=/%<1>/%<2>>
<transform link path=bin -> set emitted true>
<transform file link -> emit # once>"#;
    assert_snapshot!(mogrified("", text), @r#"
    file a mode=0555 note=one note=three path=usr/bin/x
    link emitted=true path=bin/x target=/usr/bin/x
    # once
    file hash="build/a b" mode=0400 path=opt/usr/bin/y
    link path=$(DIR)/nl target="$(DIR)"
    "#);
}

#[test]
fn macros_nest_and_an_undefined_prefix_stays() {
    let text = "$(ON)dir path=$(DIR_$(BITS))\n$(OFF)dir path=b\n$(LATER)dir path=c\n<transform dir -> emit link path=l target=%(path)>";
    assert_snapshot!(mogrified("-DON= -D 'OFF=#' -DBITS=64 -D 'DIR_64=$(LIB)/64' -DLIB=lib", text), @"
    dir path=lib/64
    link path=l target=lib/64
    #dir path=b
    $(LATER)dir path=c
    $(LATER)link path=l target=c
    ");
}

#[test]
fn tokens_take_modifiers_and_the_package_is_an_action() {
    let text = r#"set name=pkg.fmri value=pkg://x/a/b@1
set name=bugs value=1 value="2 3"
<transform set name=bugs -> print %(value;sep=",";prefix="bug='";suffix="'";noquote) %(value) %(x;notfound=<none>)>
<transform set name=bugs -> print %(action.name) %(action.key) %(pkg.manifest.filename):%(pkg.manifest.lineno)>
<transform pkg -> default pkg.obsolete false>
<transform pkg pkg.obsolete=false -> emit depend type=require fmri=%{pkg.fmri.name}-doc>"#;
    assert_snapshot!(mogrified("", text), @r#"
    bug='1',bug='2 3' 1 "2 3" <none>
    set bugs m:2
    set name=pkg.fmri value=pkg://x/a/b@1
    set name=bugs value=1 value="2 3"
    depend fmri=a/b-doc type=require
    "#);
}

#[test]
fn verbose_says_what_each_transform_did() {
    let text =
        "dir path=a\n<transform dir -> default path b>\n<transform dir -> set mode 0755>\n<transform dir -> drop>";
    assert_snapshot!(mogrified("-v", text), @"
    #  Action: dir path=a
    # Applied: <transform dir -> set mode 0755> (file m line 3)
    #  Result: dir mode=0755 path=a
    # Applied: <transform dir -> drop> (file m line 4)
    #  Result: None
    ");
}

#[test]
fn includes_are_searched_for_or_left() {
    let site = site_with(&[("m", "<include \"part\">\n"), ("inc/part", "dir path=a\n")]);
    assert_eq!(site.run("mogrify -I inc m").ok(), "dir path=a\n");
    assert_eq!(site.run("mogrify -i m").ok(), "<include \"part\">\n");
    assert_eq!(site.shell("pkgmogrify -I inc /dev/fd/3 - 3<m <<<'dir path=b'").ok(), "dir path=a\ndir path=b\n");
    assert_snapshot!(site.run("mogrify -I other m"), @"
    ! fatpkg: m:1:1: cannot find `part` in the current directory or in `other`
    [1]
    ");
}

#[test]
fn nothing_is_written_unless_the_run_finishes() {
    let site = site_with(&[("m", "dir path=a\n<transform dir -> print hi>\n"), ("out", "old")]);
    for (operation, status) in [("abort", 0), ("exit 7 bad %(path)", 7), ("set a %(b)", 1)] {
        site.write("t", format!("<transform dir -> {operation}>"));
        assert_eq!(site.run("mogrify -O out -P printed m t").status, Some(status));
        assert_eq!((site.read("out").as_str(), site.path("printed").exists()), ("old", false));
    }
    site.run("mogrify -O out -P printed m").ok();
    assert_eq!([site.read("out"), site.read("printed")], ["dir path=a\n", "hi\n"]);
}

#[test]
fn what_would_never_end_is_refused_with_its_line() {
    let long = format!("dir path={}!\n", "a".repeat(60));
    let runs = [
        ("", "\n$(FOO dir path=a".to_owned()),
        ("", "dir path=$(FOO/bin".into()),
        ("", "\n<include m>".into()),
        ("-D 'A=$(B)' -D 'B=$(A)'", "dir path=$(A)".into()),
        ("-D 'A=$(A)$(A)'", "dir path=$(A)".into()),
        ("", "dir path=a\n<transform dir -> emit dir path=%(path)/a>".into()),
        ("", "dir path=a\n<transform dir -> emit dir path=%(path)%(path)>".into()),
        ("", long + r"<transform dir path=(a+)+\1(?=b) -> drop>"),
    ];
    assert_snapshot!(runs.map(|(flags, text)| mogrified(flags, &text)).concat(), @r"
    ! fatpkg: m:2:1: this `$(` has no `)` to close it
    [1]
    ! fatpkg: m:1:1: this `$(` has no `)` to close it
    [1]
    ! fatpkg: m:2:1: `m` is already being read, so the includes form a cycle
    [1]
    ! fatpkg: m:1:1: the macro `A` expands to itself, or to more than 1 MiB
    [1]
    ! fatpkg: m:1:1: the macro `A` expands to itself, or to more than 1 MiB
    [1]
    ! fatpkg: m:2:1: this `emit` does not end: what it emits leads to it again (for the action at m:1)
    [1]
    ! fatpkg: m:2:1: the substituted text is longer than 1 MiB (for the action at m:1)
    [1]
    ! fatpkg: m:2:1: `(a+)+\1(?=b)` backtracks without end on `aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa`; avoid repeating what itself repeats (for the action at m:1)
    [1]
    ");
}

#[test]
fn typos_get_suggestions() {
    let texts = [
        "flie path=a",
        "file path=a mdoe=0644",
        "<transform flie -> drop>",
        "<transform file -> defualt mode 0444>",
        "<tranform file -> drop>",
        "<transform file path=*.so -> drop>",
        "<transform file -> drop",
    ];
    assert_snapshot!(texts.map(|text| mogrified("", text)).concat(), @"
    ! fatpkg: m:1:1: `flie` is not an action type: expected set, depend, group, user, dir, file, hardlink, link, driver, license, legacy, signature; did you mean `file`?
    [1]
    file NOHASH mdoe=0644 path=a
    ! fatpkg: warning: m:1:1: `mdoe` is not a known attribute; did you mean `mode`?
    ! fatpkg: warning: m:1:1: `flie` is not an action type; did you mean `file`?
    ! fatpkg: m:1:1: `defualt` is not an operation: expected abort, add, default, delete, drop, edit, emit, exit, print, set; did you mean `default`?
    [1]
    ! fatpkg: m:1:1: `tranform` is not a directive: expected include or transform; did you mean `transform`?
    [1]
    ! fatpkg: m:1:1: `*.so` is not a regular expression: `*` has nothing to repeat; any text is `.*`
    [1]
    <transform file -> drop
    ! fatpkg: warning: m:1:1: this has no `>` at its end, so it is not a directive
    ");
}
