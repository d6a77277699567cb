//! Edits that are made while an operation runs, or before its recovery.

use std::fs::FileTimes;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use fatpkg_image::{Applied, Image, Operation};
use fatpkg_plan::Goal;
use fatpkg_repo::{Progress, Unit};
use fatpkg_test::Site;
use insta::assert_snapshot;
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

const ROOT: &str = "root:x:0:0::/root:/bin/sh\n";
const ALICE: &str = "alice:x:1000:1000::/:\n";

/// `p@1` is installed, and `p@2` replaces, adds and removes files, and brings a user.
fn site() -> Site {
    let site = Site::in_memory();
    let old = [
        "file data/v1 path=etc/conf preserve=renamenew",
        "file data/v1 path=run",
        "file data/v1 path=gone",
        "dir path=old",
        "link path=link target=1",
    ];
    let new = [
        "file data/v2 path=etc/conf preserve=renamenew",
        "file data/v2 path=run",
        "file data/v2 path=added",
        "file data/v2 path=new/f",
        "link path=link target=2",
        "user username=svc uid=400 group=bin",
    ];
    site.publish("r", "p@1", &old);
    site.publish("r", "p@2", &new);
    site.edit("i/etc/passwd", ROOT);
    site.edit("i/etc/shadow", "root:OLD:1::::::\n");
    site.run("image-create -p r --variant arch=i386 i").ok();
    site.pkg("install p@1").ok();
    site
}

fn append(site: &Site, path: &str, text: &str) {
    site.write(path, site.read(path) + text);
}

/// Changes a file's first byte to `!`, and leaves its size and time as they were.
fn edit_unseen(site: &Site, path: &str) {
    let mut file = std::fs::File::options().write(true).open(site.path(path)).unwrap();
    let time = file.metadata().unwrap().modified().unwrap();
    file.write_all(b"!").unwrap();
    file.set_times(FileTimes::new().set_modified(time)).unwrap();
}

/// Makes an edit when a stage of the operation first begins.
struct EditAt<F> {
    stage: &'static str,
    edit: Mutex<Option<F>>,
    fetched: AtomicU64,
}

fn at<F: FnOnce() + Send>(stage: &'static str, edit: F) -> EditAt<F> {
    EditAt { stage, edit: Mutex::new(Some(edit)), fetched: AtomicU64::new(0) }
}

impl<F: FnOnce() + Send> Progress for EditAt<F> {
    fn stage(&self, name: &str, total: u64, unit: Unit) {
        if unit == Unit::Bytes {
            self.fetched.fetch_add(total, Ordering::Relaxed);
        }
        if name == self.stage
            && let Some(edit) = self.edit.lock().unwrap().take()
        {
            edit();
        }
    }
}

pub(crate) fn update(site: &Site, progress: &dyn Progress) -> Applied {
    let mut image = Image::lock(&site.path("i"), Operation::new("update", "test", "")).unwrap();
    let plan = image.plan(&Goal::Update(Vec::new()).into()).unwrap();
    image.apply(&plan, progress).unwrap()
}

fn roll_back(site: &Site, progress: &dyn Progress) -> Applied {
    let mut image = Image::lock(&site.path("i"), Operation::new("rollback", "test", "")).unwrap();
    let rollback = image.plan_rollback().unwrap().unwrap();
    image.roll_back(&rollback, progress).unwrap()
}

fn reported(applied: &Applied) -> Vec<&str> {
    let mut paths: Vec<&str> = applied.salvaged.iter().map(|(path, _)| path.as_str()).collect();
    paths.sort_unstable();
    paths
}

/// Stops a command after its last step, before the commit.
fn crash_before_commit(site: &Site, command: &str) {
    let shell = |script: &str| assert!(site.program("sh").args(["-c", script]).status().unwrap().success());
    shell("cp -a i saved");
    let installed = site.installed();
    let is_committed = |passes: usize| {
        shell("rm -rf i; cp -a saved i");
        site.crash(&format!("-R i {command}"), "image-step", passes);
        site.installed() != installed
    };
    let first_committed = Vec::from_iter(0..128).partition_point(|passes| !is_committed(*passes));
    shell("rm -rf i; mv saved i");
    site.crash(&format!("-R i {command}"), "image-step", first_committed - 1);
}

