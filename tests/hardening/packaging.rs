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
fn every_command_has_a_manual_page_and_an_example_that_parses() {
    let site = Site::new();
    site.run("manual man").ok();
    site.write("stage/file", "");
    let (mut commands, mut lacking) = (vec![String::new()], Vec::new());
    while let Some(command) = commands.pop() {
        let help = site.run(&format!("{command} --help")).ok();
        assert!(site.path(&format!("man/fatpkg{}.1", command.replace(' ', "-"))).exists(), "{command}");
        let below = subcommands(&help);
        commands.extend(below.iter().map(|name| format!("{command} {name}")));
        let examples = help
            .lines()
            .skip_while(|line| !line.starts_with("Example"))
            .filter_map(|line| line.strip_prefix("  fatpkg "));
        let parse = |example: &str| {
            let words: Vec<&str> = example.split(' ').take_while(|it| !matches!(*it, ">" | ">>" | "|" | "#")).collect();
            words
                .iter()
                .filter(|it| it.contains('.') && !it.contains('/') && it.len() > 2)
                .for_each(|it| site.write(it, ""));
            // Asking for help after the arguments shows that they parse, and runs nothing.
            site.run(&format!("{} --help", words.join(" "))).ok()
        };
        lacking.extend((examples.map(parse).count() == 0 && below.is_empty()).then_some(command));
    }
    assert_eq!(lacking, [""; 0]);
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
