//! `--stage`: planning and downloading ahead, and applying later with no repository.

use fatpkg_test::Site;
use insta::assert_snapshot;

/// An image with `app@1`, and a repository with `app@2` too.
fn site(options: &str) -> Site {
    let site = Site::with_image(options);
    for version in 1..=2 {
        let actions = [
            format!("file data/bin{version} path=bin/app mode=0755"),
            format!("file data/conf path=conf preserve=renamenew mode=06{}0", 2 * version),
            format!("file data/note{version} path=note release-note=feature/pkg/self@2"),
            format!("license data/terms{version} license=terms"),
            "depend type=require fmri=lib".to_owned(),
        ];
        site.add_package(&format!("app@{version}"), &actions.each_ref().map(String::as_str));
    }
    site.add_package("lib@1", &["file data/lib path=lib/libz.so.1"]);
    site.pkg("install app@1").ok();
    site
}

fn disconnect(site: &Site) {
    fs_err::rename(site.path("r"), site.path("away")).unwrap();
}

#[test]
fn a_prepared_plan_is_applied_with_no_repository_and_minds_later_edits() {
    let site = site("");
    let before = site.tree("i");
    site.pkg("update --stage=plan").ok();
    site.add_package("app@3", &[]);
    site.pkg("refresh").ok();
    site.pkg("update --stage=prepare").ok();
    assert_eq!(site.tree("i"), before);
    disconnect(&site);
    site.edit("i/conf", "mine");
    assert!(site.pkg("update --stage=execute").ok().contains("note2"));
    assert_snapshot!(site.tree("i"), @"
    bin/ 755
    bin/app 755 bin2
    conf 620 mine
    conf.new 640 conf
    lib/ 755
    lib/libz.so.1 644 lib
    note 644 note2
    ");
    assert!(site.pkg("info --license app").ok().contains("terms2"));
    assert!(!site.path("i/var/pkg/staged").exists());
    assert!(site.pkg("update --stage=execute").fails(1).contains("no plan is staged"));
    site.pkg("rollback").ok();
    assert_eq!(site.installed(), "app@1 lib@1");
}

#[test]
fn an_isolated_image_is_staged_too() {
    let site = site("--layout isolated");
    for stage in ["plan", "prepare"] {
        site.pkg(&format!("update --stage={stage}")).ok();
    }
    disconnect(&site);
    site.pkg("update --stage=execute").ok();
    site.pkg("verify").ok();
    assert_eq!((site.read("i/bin/app"), site.read("i/pkg/app-2/so/libz.so.1")), ("bin2\n".into(), "lib\n".into()));
}

#[test]
fn any_change_to_the_image_makes_the_plan_stale() {
    let site = site("");
    for change in
        ["freeze app", "set-property exclude-patterns note", "flag -m lib", "change-facet doc=false", "rollback"]
    {
        site.pkg("update app@1 --stage=plan").fails(4);
        site.pkg("update app@1 --stage=prepare").fails(4);
        site.pkg(change).ok();
        for stage in ["prepare", "execute"] {
            let error = site.pkg(&format!("update app@1 --stage={stage}")).fails(1);
            assert!(error.contains("the image has changed since the plan was staged"), "{change}: {error}");
        }
    }
}

#[test]
fn a_plan_is_not_carried_out_for_another_request() {
    let site = site("");
    site.pkg("change-facet --stage=plan doc=false").ok();
    for other in ["update", "uninstall app", "change-facet man=false"] {
        assert!(site.pkg(&format!("{other} --stage=execute")).fails(1).contains("is for another command"));
    }
    site.pkg("change-facet --stage=execute doc=false").ok();
    assert!(site.pkg("facet").ok().contains("doc"));
}

#[test]
fn a_damaged_download_is_never_installed_and_is_fetched_again() {
    let site = site("");
    for stage in ["plan", "prepare"] {
        site.pkg(&format!("update --stage={stage}")).ok();
    }
    site.write(&format!("i/var/pkg/staged/{}", fatpkg_test::hash("bin2\n")), "binX\n");
    disconnect(&site);
    site.pkg("update --stage=execute").fails(1);
    assert_eq!(site.read("i/bin/app"), "bin1\n");
    fs_err::rename(site.path("away"), site.path("r")).unwrap();
    for stage in ["prepare", "plan"] {
        site.pkg(&format!("update --stage={stage}")).ok();
    }
    disconnect(&site);
    site.pkg("update --stage=execute").ok();
    assert_eq!(site.read("i/bin/app"), "bin2\n");
}

#[test]
fn licences_are_accepted_once_and_a_temporary_source_may_go() {
    let site = site("");
    site.publish("extra", "tool@1", &["license data/terms license=terms must-accept=true", "file data/tool path=tool"]);
    site.pkg("install -g extra --stage=plan tool").ok();
    site.pkg("install -g extra --stage=prepare tool").fails(6);
    site.pkg("install -g extra --stage=execute tool").fails(6);
    site.pkg("install -g extra --stage=prepare --accept tool").ok();
    fs_err::remove_dir_all(site.path("extra")).unwrap();
    site.pkg("install -g extra --stage=execute tool").ok();
    assert_eq!(site.read("i/tool"), "tool\n");
}

#[test]
fn clean_drops_a_plan_and_a_damaged_one_is_refused() {
    let site = site("");
    site.pkg("update --stage=plan").ok();
    site.write("i/var/pkg/staged/plan.json", "{");
    assert!(site.pkg("update --stage=execute").fails(1).contains("plan.json"));
    site.pkg("clean").ok();
    assert!(!site.path("i/var/pkg/staged").exists());
}