#[test]
fn edits_during_the_download_are_treated_as_earlier_ones_and_nothing_is_fetched_twice() {
    let site = site();
    let progress = at("Fetching", || {
        edit_unseen(&site, "i/etc/conf");
        append(&site, "i/etc/passwd", ALICE);
        site.write("i/etc/shadow", "root:NEW:1::::::\n");
        site.edit("i/old/stray", "stray");
    });
    assert_eq!(reported(&update(&site, &progress)), ["old"]);
    assert_eq!([site.read("i/etc/conf"), site.read("i/etc/conf.new")], ["!1\n", "v2\n"]);
    assert!(site.read("i/etc/passwd").starts_with(&format!("{ROOT}{ALICE}svc:")));
    assert!(site.read("i/etc/shadow").starts_with("root:NEW:1::::::\nsvc:"));
    assert_eq!(progress.fetched.into_inner(), 4 * "v2\n".len() as u64);
    site.pkg("verify").ok();
}

#[test]
fn what_changes_after_the_last_look_is_salvaged_and_reported() {
    let site = site();
    let progress = at("Installing", || {
        assert!(site.path("i/etc/passwd.lock").exists());
        edit_unseen(&site, "i/run");
        append(&site, "i/etc/conf", "mine");
        site.edit("i/draft", "replaced");
        fs_err::rename(site.path("i/draft"), site.path("i/gone")).unwrap();
        ["added", "new", "old/stray"].iter().for_each(|path| site.edit(&format!("i/{path}"), path));
    });
    assert_eq!(reported(&update(&site, &progress)), ["added", "etc/conf", "gone", "new", "old", "run"]);
    assert!(!site.path("i/etc/passwd.lock").exists());
    site.pkg("set-property rollback-limit 0").ok();
    assert_eq!(site.salvaged(), ["added", "v1\nmine", "replaced", "new", "old/stray", "!1\n"]);
    site.pkg("verify").ok();
}

#[test]
fn a_rollback_sees_edits_that_keep_the_size_and_time_whenever_they_are_made() {
    let site = site();
    site.pkg("update").ok();
    edit_unseen(&site, "i/etc/conf");
    let progress = at("Installing", || {
        edit_unseen(&site, "i/run");
        site.edit("i/gone", "in the way");
    });
    assert_eq!(reported(&roll_back(&site, &progress)), ["etc/conf", "gone", "run"]);
    assert_eq!(site.salvaged(), ["!2\n", "in the way", "!2\n"]);
    site.pkg("verify").ok();
}

#[test]
fn a_rollback_keeps_an_account_that_is_made_while_it_is_prepared() {
    let site = site();
    site.pkg("update").ok();
    let applied = roll_back(&site, &at("Fetching", || append(&site, "i/etc/passwd", ALICE)));
    assert_eq!((site.read("i/etc/passwd"), applied.salvaged), (format!("{ROOT}{ALICE}"), Vec::new()));
}

#[test]
fn recovery_keeps_what_was_done_since_the_crash_and_says_where() {
    let site = site();
    crash_before_commit(&site, "update");
    edit_unseen(&site, "i/run");
    append(&site, "i/added", "more");
    append(&site, "i/etc/passwd", ALICE);
    site.write("i/etc/shadow", site.read("i/etc/shadow").replace("OLD", "NEW"));
    fs_err::remove_file(site.path("i/etc/conf")).unwrap();
    ["gone", "new/mine", "old", "etc/conf/inner"].iter().for_each(|path| site.edit(&format!("i/{path}"), path));
    site.chmod("i/new", 0o755);

    assert_eq!(site.pkg("list").err.matches("warning: undoing an unfinished change moved").count(), 5);
    assert_eq!(Image::open(&site.path("i")).unwrap().take_warnings(), [""; 0]);
    assert_eq!(site.salvaged(), ["v2\nmore", "etc/conf/inner", "gone", "old", "!2\n"]);
    assert_eq!(site.read("i/new/mine"), "new/mine");
    assert_eq!(
        [site.read("i/etc/passwd"), site.read("i/etc/shadow")],
        [&format!("{ROOT}{ALICE}"), "root:NEW:1::::::\n"]
    );
    assert_eq!(site.installed(), "p@1");
    site.pkg("verify").ok();
}

#[test]
fn recovery_keeps_a_mode_that_was_set_since_the_crash() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=mine mode=0644", "file data/f path=other mode=0644"]);
    site.add_package("p@2", &["file data/f path=mine mode=0640", "file data/f path=other mode=0640"]);
    site.pkg("install p@1").ok();
    crash_before_commit(&site, "update");
    site.chmod("i/mine", 0o600);
    assert_eq!((site.installed().as_str(), site.tree("i").as_str()), ("p@1", "mine 600 f\nother 644 f\n"));
}

