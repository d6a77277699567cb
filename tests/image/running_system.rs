//! Changing an image that is in use, on awkward file systems.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use fatpkg_repo::{Progress, Unit};
use fatpkg_test::Site;

/// What is wrong with a program, its hard link and the library that it names.
fn fault(site: &Site) -> Option<String> {
    for program in ["i/bin/sh", "i/bin/ash"] {
        let Ok(version) = std::fs::read_to_string(site.path(program)) else { return Some(format!("no {program}")) };
        let library = format!("i/{0}/libc.{0}", version.trim());
        if !site.path(&library).exists() {
            return Some(format!("{program} has no {library}"));
        }
    }
    None
}

#[test]
fn a_program_finds_its_library_wherever_a_rollback_or_its_recovery_stops() {
    let site = Site::in_memory();
    for version in ["a", "z"] {
        let program = format!("file data/{version} path=bin/sh");
        let library = format!("file data/{version} path={version}/libc.{version}");
        let fmri = format!("p@{}", version.as_bytes()[0]);
        site.publish("r", &fmri, &[&program, &library, "hardlink path=bin/ash target=sh"]);
    }
    site.run("image-create -p r i").ok();
    for (from, to) in [("p@97", "p@122"), ("p@122", "p@97")] {
        site.pkg(&format!("install {from}"));
        site.pkg(&format!("update {to}")).ok();
        for passes in 0.. {
            site.crash("-R i rollback", "image-step", passes);
            assert_eq!(fault(&site), None, "rollback stopped after {passes}");
            site.crash("-R i list", "image-step", passes / 2);
            assert_eq!(fault(&site), None, "recovery stopped after {passes}");
            if site.installed() == from {
                assert!(passes > 8);
                break;
            }
        }
    }
    assert_eq!(site.salvaged(), [""; 0]);
}

#[test]
fn what_cannot_be_tidied_after_a_commit_is_a_warning_and_locks_nobody_out() {
    let site = Site::new();
    site.add_package("p@1", &["file data/v1 path=f"]);
    site.add_package("p@2", &["file data/v2 path=f"]);
    site.as_user("image-create -p r --set-property rollback-limit=1 i", "").ok();
    site.as_user("-R i install p@1", "").ok();
    site.chmod("i/var/pkg/operations/1", 0o500);
    let updated = site.as_user("-R i update", "");
    assert!(updated.status == Some(0) && updated.err.contains("warning: cannot remove"), "{updated}");
    site.as_user("-R i uninstall p", "").ok();
    assert!(site.path("i/var/pkg/operations/1").exists());
    site.chmod("i/var/pkg/operations/1", 0o700);
    site.as_user("-R i list", "");
    assert!(!site.path("i/var/pkg/operations/1").exists() && !site.path("i/var/pkg/unsettled").exists());
}

#[test]
fn a_rollback_waits_for_no_journal_to_be_closed_and_a_damaged_one_stops_nothing_else() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/v1 path=f"]);
    site.pkg("install p").ok();
    let home = site.path("i/var/pkg/operations/1");
    fs_err::rename(home.join("rollback.json"), home.join("journal.json")).unwrap();
    site.pkg("rollback -n").ok();
    fs_err::write(home.join("journal.json"), "damaged").unwrap();
    site.write("i/var/pkg/unsettled", "");
    assert!(site.pkg("rollback").fails(1).contains("cannot be rolled back"));
    site.pkg("uninstall p").ok();
}

/// Starts a reader once the first step has been made, and goes on when that says that it waits.
struct ReadMidway<'a> {
    site: &'a Site,
    command: &'a str,
    has_begun: AtomicBool,
    reader: Mutex<Option<Child>>,
}

impl Progress for ReadMidway<'_> {
    fn stage(&self, _name: &str, _total: u64, unit: Unit) {
        self.has_begun.store(unit == Unit::Items, Ordering::Relaxed);
    }

    fn advance(&self, _amount: u64) {
        if self.has_begun.swap(false, Ordering::Relaxed) {
            assert_eq!(self.site.installed(), "p@1");
            let mut command = self.site.command(self.command);
            let mut reader = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
            let mut said = String::new();
            BufReader::new(reader.stderr.as_mut().unwrap()).read_line(&mut said).unwrap();
            assert_eq!(said, "Waiting for a change to the image to end.\n");
            *self.reader.lock().unwrap() = Some(reader);
        }
    }
}

#[test]
fn a_reader_does_not_take_a_writers_steps_for_damage() {
    for command in ["-R i changes", "-R i verify"] {
        let site = Site::with_image("");
        site.add_package("p@1", &["file data/v1 path=f"]);
        site.add_package("p@2", &["file data/v2 path=f"]);
        site.pkg("install p@1").ok();
        let midway = ReadMidway { site: &site, command, has_begun: false.into(), reader: None.into() };
        crate::concurrent_edits::update(&site, &midway);
        let reader = midway.reader.into_inner().unwrap().unwrap();
        assert_eq!(site.ran(reader.wait_with_output().unwrap()).ok(), "");
    }
}

/// Runs a script with mounts of its own.
fn with_mounts(site: &Site, script: &str) -> String {
    site.write("script", script);
    site.shell("unshare -m bash -euo pipefail script").ok()
}

