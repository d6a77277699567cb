//! Pipes, signals, full disks, other file systems and odd names.

use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use fatpkg_test::Site;
use rustix::pty;

#[test]
fn a_closed_pipe_is_no_error_and_a_full_disk_is() {
    let site = Site::new();
    site.write("m", (0..20_000).map(|n| format!("dir path=d{n}\n")).collect::<String>());
    for tool in ["fatpkg filter m", "pkgmogrify m", "pkgfmt < m"] {
        let ran = site.shell(&format!("{tool} | head -n 1"));
        assert_eq!((ran.status, ran.out.lines().count(), ran.err.as_str()), (Some(0), 1, ""), "{tool}");
        assert!(site.shell(&format!("{tool} > /dev/full")).fails(1).contains("cannot write to standard output"));
    }
}

#[test]
fn names_with_spaces_quotes_and_accents_go_all_the_way() {
    let site = Site::new();
    let names = ["a b", "it's", "say \"hi\"", "café", "back\\slash", "$(x)", "a=b", "-n", "100%", "#1", "tab\there"];
    names.iter().for_each(|name| site.write(&format!("my stage é/{name}/{name}"), name));
    let script = "pkgsend generate 'my stage é' | pkgfmt -u > m; echo 'set name=pkg.fmri value=p@1' >> m
        for r in 'r é%20#?' \"fat'\"; do pkgrepo create \"$r\"; pkgrepo set -s \"$r\" publisher/prefix=test; done
        pkgsend -s 'r é%20#?' publish -d 'my stage é' m; pkgmerge -d \"fat'\" -s 'arch=i386,r é%20#?'
        pkgrecv -s \"fat'\" -a -d 'an archive.p5p' p; pkg image-create --variant arch=i386 -p 'an archive.p5p' 'i é%?#\"'
        export PKG_IMAGE='i é%?#\"'; pkg install p; pkg verify; diff -r -x var 'my stage é' \"$PKG_IMAGE\"; pkg uninstall p; pkg rollback; pkg verify";
    site.shell(script).ok();
}

#[test]
fn an_interrupt_leaves_a_repository_whole() {
    let site = Site::new();
    site.publish("r", "p@1", &["file data/f path=f"]);
    let mut publisher = site.command("publish -s r -d . manifest.p5m");
    let mut publisher = publisher.env("FAILPOINTS", "repo-step=pause").stdout(Stdio::null()).spawn().unwrap();
    while fs_err::read_dir(site.path("r/fatpkg/tmp")).map_or(0, Iterator::count) == 0 {
        assert!(publisher.try_wait().unwrap().is_none());
        std::thread::yield_now();
    }
    // A shell that runs tests in the background has its children ignore SIGINT; TERM ends them the same way.
    site.shell(&format!("kill -INT {0}; kill -TERM {0} || true", publisher.id())).ok();
    assert!(publisher.wait().unwrap().signal().is_some());
    site.shell("pkgrepo verify -s r; pkgsend -s r publish -d . manifest.p5m; pkgrepo verify -s r").ok();
}

/// Runs a script with a small file system at `disk`.
fn with_disk(site: &Site, script: &str) {
    site.shell(&format!("mkdir disk; mount -t tmpfs -o size=2m test disk; trap 'umount disk' EXIT; {script}")).ok();
}

#[test]
#[ignore = "mounts a file system, which needs root"]
fn mounted_a_repository_on_a_disk_that_fills_at_any_point() {
    let site = Site::new();
    site.publish("saved", "old@1", &["file data/old path=old", "set name=pkg.summary value=old"]);
    site.publish("saved", "other@1", &["depend type=optional fmri=old"]);
    site.publish("source", "new@1", &["file data/a path=a", "file data/b path=b", "set name=pkg.summary value=new"]);
    let commands = [
        "pkgsend -s disk/r publish -d . manifest.p5m",
        "pkgmerge -d disk/r -s arch=i386,source",
        "pkgrecv -s source -d disk/r new",
        "pkgrepo remove -s disk/r old",
    ];
    let sweep = |command| {
        format!(
            r#"names() {{ pkgrepo list -H -s disk/r | awk '{{print $2}}' | xargs; }}
        for ((free = 0; ; free += 4)); do
          rm -rf disk/*; cp -a saved disk/r; before=$(names)
          cat /dev/zero > disk/filler 2> /dev/null || truncate -s -${{free}}K disk/filler
          status=0; {command} > said 2>&1 || status=$?
          rm disk/filler; pkgrepo verify -s disk/r
          [[ $status != 0 ]] || break
          grep -q 'No space left' said
          pkgrepo refresh -s disk/r
          [[ $(names) == "$before" ]]
          {command}
        done
        [[ $(names) != "$before" ]]
        if [[ '{command}' == *remove* ]]; then ((free == 0)); else ((free > 0)); fi
        "#
        )
    };
    with_disk(&site, &commands.map(sweep).concat());
}

#[test]
#[ignore = "mounts a file system, which needs root"]
fn mounted_read_only_a_repository_and_an_image_can_still_be_read() {
    let site = Site::new();
    site.publish("r", "p@1", &["file data/f path=f"]);
    let script = "pkgrepo create disk/fat; pkgrepo set -s disk/fat publisher/prefix=test
        pkgmerge -d disk/fat -s arch=i386,r; rm -r r
        pkg image-create --variant arch=i386 -p disk/fat disk/i; pkg -R disk/i install p; mount -o remount,ro disk
        pkg -R disk/i verify; pkg -R disk/i list -a p; pkgrepo verify -s disk/fat
        pkg image-create --variant arch=i386 -p disk/fat j; pkg -R j install p
        for change in 'pkg -R disk/i uninstall p' 'pkgsend -s disk/fat publish -d . manifest.p5m' 'pkg image-create disk/k'; do
          if $change 2> said; then exit 1; fi; grep 'disk.*Read-only' said || { cat said; exit 1; }
        done";
    with_disk(&site, script);
}

/// What a command writes when its output is a terminal.
fn on_a_terminal(site: &Site, arguments: &str) -> String {
    let flags = pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY | pty::OpenptFlags::CLOEXEC;
    let terminal = pty::openpt(flags).unwrap();
    pty::unlockpt(&terminal).unwrap();
    site.command(arguments).stdout(pty::ioctl_tiocgptpeer(&terminal, flags).unwrap()).status().unwrap();
    // A terminal that nobody holds any more ends with an error.
    let mut shown = Vec::new();
    std::fs::File::from(terminal).read_to_end(&mut shown).unwrap_err();
    String::from_utf8(shown).unwrap().replace("\r\n", "\n")
}

#[test]
fn package_text_cannot_command_a_terminal() {
    let site = Site::new();
    site.publish("r", "p@1", &["set name=pkg.summary value=a\u{1b}[2Jb"]);
    site.publish("r", "p@2", &[]);
    let contents = "repo contents -s r p@1";
    assert!(site.run(contents).ok().ends_with("value=a\u{1b}[2Jb\n"));
    assert!(on_a_terminal(&site, contents).ends_with("value=a\\u{1b}[2Jb\n"));
    let removal = "\u{1b}[31m- set name=pkg.summary value=a\\u{1b}[2Jb\u{1b}[0m\n";
    assert!(on_a_terminal(&site, "diff -s r p@1 p@2").ends_with(removal));
    site.write("m", "\u{1b}[2J path=a\n");
    assert!(site.run("filter m").fails(1).contains("`\\u{1b}[2J` is not an action type"));
}