#[test]
fn undoing_a_rollback_gives_back_its_accounts_and_keeps_new_ones() {
    let site = site();
    site.pkg("update").ok();
    let updated = site.read("i/etc/passwd");
    crash_before_commit(&site, "rollback");
    assert_eq!(site.read("i/etc/passwd"), ROOT);
    append(&site, "i/etc/passwd", ALICE);
    assert_eq!((site.installed(), site.read("i/etc/passwd")), ("p@2".into(), updated + ALICE));
    site.pkg("rollback").ok();
    assert_eq!((site.read("i/etc/passwd"), site.salvaged()), (format!("{ROOT}{ALICE}"), Vec::new()));
}

#[test]
fn an_account_file_that_the_operation_made_stays_for_the_accounts_added_to_it() {
    let site = site();
    fs_err::remove_file(site.path("i/etc/passwd")).unwrap();
    crash_before_commit(&site, "update");
    append(&site, "i/etc/passwd", ALICE);
    assert_eq!((site.installed().as_str(), site.read("i/etc/passwd").as_str()), ("p@1", ALICE));
}

#[test]
fn a_journal_without_digests_is_undone_and_keeps_edits() {
    let site = site();
    let before = site.tree("i");
    crash_before_commit(&site, "update");
    let mut journal: serde_json::Value = site.read("i/var/pkg/operations/2/journal.json").parse().unwrap();
    journal.as_object_mut().unwrap().retain(|key, _| key != "digests" && key != "edits");
    site.write("i/var/pkg/operations/2/journal.json", journal.to_string());
    fs_err::remove_file(site.path("i/var/pkg/operations/2/started")).unwrap();
    append(&site, "i/run", "mine");
    assert_eq!((site.installed(), site.tree("i"), site.salvaged()), ("p@1".into(), before, vec!["v2\nmine".into()]));
}

#[test]
fn fix_is_the_way_out_of_a_damaged_or_lost_journal() {
    let cut_short = |path: &Path| fs_err::write(path, "{\"format\": 1, \"st");
    let huge = |path: &Path| fs_err::File::create(path)?.set_len(64 << 30);
    let damages: [fn(&Path) -> std::io::Result<()>; 3] = [cut_short, huge, |path| fs_err::remove_file(path)];
    for damage in damages {
        let site = site();
        crash_before_commit(&site, "update");
        damage(&site.path("i/var/pkg/operations/2/journal.json")).unwrap();
        assert_eq!(site.installed(), "p@1");
        let refusal = site.pkg("update").fails(1);
        assert!(refusal.contains("journal.json") && refusal.contains("`fatpkg fix`"), "{refusal}");
        site.pkg("fix").ok();
        site.pkg("verify").ok();
        site.shell("find i/var/pkg/lost+found -name journal.json -delete").ok();
        assert!(site.salvaged().contains(&ROOT.to_owned()));
        site.pkg("update").ok();
    }
}

#[test]
fn a_rollback_says_what_it_cannot_bring_back() {
    let site = site();
    site.edit("i/run", "mine");
    let kept = update(&site, &()).salvaged.remove(0).1;
    fs_err::remove_file(site.path("i").join(&kept)).unwrap();
    let warnings = roll_back(&site, &()).warnings.join("\n").replace(&kept, "KEPT");
    assert_snapshot!(warnings, @"run cannot be brought back, since KEPT is gone");
}

/// `EDIT_ROUNDS` overrides it, and `EDIT_SEED` draws other commands and edits.
const ROUNDS: u64 = 60;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

fn generator(stream: u8) -> TestRng {
    let mut seed = [stream; 32];
    seed[..8].copy_from_slice(&setting("EDIT_SEED", 1).to_le_bytes());
    TestRng::from_seed(RngAlgorithm::ChaCha, &seed)
}

/// Adds a line to a file, which is made if need be. The edit counts only if the file is still at its path afterwards:
/// nothing can keep what is written to a file that has been removed.
fn add_line(site: &Site, path: &str, line: &str) -> std::io::Result<bool> {
    let mut file = std::fs::File::options().append(true).create(true).open(site.path(path))?;
    file.write_all(line.as_bytes())?;
    Ok(std::fs::metadata(site.path(path))?.ino() == file.metadata()?.ino())
}

