//! The stream of files, read into memory and compared with an install.
#![allow(clippy::unwrap_used, reason = "a test may panic")]

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fatpkg_image::files::{self, EntryKind};
use fatpkg_image::fleet::{CatalogIndex, Profile};
use fatpkg_image::{Image, ImageError, ImageSpec, LicensePolicy, Operation, check_signatures};
use fatpkg_manifest::{Action, Manifest};
use fatpkg_plan::{Goal, Plan};
use fatpkg_repo::signing::{Policy, Trust};
use fatpkg_repo::{Location, PublishOptions, Repository, RepositoryVersion};
use tempfile::TempDir;

/// Each path's type, mode, number of names, and content or target.
type Listing = BTreeMap<String, String>;

struct Site {
    directory: TempDir,
    repository: Repository,
}

impl Site {
    /// Each payload holds its own name, but for `passwd`.
    fn with(manifests: &[(&str, &str)], isolated: bool) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let location = Location::from(directory.path().join("repo").as_path());
        let repository = Repository::create(&location, RepositoryVersion::V4).unwrap();
        let payload = |action: &Action| {
            let name = action.payload().unwrap();
            let file = directory.path().join(name);
            fs::write(&file, if name == "passwd" { "root:x:0:0::/:\n" } else { name }).unwrap();
            Ok(file)
        };
        for (name, actions) in manifests {
            let text = format!("set name=pkg.fmri value=pkg://example/{name}@1\n{actions}");
            let manifest = Manifest::parse(name, &text).unwrap();
            repository.publish(manifest, &payload, &PublishOptions::default(), &()).unwrap();
        }
        let mut spec = ImageSpec::default();
        spec.settings.isolated = isolated;
        spec.config.publisher_or_new(&"example".parse().unwrap()).add_origin(location.into());
        Image::create(&directory.path().join("image"), spec).unwrap();
        Self { directory, repository }
    }

    fn plan(&self, name: &str) -> Plan {
        let image = Image::open(&self.directory.path().join("image")).unwrap();
        image.plan(&Goal::Install(vec![name.parse().unwrap()]).into()).unwrap()
    }

    fn plan_with_no_image(&self, name: &str) -> Plan {
        let mut profile = Profile::default();
        profile.variants.set("arch", "aarch64");
        profile.install.push(name.parse().unwrap());
        CatalogIndex::read(&self.repository).unwrap().plan(&profile).unwrap()
    }

    fn install(&self, plan: &Plan) -> Result<Listing, ImageError> {
        let root = self.directory.path().join("image");
        Image::lock(&root, Operation::new("install", "test", "test"))?.apply(plan, &())?;
        let mut listing = Listing::new();
        list(&root, "", &mut listing);
        Ok(listing)
    }

    fn in_memory(&self, plan: &Plan) -> Result<Listing, ImageError> {
        let index = CatalogIndex::read(&self.repository)?;
        let (mut listing, mut inodes) = (Listing::new(), Vec::new());
        for entry in files::entries(plan, &index)? {
            match entry.kind {
                EntryKind::Dir(metadata) => _ = listing.insert(entry.path.into(), format!("dir {:o}", metadata.mode)),
                EntryKind::Symlink(target) => _ = listing.insert(entry.path.into(), format!("link {target}")),
                EntryKind::File(metadata, content) => {
                    let mut bytes = Vec::new();
                    content.write_to(&index, &mut bytes)?;
                    assert_eq!(bytes.len() as u64, content.size());
                    inodes.push((vec![entry.path], metadata.mode, String::from_utf8(bytes).unwrap()));
                }
                EntryKind::Hardlink(file) => {
                    let (names, ..) = inodes.iter_mut().find(|it| it.0.contains(&file)).expect("its file comes first");
                    names.push(entry.path);
                }
                other => panic!("{other:?}"),
            }
        }
        for (names, mode, text) in inodes {
            listing
                .extend(names.iter().map(|name| (name.to_string(), format!("file {mode:o} {} {text}", names.len()))));
        }
        Ok(listing)
    }
}

fn list(root: &Path, prefix: &str, listing: &mut Listing) {
    for entry in fs::read_dir(root.join(prefix)).unwrap().map(Result::unwrap) {
        let (path, stat) = (format!("{prefix}{}", entry.file_name().display()), entry.metadata().unwrap());
        let mode = stat.mode() & 0o7777;
        let line = if path == "var" {
            continue;
        } else if stat.is_dir() {
            list(root, &format!("{path}/"), listing);
            format!("dir {mode:o}")
        } else if stat.is_symlink() {
            format!("link {}", fs::read_link(entry.path()).unwrap().display())
        } else {
            format!("file {mode:o} {} {}", stat.nlink(), fs::read_to_string(entry.path()).unwrap())
        };
        listing.insert(path, line);
    }
}

