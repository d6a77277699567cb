//! Which packages a request leads to, and what is said when there are none.

use fatpkg_test::Site;
use insta::assert_snapshot;

#[test]
fn a_dry_run_plans_dependencies_and_leaves_the_image_alone() {
    let site = Site::with_image("");
    site.add_package("library/tide@1.4", &["file data/tide path=lib/tide"]);
    site.add_package("web/harbor@2.0", &["depend type=require fmri=library/tide@1", "driver name=quay"]);
    assert_snapshot!(site.transcript(&["install -n harbor", "install -nvv tide", "list"]), @"
    $ install -n harbor
    + library/tide 1.4
    + web/harbor 2.0
    Not carried out, since it belongs to illumos: driver quay
    $ install -nvv tide
    + library/tide pkg://test/library/tide@1.4:TIME
      + dir lib
      + file lib/tide
    Paths that change: 2. To fetch: 28 B. To write: 5 B.
    $ list
    ! fatpkg: no such package is installed
    [1]
    ");
    assert_eq!(site.tree("i"), "");
}

#[test]
fn an_incorporation_that_holds_a_package_back_is_named() {
    let site = Site::with_image("");
    (1..=3).for_each(|version| site.add_package(&format!("tide@{version}"), &[]));
    site.add_package("entire@1", &["depend type=incorporate fmri=tide@1 facet.version-lock.tide=true"]);
    site.add_package("harbor@1", &["depend type=require fmri=tide@2"]);
    site.pkg("install entire tide").ok();
    let commands =
        ["update", "update tide@latest", "install harbor", "change-facet version-lock.tide=false", "install harbor"];
    assert_snapshot!(site.transcript(&commands), @"
    $ update
    ! Newer versions of tide are held back; `update -n tide@latest` says why.
    ! No updates available for this image.
    [4]
    $ update tide@latest
    ! fatpkg: tide@latest was asked for, but entire@1 incorporates tide@1
    !   help: update entire too, or lift its hold with `change-facet version-lock.tide=false`
    !   help: `-v` shows the whole chain
    [1]
    $ install harbor
    ! fatpkg: harbor@1 requires tide@2, but entire@1 incorporates tide@1
    !   help: update entire too, or lift its hold with `change-facet version-lock.tide=false`
    !   help: `-v` shows the whole chain
    [1]
    $ change-facet version-lock.tide=false
    facet.version-lock.tide: (unset) -> false
    ~ entire 1
    $ install harbor
    + harbor 1
    ~ tide 1 -> 3
    ");
}

#[test]
fn a_dependency_for_another_architecture_is_named() {
    let site = Site::with_image("");
    site.add_package("vis@1", &["set name=variant.arch value=sparc value=aarch64"]);
    site.add_package("codec@1", &["depend type=require fmri=vis"]);
    site.add_package("player@1", &["depend type=require fmri=codec"]);
    assert_snapshot!(site.transcript(&["install player", "install vis", "install -v player"]), @"
    $ install player
    ! fatpkg: player@1 requires codec, codec@1 requires vis, but vis@1 is ruled out: it is for variant.arch=sparc or aarch64, not i386
    !   help: build vis for this image's variants and merge it in, or tag the dependency with the variants that need it
    !   help: `-v` shows the whole chain
    [1]
    $ install vis
    ! fatpkg: vis was asked for, but vis@1 is ruled out: it is for variant.arch=sparc or aarch64, not i386
    !   help: build vis for this image's variants and merge it in, or tag the dependency with the variants that need it
    !   help: `-v` shows the whole chain
    [1]
    $ install -v player
    ! fatpkg: player@1 requires codec, codec@1 requires vis, but vis@1 is ruled out: it is for variant.arch=sparc or aarch64, not i386
    ! 
    ! The following packages are incompatible
    ! └─ player (as requested) cannot be installed because there are no viable options:
    !    └─ player@1 would require
    !       └─ codec (any version), which cannot be installed because there are no viable options:
    !          └─ codec@1 would require
    !             └─ vis (any version), which cannot be installed because there are no viable options:
    !                └─ vis@1 is excluded because it is for variant.arch=sparc or aarch64, not i386
    !   help: build vis for this image's variants and merge it in, or tag the dependency with the variants that need it
    [1]
    ");
}

#[test]
fn an_incorporation_of_a_version_that_was_never_published_is_named() {
    let site = Site::with_image("");
    ["tide@1", "tide@3"].iter().for_each(|fmri| site.add_package(fmri, &[]));
    site.add_package("entire@1", &["depend type=incorporate fmri=tide@2", "depend type=require fmri=tide"]);
    assert_snapshot!(site.transcript(&["install entire"]), @"
    $ install entire
    ! fatpkg: entire@1 requires tide, but entire@1 incorporates tide@2, which was never published (there is 3, 1)
    !   help: publish tide@2, or correct entire
    !   help: `-v` shows the whole chain
    [1]
    ");
}

#[test]
fn an_incorporation_takes_its_packages_along_both_ways() {
    let site = Site::with_image("");
    for version in 1..=2 {
        site.add_package(&format!("tide@{version}"), &[]);
        site.add_package(&format!("entire@{version}"), &[&format!("depend type=incorporate fmri=tide@{version}")]);
    }
    site.add_package("tide@3", &[]);
    assert_snapshot!(site.transcript(&["install entire@1 tide", "update", "update entire@1"]), @"
    $ install entire@1 tide
    + entire 1
    + tide 1
    $ update
    ~ entire 1 -> 2
    ~ tide 1 -> 2
    $ update entire@1
    ~ entire 2 -> 1
    ~ tide 2 -> 1
    ");
}

#[test]
fn freezes_and_dependents_are_named() {
    let site = Site::with_image("");
    ["tide@1", "tide@2"].iter().for_each(|fmri| site.add_package(fmri, &[]));
    site.add_package("harbor@1", &["depend type=require fmri=tide"]);
    site.pkg("install harbor tide@1").ok();
    let commands = [
        "freeze -c 'audit in May' tide@1",
        "update tide@2",
        "freeze tide@2",
        "uninstall tide",
        "unfreeze tide",
        "update",
    ];
    assert_snapshot!(site.transcript(&commands), @"
    $ freeze -c 'audit in May' tide@1
    tide was frozen at 1
    $ update tide@2
    ! fatpkg: tide@2 was asked for, but tide@2 is ruled out: it is frozen at 1 (audit in May)
    !   help: `unfreeze tide` lifts the freeze
    !   help: `-v` shows the whole chain
    [1]
    $ freeze tide@2
    ! fatpkg: tide@1 is installed, so it cannot be frozen at 2
    [1]
    $ uninstall tide
    ! fatpkg: harbor@1 requires tide, but tide@1 is ruled out: it is to be removed or left out
    !   help: uninstall harbor too, or keep tide
    !   help: `-v` shows the whole chain
    [1]
    $ unfreeze tide
    tide was unfrozen.
    $ update
    ~ tide 1 -> 2
    ");
}

#[test]
fn groups_give_way_to_what_is_avoided() {
    let site = Site::with_image("");
    ["ed@1", "vi@1", "mail@1"].iter().for_each(|fmri| site.add_package(fmri, &[]));
    site.add_package(
        "desk@1",
        &[
            "depend type=group fmri=mail",
            "depend type=group-any fmri=ed fmri=vi",
            "depend type=parent fmri=feature/package/dependency/self",
        ],
    );
    let commands =
        ["refresh", "avoid ed", "install desk", "uninstall mail", "avoid", "unavoid mail", "install mail", "avoid"];
    assert_snapshot!(site.transcript(&commands), @"
    $ refresh
    $ avoid ed
    $ install desk
    + desk 1
    + mail 1
    + vi 1
    $ uninstall mail
    avoid mail: (unset) -> true
    - mail 1
    $ avoid
        ed (group dependency of 'desk')
        mail (group dependency of 'desk')
    $ unavoid mail
    ! fatpkg: desk has a group dependency on mail
    !   help: install it instead
    [1]
    $ install mail
    avoid mail: true -> (unset)
    + mail 1
    $ avoid
        ed (group dependency of 'desk')
    ");
}

#[test]
fn an_origin_dependency_asks_for_a_step_in_between() {
    let site = Site::with_image("");
    ["db@1", "db@2"].iter().for_each(|fmri| site.add_package(fmri, &[]));
    site.add_package("db@3", &["depend type=origin fmri=db@2"]);
    assert_snapshot!(site.transcript(&["install db@1", "update db@3", "update", "update"]), @"
    $ install db@1
    + db 1
    $ update db@3
    ! fatpkg: db@3 was asked for, but db@3 is ruled out: db@2 must be installed before it
    !   help: update to db@2 first
    !   help: `-v` shows the whole chain
    [1]
    $ update
    ~ db 1 -> 2
    $ update
    ~ db 2 -> 3
    ");
}

#[test]
fn what_nobody_asked_for_can_be_removed() {
    let site = Site::with_image("");
    site.add_package("tide@1", &[]);
    site.add_package("harbor@1", &["depend type=require fmri=tide"]);
    site.pkg("install harbor").ok();
    site.pkg("autoremove").fails(4);
    site.pkg("uninstall harbor").ok();
    site.pkg("install tide").fails(4);
    site.pkg("autoremove").fails(4);
    site.pkg("flag -M tide").ok();
    assert_eq!(site.pkg("autoremove").ok(), "- tide 1\n");
}

#[test]
fn a_very_verbose_update_says_why_it_is_held_back() {
    let site = Site::with_image("");
    ["tide@1", "tide@2"].iter().for_each(|fmri| site.add_package(fmri, &[]));
    site.add_package("entire@1", &["depend type=incorporate fmri=tide@1"]);
    site.pkg("install entire tide").ok();
    site.pkg("update -nv").fails(4);
    site.pkg("update -nvv entire tide@1").fails(4);
    for command in ["update -nvv", "update -nvv tide"] {
        let said = site.transcript(&[command]);
        assert!(said.contains("but entire@1 incorporates tide@1") && said.trim_end().ends_with("[1]"), "{said}");
    }
}

#[test]
fn a_boolean_variant_may_be_typed_in_any_case() {
    let site = Site::with_image("--variant trace=FALSE");
    site.add_package("probe@1", &["set name=variant.trace value=true value=false", "dir path=log variant.trace=true"]);
    site.pkg("install probe").ok();
    site.pkg("change-variant trace=True").ok();
    assert!(site.tree("i").contains("log"));
    site.pkg("change-variant trace=true").fails(4);
}

#[test]
fn the_old_zone_tag_counts_as_the_variant() {
    let site = Site::with_image("");
    site.add_package("motd@1", &["dir path=host opensolaris.zone=global", "dir path=guest opensolaris.zone=nonglobal"]);
    site.pkg("install motd").ok();
    let tree = site.tree("i");
    assert!(tree.contains("host") && !tree.contains("guest"), "{tree}");
}

#[test]
fn listings_show_what_could_be_installed_or_removed() {
    let site = Site::with_image("");
    ["tide@1", "tide@2"].iter().for_each(|fmri| site.add_package(fmri, &[]));
    site.add_package("harbor@1", &["depend type=optional fmri=tide"]);
    site.add_package("port@1", &["set name=pkg.renamed value=true", "depend type=require fmri=harbor"]);
    site.pkg("install harbor tide@1").ok();
    assert_eq!(site.pkg("list -Hi -o name,version -F tsv").ok(), "tide\t2\n");
    assert_eq!(site.pkg("list -Hi harbor").ok(), "");
    assert_eq!(site.pkg("list -Hr -o name -F tsv").ok(), "harbor\n");
    assert_eq!(site.pkg("list -HR -o name,flags -F tsv").ok(), "harbor\tim-\ntide\tiS-\n");
}

#[test]
fn a_package_on_offer_is_described_as_the_first_publisher_has_it() {
    let site = Site::with_image("");
    ["tide@1", "pkg://zulu/tide@2"].iter().for_each(|fmri| site.add_package(fmri, &[]));
    site.pkg("set-publisher -g r zulu").ok();
    site.pkg("refresh").ok();
    let described = site.pkg("info -r tide").ok();
    assert!(described.contains("pkg://test/tide@1") && !described.contains("zulu"), "{described}");
    assert!(site.pkg("info -r tide //zulu/tide").ok().contains("pkg://zulu/tide@2"));
}