/// Saves a file under a new name and swaps the two, as an editor does. It gives the text that it has overwritten.
fn save(site: &Site, path: &str, text: &str) -> std::io::Result<String> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    if !site.path(path).is_file() {
        return Err(std::io::ErrorKind::NotFound.into());
    }
    let draft = site.path("draft");
    std::fs::write(&draft, text)?;
    renameat_with(CWD, &draft, CWD, site.path(path), RenameFlags::EXCHANGE)?;
    let overwritten = std::fs::read_to_string(&draft)?;
    std::fs::remove_file(&draft).map(|()| overwritten)
}

/// Adds an account as `useradd --prefix` does, under the lock of `etc/passwd`.
fn add_account(site: &Site, line: &str) -> std::io::Result<()> {
    let (lock, draft) = (site.path("i/etc/passwd.lock"), site.path("draft"));
    std::fs::hard_link(site.path("pid"), &lock)?;
    std::fs::write(&draft, site.read("i/etc/passwd") + line)?;
    std::fs::rename(&draft, site.path("i/etc/passwd"))?;
    std::fs::remove_file(lock)
}

/// Edits until told to stop. Gives the lines that must be somewhere, and the accounts that must be in place.
fn keep_editing(site: &Site, is_done: &AtomicBool) -> (Vec<String>, Vec<String>) {
    const PATHS: [&str; 7] = ["etc/conf", "run", "gone", "added", "new/f", "new/stray", "old/stray"];
    let (mut random, mut lines, mut accounts) = (generator(0), Vec::new(), Vec::new());
    site.write("pid", std::process::id().to_string());
    for number in 2000.. {
        if is_done.load(Ordering::Relaxed) {
            break;
        }
        let (path, line) = (format!("i/{}", PATHS[random.random_range(0..PATHS.len())]), format!("edit-{number};\n"));
        match random.random_range(0..4) {
            0 => {
                let account = format!("user{number}:x:{number}:2::/:\n");
                accounts.extend(add_account(site, &account).map(|()| account));
            }
            1 => {
                if let Ok(overwritten) = save(site, &path, &line) {
                    lines.retain(|earlier| !overwritten.contains(earlier));
                    lines.push(line);
                }
            }
            _ if add_line(site, &path, &line).unwrap_or(false) => lines.push(line),
            _ => {}
        }
        std::thread::sleep(Duration::from_micros(random.random_range(0..30_000)));
    }
    (lines, accounts)
}

#[test]
fn every_edit_survives_random_operations_and_kills() {
    const COMMANDS: [&str; 7] = ["install p@1", "install p@2", "update", "rollback", "rollback", "uninstall p", "fix"];
    let (site, is_done, mut random) = (site(), AtomicBool::new(false), generator(1));
    let mut statuses = Vec::new();
    let (lines, accounts) = std::thread::scope(|scope| {
        let editor = scope.spawn(|| keep_editing(&site, &is_done));
        for _ in 0..setting("EDIT_ROUNDS", ROUNDS) {
            let command = COMMANDS[random.random_range(0..COMMANDS.len())];
            // The pause lets edits fall between two steps.
            let mut failpoints = format!("image-step={}*off->1*sleep(20)", random.random_range(1..20));
            if random.random_range(0..3) == 0 {
                failpoints += &format!("->{}*off->panic", random.random_range(1..12));
            }
            statuses.push((command, site.run_with(&[("FAILPOINTS", &failpoints)], &format!("-R i {command}"))));
        }
        is_done.store(true, Ordering::Relaxed);
        editor.join().unwrap()
    });
    for (command, ran) in &statuses {
        let is_refused = ran.err.contains("no installed package matches");
        let is_edited_again = *command == "fix" && ran.err.contains("cannot fix");
        assert!(matches!(ran.status, None | Some(0 | 4)) || is_refused || is_edited_again, "{command}: {ran}");
    }
    for status in [None, Some(0)] {
        assert!(statuses.iter().filter(|(_, ran)| ran.status == status).count() > 3, "too few ended with {status:?}");
    }

    // What operations keep for a rollback does not count.
    site.pkg("set-property rollback-limit 0").ok();
    let files =
        walkdir::WalkDir::new(site.path("i")).into_iter().map(Result::unwrap).filter(|it| it.file_type().is_file());
    let text: String = files.filter_map(|file| std::fs::read_to_string(file.path()).ok()).collect();
    assert!(!lines.is_empty() && !accounts.is_empty());
    assert_eq!(Vec::from_iter(lines.iter().filter(|line| !text.contains(*line))), [&""; 0]);
    let passwd = site.read("i/etc/passwd");
    assert_eq!(Vec::from_iter(accounts.iter().filter(|line| !passwd.contains(*line))), [&""; 0]);
}
