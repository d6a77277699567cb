//! Help, manual pages, completions, and fatpkg's own package.

use fatpkg_test::{Site, binary};

/// The subcommands that a help text lists.
fn subcommands(help: &str) -> Vec<&str> {
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    listed
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .filter(|name| !matches!(*name, "" | "help"))
        .collect()
}

#[test]
fn every_command_has_a_manual_page() {
    let site = Site::new();
    site.run("manual man").ok();
    let mut commands = vec![String::new()];
    while let Some(command) = commands.pop() {
        let help = site.run(&format!("{command} --help")).ok();
        assert!(site.path(&format!("man/fatpkg{}.1", command.replace(' ', "-"))).exists(), "{command}");
        commands.extend(subcommands(&help).iter().map(|name| format!("{command} {name}")));
    }
}

#[test]
fn every_environment_variable_is_in_the_table() {
    let (table, mut found) = (include_str!("../../docs/environment.md"), 0);
    for entry in walkdir::WalkDir::new(concat!(env!("CARGO_MANIFEST_DIR"), "/..")) {
        let path = entry.unwrap().into_path();
        if path.extension().is_none_or(|extension| extension != "rs") {
            continue;
        }
        for literal in fs_err::read_to_string(&path).unwrap().split('"') {
            let is_name = literal.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
            if is_name && ["FATPKG_", "PKG_", "PKGFMT_"].iter().any(|prefix| literal.starts_with(prefix)) {
                assert!(table.contains(&format!("`{literal}`")), "docs/environment.md lacks {literal}, from {path:?}");
                found += 1;
            }
        }
    }
    assert!(found > 0);
}

#[test]
fn classic_tools_have_their_own_usage_and_completions() {
    let site = Site::new();
    assert!(site.shell("pkgfmt '-?'").ok().contains("Usage: pkgfmt [OPTIONS]"));
    assert!(site.shell("pkgrepo list --nonsense").fails(2).contains("Usage: pkgrepo list"));
    let complete = "source <(fatpkg completions bash pkg); COMP_WORDS=(pkg change-f); COMP_CWORD=1; _pkg pkg change-f pkg; echo ${COMPREPLY[@]}";
    assert_eq!(site.shell(complete).ok(), "change-facet change-flavor\n");
}

#[test]
fn it_packages_itself() {
    let (site, top) = (Site::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/../.."));
    // Compressing a whole test build would be slow, so a script that runs it stands in.
    site.write("stand-in", format!("#!/bin/sh\nexec '{}' \"$@\"\n", binary().display()));
    let script = format!("chmod +x stand-in; pkgrepo create r; pkgrepo set -s r publisher/prefix=test; FATPKG=$PWD/stand-in '{top}/tools/package' r
        pkg image-create -p r i; pkg -R i install fatpkg; i/usr/bin/fatpkg -R i verify; test -s i/usr/share/man/man1/fatpkg-install.1");
    site.shell(&script).ok();
    assert_eq!(site.run("-R i list -H -o version").ok().trim(), env!("CARGO_PKG_VERSION"));
}
