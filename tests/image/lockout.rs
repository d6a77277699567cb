//! Neither damaged records nor anything that a package delivers shuts the owner out of an image.

use fatpkg_test::Site;

fn with_p_installed() -> Site {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=d/f tag=font", "license data/Terms license=L"]);
    site.add_package("q@1", &[]);
    site.pkg("install p").ok();
    site
}

/// Ways to ruin `$db`. SQLite's pages have 4096 bytes, and the first holds the header.
const DAMAGE: [&str; 6] = [
    "rm $db*",
    ": >$db",
    "echo damaged >$db",
    "rm $db; mkdir $db",
    "truncate -s 8192 $db",
    "size=$(stat -c %s $db); { head -c 4096 $db; head -c $((size - 4096)) /dev/zero | tr '\\0' x; } >new; cat new >$db",
];

fn ruin(site: &Site, name: &str, damage: &str) {
    site.shell(&format!("db=i/var/pkg/{name}; {damage}")).ok();
}

#[test]
fn src_is_made_again_by_whatever_finds_it_damaged() {
    let site = with_p_installed();
    for damage in DAMAGE {
        for command in ["install --no-refresh -n q", "query 'select name from src.packages'", "list -a --no-refresh"] {
            ruin(&site, "src.db", damage);
            let ran = site.pkg(command);
            assert!(ran.err.contains("any recipes must be imported again"), "{damage}: {ran}");
            assert!(ran.ok().contains('q'), "{damage}: {command}");
        }
        assert_eq!(site.pkg("refresh --full").to_string(), "");
    }
}

#[test]
fn src_of_another_schema_or_with_wrong_text_is_replaced() {
    let site = with_p_installed();
    for sql in ["PRAGMA user_version = 7", "DROP TABLE packages", "UPDATE packages SET actions = 'set name=\"'"] {
        rusqlite::Connection::open(site.path("i/var/pkg/src.db")).unwrap().execute_batch(sql).unwrap();
        assert_eq!(site.pkg("install -n q").ok(), "+ q 1\n", "{sql}");
    }
}

#[test]
fn with_neither_src_nor_a_repository_a_package_is_listed_verified_and_removed() {
    let site = with_p_installed();
    fs_err::remove_dir_all(site.path("r")).unwrap();
    for damage in DAMAGE {
        ruin(&site, "src.db", damage);
        assert_eq!(site.installed(), "p@1", "{damage}");
        site.pkg("verify").ok();
        site.pkg("uninstall p").ok();
        site.pkg("rollback").ok();
    }
}

#[test]
fn a_reader_does_without_src() {
    let site = with_p_installed();
    site.shell("chmod -R a+rX i r; rm i/var/pkg/src.db*").ok();
    assert!(site.as_user("-R i list -aH", "").ok().contains('q'));
    assert_eq!(site.path("i/var/pkg/src.db").exists(), !fatpkg_test::is_root());
}

#[test]
fn fix_is_the_way_out_of_a_damaged_site_or_bin() {
    let site = with_p_installed();
    site.pkg("set-property rollback-limit 9").ok();
    for name in ["site.db", "bin.db"] {
        for damage in DAMAGE {
            ruin(&site, name, damage);
            let error = site.pkg("list").fails(1);
            assert!(error.contains(name) && error.contains("`fatpkg fix`"), "{damage}: {error}");
            site.pkg("fix").ok();
            assert_eq!(site.installed(), "p@1");
        }
    }
    assert!(site.pkg("property -H rollback-limit").ok().ends_with(" 9\n"));
    assert_eq!(site.pkg("info --license p").ok(), "Terms\n");
    site.pkg("uninstall p").ok();
    assert_eq!(site.tree("i"), "");
}

#[test]
fn with_no_copy_either_fix_names_a_way_that_works() {
    let site = with_p_installed();
    for files in ["site.*", "bin.db* i/var/pkg/installed.json"] {
        site.shell(&format!("rm i/var/pkg/{files}")).ok();
        assert!(site.pkg("fix").fails(1).contains("`fatpkg image-create --force`"));
        site.run("image-create --force -p r --variant arch=i386 i").ok();
        site.pkg("install p").ok();
        site.pkg("verify").ok();
    }
}

#[test]
fn whatever_a_package_puts_among_the_settings_is_named_and_can_be_removed() {
    let site = Site::with_image("");
    site.write("junk", "!!! ((\n");
    site.write("two", "is: x86 sparc\n");
    site.write("huge", "#".repeat((1 << 20) + 1));
    let long = |path| format!("link path={path} target={}", "x".repeat(256));
    let cases = [
        ("file junk path=etc/fatpkg/use/bad", "use/bad:1"),
        ("file two path=etc/fatpkg/distro/use/bad", "use/bad: no one machine"),
        ("file huge path=etc/fatpkg/use/bad", "use/bad: it is larger than 1 MiB"),
        ("dir path=etc/fatpkg/use/bad", "use/bad: it is not a file"),
        ("link path=etc/fatpkg/use/bad target=bad", "use/bad: it is not a file"),
        (&long("etc/fatpkg/use/bad"), "use/bad: it is not a file"),
        (&long("etc/fatpkg"), ""),
        (&long("etc/ftpd"), ""),
        (&long("etc"), ""),
        ("file junk path=etc/fatpkg/use", "use: it is not a directory"),
        ("file huge path=huge\nlink path=etc/fatpkg/tags/bad target=/huge", "tags/bad: it is larger than 1 MiB"),
        ("dir path=etc/fatpkg/tags/bad", "tags/bad: it is not a file"),
        ("file junk path=.org.opensolaris,pkg", ""),
        ("file junk path=etc/.pwd.lock", ""),
        ("dir path=etc/passwd", ""),
        ("link path=etc/group target=../var/pkg/bin.db", ""),
    ];
    for (number, (action, warning)) in cases.into_iter().enumerate() {
        site.add_package(&format!("p{number}@1"), &Vec::from_iter(action.lines()));
        let installing = site.pkg(&format!("install p{number}")).fails(0);
        assert_eq!(site.installed(), format!("p{number}@1"));
        let said = installing + &site.pkg(&format!("uninstall p{number}")).fails(0);
        assert!(said.contains(warning), "{action}: {said}");
        assert_eq!(site.tree("i"), "");
    }
    site.write("i/etc/fatpkg/use/full", format!("ssl{}", "#".repeat((1 << 20) - 3)));
    assert!(site.pkg("flavor").ok().starts_with("ssl"));
}

