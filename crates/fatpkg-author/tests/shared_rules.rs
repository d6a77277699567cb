//! The authoring tools follow the rules that `fatpkg-manifest` keeps for every command.
#![allow(clippy::unwrap_used)]

use std::sync::atomic::{AtomicUsize, Ordering};

use fatpkg_author::collections::{CatalogIndex, Collection};
use fatpkg_author::depend::Resolver;
use fatpkg_author::lint::{Config, Package, lint};
use fatpkg_author::lookup::{CatalogEntry, LookupError, PackageSource, newest_manifest};
use fatpkg_manifest::{Fmri, Manifest, PatternError};

fn collisions(first: &str, second: &str) -> usize {
    let text = format!(
        "set name=pkg.fmri value=p@1
        set name=variant.arch value=i386 value=sparc
        dir path=a owner=root group=bin variant.arch=i386 {first}
        dir path=a owner=root group=bin variant.arch=i386 {second}"
    );
    let findings = lint(&Config::default(), &[Package::read("p", text.as_bytes()).unwrap()], &[]);
    findings.iter().filter(|finding| finding.id == "fatpkg.collision001").count()
}

#[test]
fn one_directory_in_two_components_is_no_collision() {
    assert_eq!(collisions("mode=0755 component=devel", "mode=0755 component=docs"), 0);
    assert_eq!(collisions("mode=0755 component=devel", "mode=0700 component=docs"), 1);
}

#[test]
fn a_requirement_that_can_be_left_out_does_not_stand_in_for_a_choice() {
    for (tag, is_kept) in [("", false), ("facet.devel=true", true), ("component=devel", true)] {
        let text = format!("depend type=require fmri=a {tag}\ndepend type=require-any fmri=a fmri=b");
        let resolved = Resolver::default().resolve(&"p@1".parse().unwrap(), &Manifest::parse("p", &text).unwrap());
        let has_choice = resolved.dependencies.iter().any(|action| action.to_string().contains("require-any"));
        assert_eq!(has_choice, is_kept, "{tag}");
    }
}

#[derive(Default)]
struct Source {
    manifests: Vec<Manifest>,
    reads: AtomicUsize,
}

impl Source {
    fn with(mut self, fmri: &str, settings: &str) -> Self {
        self.manifests.push(Manifest::parse("m", &format!("set name=pkg.fmri value={fmri}\n{settings}")).unwrap());
        self
    }

    /// The version that `diff`, `group` and `lint` each take as the newest.
    fn newest(&self) -> [String; 3] {
        let (pattern, sources) = ("app".parse().unwrap(), std::slice::from_ref(self));
        let by_diff = newest_manifest(self, &pattern).unwrap().fmri().unwrap();
        let by_group = CatalogIndex::new(sources).unwrap().newest_manifest(&pattern).unwrap().fmri().unwrap();
        let config = Config::default();
        let findings = lint(&config, &config.published(sources, None, None).unwrap(), &[]);
        [by_diff, by_group, findings[0].package.clone().unwrap()].map(|fmri| fmri.brief())
    }
}

impl PackageSource for Source {
    fn packages(&self) -> Result<Vec<Fmri>, LookupError> {
        Ok(self.manifests.iter().map(|manifest| manifest.fmri().unwrap()).collect())
    }

    fn catalog(&self) -> Result<Vec<CatalogEntry>, LookupError> {
        Ok(self.manifests.iter().map(|it| CatalogEntry::new(it.fmri().unwrap(), None, it.to_string())).collect())
    }

    fn manifest(&self, fmri: &Fmri, _: Option<&str>) -> Result<Manifest, LookupError> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        Ok(self.manifests.iter().find(|manifest| manifest.fmri().unwrap() == *fmri).unwrap().clone())
    }
}

#[test]
fn the_newest_is_the_highest_but_on_a_label_the_last_committed() {
    let (earlier, later) = ("pkg://t.n.h/app@2:20200101T000000Z", "pkg://t.n.h/app@1:20210101T000000Z");
    assert_eq!(Source::default().with(earlier, "").with(later, "").newest(), ["app@2"; 3]);
    let labelled = Source::default()
        .with(earlier, "set name=pkg.lineage value=/h@n:t/2-1-1")
        .with(later, "set name=pkg.lineage value=/h@n:t/1-1-1");
    assert_eq!(labelled.newest(), ["app@1"; 3]);
}

#[test]
fn versions_that_were_published_in_order_cost_one_manifest() {
    let source =
        Source::default().with("pkg://p/app@1:20200101T000000Z", "").with("pkg://p/app@2:20210101T000000Z", "");
    newest_manifest(&source, &"app".parse().unwrap()).unwrap();
    assert_eq!(source.reads.into_inner(), 1);
}

#[test]
fn a_pattern_means_one_name_of_one_publisher() {
    let find = |fmris: [&str; 2]| {
        let source = Source::default().with(fmris[0], "").with(fmris[1], "");
        match newest_manifest(&source, &"app".parse().unwrap()) {
            Ok(manifest) => vec![manifest.fmri().unwrap().brief()],
            Err(LookupError::Pattern(PatternError::Ambiguous { choices, .. })) => choices,
            Err(error) => panic!("{error}"),
        }
    };
    assert_eq!(find(["pkg://p/app@1", "pkg://p/web/app@2"]), ["app@1"]);
    assert_eq!(find(["pkg://p/lib/app@1", "pkg://p/web/app@2"]), ["lib/app", "web/app"]);
    assert_eq!(find(["pkg://p/app@1", "pkg://q/app@2"]), ["pkg://p/app", "pkg://q/app"]);
}

#[test]
fn a_reserved_name_needs_the_list_that_made_it() {
    let problem = |text: &str| Collection::reserved_name_problem(&Manifest::parse("m", text).unwrap());
    let message = problem("set name=pkg.fmri value=group-a@1").unwrap().message;
    assert_eq!(message, "names that start with `group-` are for `fatpkg group`");
    assert_eq!(problem("set name=pkg.fmri value=group-a@1\nset name=pkg.collection.list value=b"), None);
    assert_eq!(problem("set name=pkg.fmri value=a@1"), None);
}
