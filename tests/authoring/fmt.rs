use std::os::unix::fs::{MetadataExt, PermissionsExt};

use fatpkg_author::format::{Format, Style};
use insta::assert_snapshot;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::site_with;

const UNTIDY: &str = r#"# Header

depend fmri=b type=require pkg.debug.depend.file=x pkg.debug.depend.file=y
# About the link
link target=tool path=usr/bin/a
$(i386_ONLY)file mode=0555 variant.arch=i386 group=bin owner=root path=usr/bin/tool facet.devel=true
dir path=usr/bin
driver name=d alias=pci1,1000 alias=pci1,ff
<transform file \
        -> default mode 0444>
set name=pkg.description value=Long
set name=pkg.summary value=Short
set name=pkg.fmri value=a@1
# The end
"#;

#[test]
fn both_styles_and_the_filters() {
    let site = site_with(&[("m", UNTIDY)]);
    assert_snapshot!(site.shell("pkgfmt <m"), @r"
    # Header

    <transform file \
        -> default mode 0444>
    set name=pkg.fmri value=a@1
    set name=pkg.summary value=Short
    set name=pkg.description value=Long
    dir  path=usr/bin
    # About the link
    link path=usr/bin/a target=tool
    $(i386_ONLY)file path=usr/bin/tool owner=root group=bin mode=0555 \
        facet.devel=true variant.arch=i386
    driver name=d \
        alias=pci1,ff \
        alias=pci1,1000
    depend type=require fmri=b \
        pkg.debug.depend.file=x \
        pkg.debug.depend.file=y
    # The end
    ");
    assert_snapshot!(site.shell("PKGFMT_OUTPUT=v1 pkgfmt -u <m"), @"
    # Header

    <transform file -> default mode 0444>
    set name=pkg.fmri value=a@1
    set name=pkg.description value=Long
    set name=pkg.summary value=Short
    dir path=usr/bin
    driver name=d alias=pci1,1000 alias=pci1,ff
    $(i386_ONLY)file path=usr/bin/tool group=bin mode=0555 owner=root facet.devel=true variant.arch=i386
    # About the link
    link path=usr/bin/a target=tool
    depend fmri=b type=require pkg.debug.depend.file=x pkg.debug.depend.file=y
    # The end
    ");
    assert_snapshot!(site.shell("pkgfmt -s <m | grep depend"), @"depend type=require fmri=b");
}

#[test]
fn checking_accepts_either_style_unless_one_is_chosen() {
    let site = site_with(&[("m", "dir path=a\n"), ("bad", "dir   path=a\n")]);
    site.run("fmt -c m").ok();
    site.run("fmt -c -f v2 m").fails(1);
    assert_snapshot!(site.run("fmt -c bad m"), @"
    ! fatpkg: `bad` is not formatted
    !   help: -d shows the difference; with neither flag it is fixed
    [1]
    ");
    assert_snapshot!(site.run("fmt -d bad"), @"
    --- bad	formatted
    +++ bad
    @@ -1 +1 @@
    -dir  path=a
    +dir   path=a
    [1]
    ");
    assert_eq!(site.read("bad"), "dir   path=a\n");
    site.run("fmt -cd m").fails(2);
    site.shell("PKGFMT_OUTPUT=v3 pkgfmt m").fails(2);
}

#[test]
fn a_file_is_replaced_whole_through_its_link_and_keeps_its_mode() {
    let site = site_with(&[("m", "dir path=a\n"), ("broken", "dir path=b\n$(FOO dir path=a\n")]);
    site.shell("chmod 640 m; ln -s m link").ok();
    let before = site.path("m").metadata().unwrap().ino();
    assert_snapshot!(site.run("fmt broken link"), @"
    ! fatpkg: broken:2:1: this `$(` has no `)` to close it
    [1]
    ");
    let after = site.path("m").metadata().unwrap();
    assert_eq!((site.read("m").as_str(), after.permissions().mode() & 0o777), ("dir  path=a\n", 0o640));
    assert!(site.path("link").is_symlink() && after.ino() != before);
    assert_eq!(site.read("broken"), "dir path=b\n$(FOO dir path=a\n");
}

#[test]
fn choices_are_ordered_by_their_sorted_alternatives() {
    let site = site_with(&[("m", "depend type=require-any fmri=b fmri=c\ndepend type=require-any fmri=z fmri=a\n")]);
    site.run("fmt m").ok();
    assert_eq!(site.read("m"), "depend type=require-any fmri=a fmri=z\ndepend type=require-any fmri=b fmri=c\n");
}

#[test]
fn a_line_that_is_nearly_an_action_is_kept_with_a_warning() {
    assert_snapshot!(site_with(&[("m", "dir path=a mdoe=0755\nflie path=b\n")]).shell("pkgfmt <m"), @"
    flie path=b
    dir  path=a mdoe=0755
    ! pkgfmt: warning: <stdin>:1:1: `mdoe` is not a known attribute; did you mean `mode`?
    ! pkgfmt: warning: <stdin>:2:1: `flie` is not an action type; did you mean `file`?
    ");
}

fn line() -> impl Strategy<Value = String> {
    let value = r#"([ab]|[a-c/]{30,70}|"[a \\']{0,4}b"|\$\(M\))"#;
    let attribute = format!("( | \\\\\n )(mode|target|alias|fmri|variant\\.a|pkg\\.debug\\.x)={value}");
    let start = "(file path=[ab]|file x path=a|link path=[ab]|dir path=[ab]|driver name=d|depend type=require-any fmri=[abc]\
        |set name=pkg\\.(fmri|summary) value=[ab])";
    let other = "|#[ a]{0,2}|# a \\\\|\\$\\(M\\)| ?<transform a( \\\\\n\t)? -> drop>( \\\\)?|what is this";
    proptest::string::string_regex(&format!("(\\$\\(M\\))?{start}({attribute}){{0,3}}|{other}")).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), cases: 300, failure_persistence: None, ..Default::default() })]

    #[test]
    fn formatting_twice_changes_nothing(lines in prop::collection::vec(line(), 0..8), is_v1: bool, unwrap: bool) {
        let mut format = Format::default();
        (format.style, format.unwrap) = (if is_v1 { Style::V1 } else { Style::V2 }, unwrap);
        let text = lines.join("\n");
        let once = format.apply("m", &text).unwrap().text;
        prop_assert_eq!(&format.apply("m", &once).unwrap().text, &once);
        for mark in ["#", "$(M)"] {
            prop_assert_eq!(once.matches(mark).count(), text.matches(mark).count());
        }
    }
}