#[test]
fn what_would_shut_later_commands_out_is_refused() {
    let site = Site::with_image("");
    site.shell("cd i; mkdir disk; mv var disk/; ln -s disk hop; ln -s /hop/var var").ok();
    let cases = ["file data/1 path=etc/passwd.lock", "dir path=var mode=0600", "link path=hop target=elsewhere"];
    for (number, action) in cases.into_iter().enumerate() {
        site.add_package(&format!("p{number}@1"), &[action]);
        for command in ["install -n", "install"] {
            assert!(site.pkg(&format!("{command} p{number}")).fails(1).contains(&format!("p{number}@1 delivers")));
        }
    }
    assert!(site.pkg("export i/disk/var/pkg/bin.db").fails(1).contains("the image's own records"));
    site.pkg("verify").ok();
}

#[test]
fn an_unreadable_account_file_stops_only_what_needs_it() {
    let site = Site::with_image("");
    site.add_package("web@1", &["group groupname=web"]);
    site.pkg("install web").ok();
    site.write("i/etc/group", b"r\0o\0o\0t\0");
    assert!(site.pkg("uninstall web").fails(0).contains("etc/group`: it is binary or UTF-16"));
    assert!(site.pkg("install web").fails(1).contains("etc/group`: it is binary or UTF-16"));
    assert_eq!(site.read("i/etc/group"), "r\0o\0o\0t\0");
}

#[test]
fn the_command_after_the_one_that_made_src_again_finds_what_is_offered() {
    let site = with_p_installed();
    for command in ["list", "fix", "history"] {
        ruin(&site, "src.db", "rm $db*");
        site.pkg(command).ok();
        assert_eq!(site.pkg("install --no-refresh -n q").ok(), "+ q 1\n", "{command}");
    }
}

#[test]
fn fix_clears_what_stands_in_the_place_of_a_record() {
    let site = with_p_installed();
    site.shell("cd i/var/pkg; rm -rf lock modified operations; mkdir lock modified; touch operations cache").ok();
    site.pkg("fix").ok();
    site.pkg("uninstall p").ok();
    site.pkg("rollback").ok();
    assert_eq!(site.installed(), "p@1");
}

#[test]
fn a_directory_of_settings_is_read_up_to_its_limit() {
    let site = Site::with_image("");
    for name in ["a", "b", "c", "d"] {
        site.write(&format!("i/etc/fatpkg/use/{name}"), format!("{name}{}", "#".repeat((1 << 20) - 1)));
    }
    assert!(site.pkg("flavor").ok().starts_with("a,b,c,d"));
    site.write("i/etc/fatpkg/use/e", "e");
    assert!(site.pkg("flavor").fails(1).contains("use/e: with the files before it, it has more than 4 MiB"));
}

#[test]
fn salvage_from_moves_nothing_into_the_records_or_out_of_them() {
    for (number, action) in [
        "dir path=var/pkg salvage-from=old",
        "dir path=way salvage-from=old",
        "dir path=way/cache salvage-from=old",
        "dir path=new salvage-from=var",
    ]
    .into_iter()
    .enumerate()
    {
        let site = Site::with_image("");
        site.add_package("p@1", &["dir path=old", "dir path=var", "dir path=var/pkg"]);
        site.add_package("p@2", &[action]);
        site.pkg("install p@1").ok();
        site.shell("ln -s var/pkg i/way; touch i/old/planted").ok();
        let ran = site.pkg("update");
        let found = site.shell("find i/var/pkg -name planted ! -path '*/lost+found/*'").ok();
        assert_eq!(found, "", "{number}: {ran}");
        site.pkg("uninstall p").ok();
    }
}

#[test]
fn a_package_that_makes_passwd_unreadable_can_go_even_if_that_brings_a_file_back() {
    let site = Site::with_image("");
    site.write("blob", "a\0b");
    site.add_package("a@1", &["file data/a path=f overlay=allow preserve=true"]);
    site.add_package("b@1", &["file blob path=f overlay=true", "link path=etc/passwd target=/f"]);
    for command in ["install a", "install b", "uninstall b", "verify"] {
        site.pkg(command).ok();
    }
    assert_eq!(site.installed(), "a@1");
}

#[test]
fn fix_renews_damaged_copies() {
    let site = with_p_installed();
    site.shell("cd i/var/pkg; echo damaged | tee site.copy installed.json").ok();
    site.pkg("fix").fails(4);
    site.shell("rm i/var/pkg/site.db* i/var/pkg/bin.db*").ok();
    site.pkg("fix").ok();
    assert_eq!(site.installed(), "p@1");
}

#[test]
fn a_user_is_refused_a_directory_that_only_root_could_remove() {
    let site = Site::with_image("");
    site.add_package("p@1", &["dir path=closed mode=0300"]);
    site.shell("chmod -R a+rwX i r").ok();
    let error = site.as_user("-R i install p", "").fails(1);
    assert!(error.contains("p@1 delivers closed, which has a mode"), "{error}");
}
