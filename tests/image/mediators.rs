//! Which of several packages gets a mediated link.

use fatpkg_test::Site;

fn site() -> Site {
    let site = Site::with_image("");
    for (name, mediation) in [
        ("zed", "mediator-implementation=zed@2"),
        ("acme", "mediator-implementation=acme"),
        ("plain", "mediator-version=0"),
    ] {
        site.add_package(&format!("{name}@1"), &[&format!("link path=ed target={name} mediator=ed {mediation}")]);
    }
    site
}

#[test]
fn the_first_implementation_by_name_wins_whatever_the_order() {
    let site = site();
    for (command, target) in [
        ("install zed", "zed"),
        ("install acme", "acme"),
        ("set-mediator -I zed ed", "zed"),
        ("unset-mediator ed", "acme"),
        ("rollback", "zed"),
    ] {
        site.pkg(command).ok();
        assert_eq!(site.tree("i"), format!("ed -> {target}\n"), "{command}");
    }
}

#[test]
fn a_choice_is_checked_and_shown_as_it_was_given() {
    let site = site();
    site.pkg("install zed acme plain").ok();
    for wrong in ["-I a.b", "-I zed@x", "-I @1", "-V x", "-I ''", "-V ''"] {
        site.pkg(&format!("set-mediator {wrong} ed")).fails(2);
    }
    for (choice, target, row) in [
        ("-V 0 -I None", "plain", "local\t0\tlocal\t\t"),
        ("-V '' -I zed@2", "zed", "system\t\tlocal\tzed@2\t"),
        ("-V None -I ''", "acme", "local\t\tsystem\tacme\t"),
        ("-V '' -I zed", "zed", "system\t\tlocal\tzed\t2"),
    ] {
        site.pkg(&format!("set-mediator {choice} ed")).ok();
        assert_eq!(site.tree("i"), format!("ed -> {target}\n"));
        assert_eq!(site.pkg("mediator -H -F tsv").ok(), format!("ed\t{row}\n"));
    }
    assert!(site.pkg("mediator").ok().contains("zed(@2)"));
}

#[test]
fn removing_the_program_that_the_administrator_chose_is_partly_done() {
    let site = site();
    site.add_package(
        "zed@2",
        &["file data/zed path=zed", "link path=ed target=zed mediator=ed mediator-implementation=zed"],
    );
    site.pkg("install zed acme").ok();
    site.pkg("set-mediator -I zed ed").ok();
    assert!(site.pkg("uninstall zed").fails(3).contains("its links go with zed; `unset-mediator ed`"));
    assert_eq!((site.installed().as_str(), site.tree("i").as_str()), ("acme@1", ""));
    site.pkg("install zed").ok();
    // With no other package to have the links, nothing is amiss.
    site.pkg("uninstall zed acme").ok();
}