const HARBOR: &str = "
group groupname=dock gid=70
user username=pilot group=dock
dir path=srv/harbor mode=0750 owner=pilot group=dock
file harbor path=usr/bin/harbor mode=0755 owner=root group=bin timestamp=20200101T000000Z
file old path=srv/harbor/old.conf mode=0644 owner=root group=bin preserve=legacy
file first path=srv/harbor/first.conf mode=0600 owner=pilot group=dock preserve=install-only
hardlink path=usr/bin/a-harbor target=harbor
link path=usr/bin/port target=port-1 mediator=port mediator-version=1
link path=usr/bin/port target=port-2 mediator=port mediator-version=2
";

#[test]
fn the_stream_equals_an_install() {
    let with_passwd = format!("{HARBOR}file passwd path=etc/passwd mode=0640 owner=root group=sys preserve=true");
    for manifest in [HARBOR, &with_passwd] {
        let site = Site::with(&[("harbor", manifest)], false);
        let plan = site.plan("harbor");
        let streamed = site.in_memory(&site.plan_with_no_image("harbor")).unwrap();
        assert_eq!(streamed["usr/bin/a-harbor"], "file 755 2 harbor");
        assert_eq!(streamed["usr/bin/port"], "link port-2");
        assert!(streamed["etc/passwd"].contains(":100:70:"), "{streamed:?}");
        assert!(!streamed.contains_key("srv/harbor/old.conf"));
        assert_eq!(streamed, site.install(&plan).unwrap());
    }
}

#[test]
fn an_isolated_package_shares_its_library() {
    let tide = "file tide path=usr/lib/libtide.so.1 mode=0755 owner=root group=bin";
    let site = Site::with(&[("tide", tide), ("harbor", "depend type=require fmri=tide")], true);
    let plan = site.plan("harbor");
    let streamed = site.in_memory(&plan).unwrap();
    assert!(streamed["pkg/harbor-1/so/libtide.so.1"].ends_with(" tide"), "{streamed:?}");
    assert_eq!(streamed, site.install(&plan).unwrap());
}

#[test]
fn owners_and_times_are_given_whoever_asks() {
    let site = Site::with(&[("harbor", HARBOR)], false);
    let plan = site.plan("harbor");
    let entries = files::entries(&plan, &site.repository).unwrap();
    let of = |path| match &entries.iter().find(|entry| entry.path == path).unwrap().kind {
        EntryKind::Dir(it) | EntryKind::File(it, _) => (it.uid, it.gid, it.modified.map(|time| time.unix())),
        other => panic!("{other:?}"),
    };
    assert_eq!(of("srv"), (0, 0, None));
    assert_eq!(of("srv/harbor"), (100, 70, None));
    assert_eq!(of("usr/bin/harbor"), (0, 2, Some(1_577_836_800)));
}

#[test]
fn a_hard_link_to_nothing_is_refused_as_by_an_install() {
    let site = Site::with(&[("harbor", "hardlink path=usr/a target=b")], false);
    let plan = site.plan("harbor");
    let refusal = site.in_memory(&plan).unwrap_err().to_string();
    assert_eq!(refusal, "usr/a of harbor@1 is a hard link to usr/b, which is not in the image");
    assert_eq!(refusal, site.install(&plan).unwrap_err().to_string());
}

#[test]
fn a_plan_from_installed_packages_is_refused() {
    let site = Site::with(&[("tide", ""), ("harbor", HARBOR)], false);
    site.install(&site.plan("tide")).unwrap();
    assert!(site.in_memory(&site.plan("harbor")).unwrap_err().to_string().contains("only some files"));
}

#[test]
fn content_that_differs_from_its_hash_is_an_error() {
    let file = |name| format!("file {name} path={name} mode=0644 owner=root group=bin\n");
    let site = Site::with(&[("harbor", &(file("one") + &file("two")))], false);
    let plan = site.plan("harbor");
    let stored = |at: usize| {
        let hash = plan.paths[at].new_content().unwrap().action.payload().unwrap();
        site.directory.path().join(format!("repo/publisher/example/file/{}/{hash}", &hash[..2]))
    };
    assert!(site.in_memory(&plan).is_ok());
    fs::rename(stored(0), stored(1)).unwrap();
    let entries = files::entries(&plan, &site.repository).unwrap();
    let EntryKind::File(_, content) = &entries[1].kind else { panic!() };
    assert!(matches!(content.write_to(&site.repository, &mut Vec::new()), Err(ImageError::Repository(_))));
}

#[test]
fn licences_and_signatures_are_checked_on_a_plan() {
    let site =
        Site::with(&[("harbor", "license terms license=Terms must-accept=true\nlicense mit license=MIT")], false);
    let plan = site.plan_with_no_image("harbor");

    let mut licenses = LicensePolicy::default();
    assert_eq!(Vec::from_iter(licenses.to_show(&plan).map(|it| it.action.key())), ["Terms"]);
    assert!(matches!(licenses.check(&plan), Err(ImageError::LicenseNotAccepted(all)) if all.len() == 1));
    licenses.accept = true;
    assert_eq!(licenses.to_show(&plan).count(), 0);
    licenses.check(&plan).unwrap();

    let check = |name| check_signatures(&plan, &site.repository, &Policy::new(name, &[]).unwrap(), &Trust::default());
    check("verify").unwrap();
    assert!(matches!(check("require-signatures"), Err(ImageError::Untrusted(_))));
}
