//! Users, groups and licences.

use std::os::unix::fs::MetadataExt;

use fatpkg_test::{Site, is_root};
use insta::assert_snapshot;

fn accounts(site: &Site) -> String {
    ["passwd", "group", "shadow"].map(|name| site.read(&format!("i/etc/{name}"))).join("--\n")
}

#[test]
fn accounts_come_change_and_go_around_the_administrators_own() {
    let site = Site::with_image("");
    site.edit("i/etc/passwd", "# ours\nroot:x:0:0::/root:/bin/sh\nann:x:100:100::/:");
    site.edit("i/etc/group", "root::0:\nstaff::100:ann\n");
    site.edit("i/etc/shadow", "root:secret:6445::::::\n");
    let web = [
        "group groupname=web",
        "user username=web group=web group-list=staff",
        "file data/page path=page owner=web group=web",
    ];
    site.add_package("web@1", &web);
    site.add_package(
        "web@2",
        &["group groupname=web gid=80", "user username=web group=web home-dir=/srv login-shell=/bin/false"],
    );
    site.pkg("install web@1").ok();
    assert_snapshot!(accounts(&site), @"
    # ours
    root:x:0:0::/root:/bin/sh
    ann:x:100:100::/:
    web:x:101:101:& User:/:
    --
    root::0:
    staff::100:ann,web
    web::101:
    --
    root:secret:6445::::::
    web:*LK*:::::::
    ");
    let page = site.path("i/page").metadata().unwrap();
    assert!(!is_root() || (page.uid(), page.gid()) == (101, 101));

    site.edit("i/etc/shadow", &site.read("i/etc/shadow").replace("*LK*", "chosen"));
    site.pkg("update").ok();
    site.pkg("verify").ok();
    site.edit("i/etc/passwd", &(site.read("i/etc/passwd") + "bob:x:1000:100::/:\n"));
    assert_snapshot!(accounts(&site), @"
    # ours
    root:x:0:0::/root:/bin/sh
    ann:x:100:100::/:
    web:x:101:80:& User:/srv:/bin/false
    bob:x:1000:100::/:
    --
    root::0:
    staff::100:ann
    web::80:
    --
    root:secret:6445::::::
    web:chosen:::::::
    ");
    site.pkg("rollback").ok();
    assert!(site.read("i/etc/passwd").ends_with("web:x:101:101:& User:/:\nbob:x:1000:100::/:\n"));
    site.pkg("uninstall web").ok();
    assert_snapshot!(accounts(&site), @"
    # ours
    root:x:0:0::/root:/bin/sh
    ann:x:100:100::/:
    bob:x:1000:100::/:
    --
    root::0:
    staff::100:ann
    --
    root:secret:6445::::::
    ");
}

#[test]
fn a_package_may_deliver_the_account_files_that_it_adds_to() {
    let site = Site::with_image("");
    site.write("passwd", "root:x:0:0::/:\nlp:x:71:8::/:\n");
    site.add_package(
        "core@1",
        &["file passwd path=etc/passwd preserve=true", "user username=web uid=80 group=bin", "dir path=spool owner=lp"],
    );
    site.pkg("install core").ok();
    assert_eq!(site.read("i/etc/passwd"), "root:x:0:0::/:\nlp:x:71:8::/:\nweb:*LK*:80:2:& User:/:\n");
    site.pkg("verify").ok();
    site.pkg("rollback").ok();
    assert_eq!((site.tree("i"), site.salvaged()), (String::new(), Vec::new()));
}

#[test]
fn the_hosts_users_do_not_count() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=f owner=nobody"]);
    assert_snapshot!(site.transcript(&["install -n p"]), @"
    $ install -n p
    ! fatpkg: the file f of p@1 needs the user `nobody`, which is not in the image's etc/passwd
    [1]
    ");
}

#[test]
fn a_missing_account_is_found_and_fixed() {
    let site = Site::with_image("");
    site.add_package("web@1", &["group groupname=web gid=80", "user username=web uid=80 group=web"]);
    site.pkg("install web").ok();
    let before = accounts(&site);
    site.edit("i/etc/passwd", "");
    assert!(site.pkg("verify").out.contains("user: web"));
    site.pkg("fix").ok();
    assert_eq!(accounts(&site), before);
}

#[test]
fn licences_are_shown_and_accepted_once() {
    let site = Site::with_image("");
    let licenses =
        ["license data/Terms license=EULA must-accept=true", "license data/Notice license=NOTE must-display=true"];
    site.add_package("p@1", &licenses);
    site.add_package("p@2", &[licenses[0], licenses[1], "file data/News path=news release-note=feature/pkg/self@2"]);
    assert_snapshot!(site.transcript(&["install p@1", "install --accept p@1", "update", "history -N"]), @"
    $ install p@1
    + p 1
    ------------------------------------------------------------
    Package: pkg://test/p@1:TIME
    License: EULA

    Terms

    ------------------------------------------------------------
    Package: pkg://test/p@1:TIME
    License: NOTE

    Notice

    ! fatpkg: these licences must be accepted first: EULA of p@1
    !   help: if you agree to the terms, run the command again with `--accept`
    [6]
    $ install --accept p@1
    + p 1
    ------------------------------------------------------------
    Package: pkg://test/p@1:TIME
    License: NOTE

    Notice

    $ update
    ~ p 1 -> 2
    Release notes:
    News
    $ history -N
    News
    ");
    fs_err::remove_dir_all(site.path("r")).unwrap();
    assert_eq!(site.pkg("info --license p").ok(), "Terms\nNotice\n");
}

const FILES: [&str; 4] = ["passwd", "group", "shadow", "gshadow"];

fn linux_host() -> Site {
    let site = Site::with_image("");
    site.edit("i/etc/passwd", "root:x:0:0::/:\nann:x:1000:50:Ann:/:\n");
    site.edit("i/etc/group", "root:x:0:\nstaff:x:50:ann\nlp:x:7:\n");
    site.edit("i/etc/shadow", "root:*:1::::::\nann:hash:9:1:99:7:::\n");
    site.edit("i/etc/gshadow", "root:*::\nstaff:grouphash:ann:ann\nlp:!::\n");
    site.chmod("i/etc/shadow", 0o640);
    site.chmod("i/etc/gshadow", 0o600);
    site
}

fn bytes(site: &Site) -> [String; 4] {
    FILES.map(|name| fs_err::read(site.path(&format!("i/etc/{name}"))).unwrap().escape_ascii().to_string())
}

fn change(site: &Site, file: &str, from: &str, to: &str) {
    let (path, text) = (format!("i/etc/{file}"), site.read(&format!("i/etc/{file}")));
    assert!(text.contains(from), "{text}");
    site.edit(&path, &text.replace(from, to));
}

/// They look names up in their own root, so they have to enter the image, which takes root.
fn assert_checkers_are_content(site: &Site) {
    for program in ["/usr/sbin/pwck", "/usr/sbin/grpck"] {
        if is_root() && std::path::Path::new(program).exists() {
            let output = site.program(program).arg("-r").arg("-R").arg(site.path("i")).output().unwrap();
            assert_eq!(site.ran(output).to_string(), "", "{:#?}", bytes(site));
        }
    }
}

#[test]
fn the_four_files_stay_in_step_with_each_other_and_with_the_administrator() {
    let site = linux_host();
    site.add_package("web@1", &["group groupname=web", "user username=web group=web group-list=staff"]);
    site.add_package("web@2", &["group groupname=web gid=80", "user username=web group=web group-list=lp max=30"]);
    let step = |command| {
        site.pkg(command).ok();
        assert_checkers_are_content(&site);
        site.pkg("verify").ok();
    };
    step("install web@1");
    change(&site, "shadow", "web:*LK*::", "web:chosen:5:");
    change(&site, "gshadow", "web:!::", "web:secret:web:");
    step("update");
    assert_snapshot!(accounts(&site) + "--\n" + &site.read("i/etc/gshadow"), @"
    root:x:0:0::/:
    ann:x:1000:50:Ann:/:
    web:x:100:80:& User:/:
    --
    root:x:0:
    staff:x:50:ann
    lp:x:7:web
    web:x:80:
    --
    root:*:1::::::
    ann:hash:9:1:99:7:::
    web:chosen:5::30::::
    --
    root:*::
    staff:grouphash:ann:ann
    lp:!::web
    web:secret:web:
    ");
    change(&site, "group", "lp:x:7:web", "lp:x:7:web,ann");
    change(&site, "gshadow", "lp:!::web", "lp:!::web,ann");
    step("rollback");
    assert!(site.read("i/etc/gshadow").contains("staff:grouphash:ann:ann,web\nlp:!::ann\n"));
    change(&site, "gshadow", "grouphash:ann", "grouphash:ann,web");
    step("uninstall web");
    assert_eq!(site.read("i/etc/gshadow"), "root:*::\nstaff:grouphash:ann:ann\nlp:!::ann\n");
    step("rollback");
    assert!(site.read("i/etc/shadow").ends_with("web:chosen:5::::::\n"));
    change(&site, "gshadow", "grouphash:ann,web", "grouphash:ann");
    step("rollback");
    assert!(!bytes(&site).concat().contains("web"));
    let modes = FILES.map(|name| site.path(&format!("i/etc/{name}")).metadata().unwrap().mode() & 0o777);
    assert_eq!(modes, [0o644, 0o644, 0o640, 0o600]);
}

#[test]
fn lines_of_any_kind_come_back_byte_for_byte() {
    let site = Site::with_image("");
    site.write(
        "i/etc/passwd",
        b"# caf\xe9\n\nvoil\xc3:x:7:7:\xe9\xa0:/:\r\nshort:x\ndup:x:8:8::/:\ndup:x:100:8::/:\n-bad\n+",
    );
    site.write("i/etc/group", b"staff:x:50:j\xf6rg\n+:::");
    site.write("i/etc/shadow", b"root:*:1::::::");
    site.write("i/etc/gshadow", b"staff:!::j\xf6rg\n");
    site.add_package("p@1", &["group groupname=Å", "user username=voilà group=Å group-list=staff"]);
    let before = bytes(&site);
    site.pkg("install p").ok();
    assert_snapshot!(bytes(&site).join("\n"), @r"
    # caf\xe9\n\nvoil\xc3:x:7:7:\xe9\xa0:/:\r\nshort:x\ndup:x:8:8::/:\ndup:x:100:8::/:\nvoil\xc3\xa0:x:101:100:& User:/:\n-bad\n+
    staff:x:50:j\xf6rg,voil\xc3\xa0\n\xc3\x85:x:100:\n+:::
    root:*:1::::::\nvoil\xc3\xa0:*LK*:::::::\n
    staff:!::j\xf6rg,voil\xc3\xa0\n\xc3\x85:!::\n
    ");
    site.pkg("verify").ok();
    site.pkg("rollback").ok();
    assert_eq!(bytes(&site), before);
    site.pkg("install p").ok();
    site.pkg("uninstall p").ok();
    assert_eq!(bytes(&site).map(|text| text.replace("1::::::\\n", "1::::::")), before);
}

#[test]
fn an_account_that_was_there_first_is_as_it_was_once_its_package_has_gone() {
    let site = linux_host();
    let user = "user username=ann uid=81 group=lp group-list=staff group-list=lp home-dir=/srv password=theirs";
    site.add_package("p@1", &["group groupname=staff gid=51", "group groupname=lp", user]);
    site.add_package(
        "p@2",
        &["group groupname=staff gid=51", "group groupname=lp", "user username=ann uid=81 group=lp"],
    );
    let before = bytes(&site);
    let warnings = site.pkg("install p@1").fails(0);
    assert!(warnings.contains("the user ann was there before p@1, which changes its id from 1000 to 81"), "{warnings}");
    assert!(site.read("i/etc/passwd").ends_with("ann:x:81:7:Ann:/srv:\n"));
    for commands in [["uninstall p", "verify"], ["rollback", "update"]] {
        for command in commands {
            site.pkg(command).ok();
        }
        site.pkg("uninstall p");
        assert_eq!(bytes(&site), before);
    }
}

#[test]
fn the_last_free_id_is_given_out_and_then_the_limit_is_named() {
    let site = Site::with_image("");
    site.edit("i/etc/group", &(100..499).map(|id| format!("g{id}::{id}:\n")).collect::<String>());
    site.add_package("a@1", &["group groupname=a"]);
    site.add_package("b@1", &["group groupname=b"]);
    site.pkg("install a").ok();
    assert!(site.read("i/etc/group").ends_with("\na::499:\n"));
    assert!(site.pkg("install b").fails(1).contains("no gid from 100 to 499 is free for `b`"));
}

#[test]
fn a_number_that_the_administrator_gave_an_adopted_group_stays() {
    let site = linux_host();
    site.add_package("p@1", &["group groupname=lp"]);
    site.pkg("install p").ok();
    change(&site, "group", "lp:x:7:", "lp:x:70:");
    site.pkg("uninstall p").ok();
    assert!(site.read("i/etc/group").ends_with("lp:x:70:\n"));
}

#[test]
fn fix_replaces_a_damaged_list_of_adopted_accounts_and_no_account_is_lost() {
    let site = linux_host();
    site.add_package("p@1", &["user username=ann group=staff", "group groupname=lp"]);
    let before = bytes(&site);
    site.pkg("install p").ok();
    site.write("i/var/pkg/adopted-accounts.json", "{");
    assert!(site.pkg("uninstall p").fails(1).contains("`fatpkg fix`"));
    site.pkg("fix").ok();
    site.pkg("uninstall p").ok();
    assert_eq!(bytes(&site), before);
}

#[test]
fn an_account_file_may_have_a_million_lines() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=f"]);
    site.write("i/etc/group", "\n".repeat(1_000_000));
    site.pkg("install -n p").ok();
    site.write("i/etc/group", "\n".repeat(1_000_000) + "#");
    assert!(site.pkg("install -n p").fails(1).contains("it has more than 1000000 lines"));
}

#[test]
fn a_new_user_may_use_ftp_unless_it_says_otherwise() {
    let site = Site::with_image("");
    site.edit("i/etc/passwd", "host:x:7:2::/:\n");
    site.edit("i/etc/ftpd/ftpusers", "host\nbaker\n");
    site.add_package("p@1", &["user username=baker uid=8 group=bin", "user username=host group=bin"]);
    site.pkg("install p").ok();
    assert_eq!(site.read("i/etc/ftpd/ftpusers"), "host\n");
    assert!(site.read("i/etc/passwd").contains(":8:2:& User:"));
}

#[test]
fn thousands_of_users_in_one_group_come_and_go_in_order() {
    let site = Site::with_image("");
    let files = [("passwd", "root:x:0:0::/:\n+::::::\n"), ("group", "root::0:\nbin::2:\nall::9:root\n")];
    files.iter().for_each(|(name, text)| site.edit(&format!("i/etc/{name}"), text));
    let ids = 1000..4000;
    let users = Vec::from_iter(ids.clone().map(|id| format!("user username=u{id} uid={id} group=bin group-list=all")));
    site.add_package("p@1", &Vec::from_iter(users.iter().map(String::as_str)));
    let members: String = ids.map(|id| format!(",u{id}")).collect();
    for (command, is_installed) in
        [("install p", true), ("uninstall p", false), ("rollback", true), ("rollback", false)]
    {
        site.pkg(command).ok();
        site.pkg("verify").ok();
        if is_installed {
            assert!(site.read("i/etc/group").ends_with(&format!("all::9:root{members}\n")));
            assert!(site.read("i/etc/passwd").ends_with(":3999:2:& User:/:\n+::::::\n"));
        } else {
            files.iter().for_each(|(name, text)| assert_eq!(site.read(&format!("i/etc/{name}")), *text));
        }
    }
}

#[test]
fn a_plan_gives_a_licences_old_form_and_a_dry_run_shows_release_notes() {
    let site = Site::with_image("");
    for version in 1..=2 {
        let license = format!("license data/terms{version} license=terms");
        site.add_package(&format!("p@{version}"), &[&license, "file data/news path=n release-note=feature/pkg/self@2"]);
    }
    site.pkg("install p@1").ok();
    assert!(site.pkg("update -n").ok().contains("Release notes:\nnews"));
    let plan: serde_json::Value = serde_json::from_str(&site.pkg("update --parsable=0").ok()).unwrap();
    assert_eq!([1, 2].map(|form| plan["licenses"][0][form][2].as_str().unwrap()), ["terms1\n", "terms2\n"]);
}

#[test]
fn a_licence_that_comes_to_be_displayed_is_shown_and_not_accepted_twice() {
    let site = Site::with_image("");
    site.add_package("p@1", &["license data/Agree license=terms must-accept=true"]);
    site.add_package("p@2", &["license data/Agree license=terms must-accept=true must-display=true"]);
    site.pkg("install --accept p@1").ok();
    assert!(site.pkg("update").ok().contains("Agree"));
}