#[test]
#[ignore = "mounts a file system, which needs root"]
fn mounted_recovery_waits_for_a_file_system_and_fix_does_without_one_that_is_gone() {
    let site = Site::new();
    for version in 1..=2 {
        let files = ["a", "usr/b", "z"].map(|path| format!("file data/v{version} path={path}"));
        site.add_package(&format!("p@{version}"), &files.each_ref().map(String::as_str));
    }
    let script = "mkdir -p i/usr disk; mount -t tmpfs test disk; mount --bind disk i/usr
        pkg image-create -p r i; export PKG_IMAGE=i; pkg install -q p@1
        crash() { FAILPOINTS='image-step=10*off->panic' pkg update -q 2>/dev/null || cat i/a i/usr/b; }
        crash; umount i/usr
        pkg list -HF tsv -o version; pkg update 2>&1 | grep -o 'mount the file system that was at .*' || true
        pkg fix -q 2>/dev/null || echo refused; cat i/a; ls -A i/usr
        mount --bind disk i/usr; pkg verify; cat i/a i/usr/b
        pkg update -q; umount i/usr; pkg rollback 2>/dev/null || echo refused; mount --bind disk i/usr; pkg rollback -q
        crash; umount i/usr; mount -t tmpfs test i/usr
        pkg fix -q 2>/dev/null; pkg verify; cat i/a i/usr/b";
    assert_eq!(
        with_mounts(&site, script).replace('\n', " "),
        "v2 v2 1 mount the file system that was at `SITE/i/usr` refused v2 v1 v1 refused v2 v2 v1 v1 "
    );
}

#[test]
#[ignore = "mounts a file system, which needs root"]
fn mounted_overlay_directories_move_and_hard_links_stay_together() {
    let site = Site::with_image("");
    let links = ["hardlink path=h target=f", "hardlink path=h2 target=f"];
    site.add_package("p@1", &["file data/f path=f", links[0], links[1], "file data/v1 path=kit/sub/main"]);
    site.add_package("p@2", &["file data/f path=f mode=0600", links[0], links[1]]);
    site.pkg("install p@1").ok();
    site.edit("i/kit/sub/cache/deep/stray", "stray");
    let script = r#"mkdir top all; touch i/kit/sub/cache/$'\xff'; export PKG_IMAGE=all
        listing() { (cd all; find kit -printf '%p %m %s\n' | grep -av ' 7.. ' | sort); }
        for passes in $(seq 0 40); do
            mount -t tmpfs test top; mkdir top/up top/work
            mount -t overlay test -o lowerdir=i,upperdir=top/up,workdir=top/work,redirect_dir=off,index=off all
            before=$(listing)
            if FAILPOINTS="image-step=$passes*off->panic" pkg update -q 2>/dev/null; then break; fi
            if [[ $(pkg list -HF tsv -o version) == 1 ]]; then [[ $(listing) == "$before" ]]; fi
            umount all top
        done
        pkg verify; stat -c '%a %h' all/h2; test ! -e all/kit; find all/var/pkg/lost+found -type f | wc -l
        pkg rollback -q; pkg verify; [[ $(listing) == "$before" ]]"#;
    assert_eq!(with_mounts(&site, script), "600 3\n2\n");
}

#[test]
#[ignore = "mounts a file system, which needs root"]
fn mounted_packages_can_be_removed_from_a_full_disk() {
    let site = Site::new();
    site.write("big", fatpkg_test::noise(1 << 20));
    let many: Vec<String> = (0..500).map(|number| format!("link path=many/{number} target=x")).collect();
    site.add_package("many@1", &many.iter().map(String::as_str).collect::<Vec<_>>());
    for name in ["p", "q", "r"] {
        site.add_package(&format!("{name}@1"), &[&format!("file big path={name}")]);
    }
    let script = "mkdir i; mount -t tmpfs -o size=8m,nr_inodes=700 test i; pkg image-create -p r i; export PKG_IMAGE=i
        fill() { cat /dev/zero >>i/filler 2>/dev/null || true; }
        pkg install -q p q many
        fill; pkg install -q r 2>/dev/null || echo refused
        for name in many p; do fill; pkg uninstall -q $name 2>/dev/null; done
        for number in {1..700}; do touch i/empty$number 2>/dev/null || break; done
        pkg uninstall -q q 2>/dev/null
        rm i/filler i/empty*; pkg install -q p q; pkg uninstall -q p
        rm -r i/var/pkg/reserve; fill; pkg uninstall -q q 2>/dev/null; pkg verify; ls i";
    assert_eq!(with_mounts(&site, script), "refused\nfiller\nvar\n");
}

#[test]
#[ignore = "mounts a file system, which needs root"]
fn mounted_a_removal_makes_room_on_a_full_disk_that_the_records_are_not_on() {
    let site = Site::with_image("");
    site.write("big", fatpkg_test::noise(1 << 20));
    site.add_package("p@1", &["file big path=usr/p"]);
    let script = "mkdir i/usr; mount -t tmpfs -o size=2m test i/usr; pkg -R i install -q p
        cat /dev/zero >i/usr/filler 2>/dev/null || true
        pkg -R i uninstall -q p 2>&1 | grep -c 'roll back an `uninstall`'; cp big i/usr/big";
    assert_eq!(with_mounts(&site, script), "1\n");
}
