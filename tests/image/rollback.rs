//! Going back.

use fatpkg_test::Site;
use insta::assert_snapshot;

#[test]
fn it_goes_back_step_by_step_without_a_repository_as_far_as_the_limit() {
    let site = Site::with_image("--set-property rollback-limit=3");
    let mut states = Vec::new();
    for version in 1..=4 {
        let files = ["run", "conf preserve=renameold", "doc facet.doc=true"]
            .map(|it| format!("file data/v{version} path={it}"));
        site.add_package(&format!("p@{version}"), &files.each_ref().map(String::as_str));
        site.pkg("install p").ok();
        site.edit("i/conf", &format!("mine {version}"));
        states.push((site.installed(), site.tree("i")));
    }
    site.pkg("change-facet doc=false").ok();
    fs_err::remove_dir_all(site.path("r")).unwrap();
    for state in states[1..].iter().rev() {
        site.pkg("rollback").ok();
        assert_eq!(&(site.installed(), site.tree("i")), state);
        site.pkg("verify").ok();
    }
    assert_snapshot!(site.transcript(&["rollback", "facet -H"]), @"
    $ rollback
    ! There is no operation to roll back.
    [4]
    $ facet -H
    ");
    assert_eq!(fs_err::read_dir(site.path("i/var/pkg/operations")).unwrap().count(), 0);
}

#[test]
fn what_was_edited_since_is_salvaged() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/v1 path=conf preserve=true"]);
    site.add_package("p@2", &["file data/v2 path=conf preserve=true", "dir path=logs"]);
    ["install p@1", "update"].iter().for_each(|command| _ = site.pkg(command).ok());
    [("conf", "mine"), ("logs/today", "log")].iter().for_each(|(path, text)| site.edit(&format!("i/{path}"), text));
    assert_snapshot!(site.transcript(&["rollback -n", "rollback"]), @"
    $ rollback -n
    Undoing update
    ~ p 2 -> 1
      displace conf to lost+found
      displace logs to lost+found
      displace logs/today to lost+found
    $ rollback
    Undoing update
    ~ p 2 -> 1
      displace conf to lost+found
      displace logs to lost+found
      displace logs/today to lost+found
    ! logs was edited or unpackaged, and is now var/pkg/lost+found/logs-TIME
    ! conf was edited or unpackaged, and is now var/pkg/lost+found/conf-TIME
    ");
    assert_eq!((site.tree("i").as_str(), site.salvaged()), ("conf 644 v1\n", vec!["mine".into(), "log".into()]));
}

#[test]
fn a_removed_hard_link_does_not_count_and_comes_back() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=f"]);
    site.add_package("q@1", &["hardlink path=h target=f", "depend type=require fmri=p"]);
    ["install q", "uninstall q"].iter().for_each(|command| _ = site.pkg(command).ok());
    assert_eq!(site.tree("i"), "f 644 f\n");
    site.pkg("rollback").ok();
    assert_eq!(site.tree("i"), "f 644 links=2 f\nh 644 links=2 f\n");
}
