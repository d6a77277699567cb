//! One package: its builds, and what a chosen machine would get of it.

use std::collections::BTreeSet;

use fatpkg_flavor::{Flavor, baseline};
use fatpkg_manifest::attr::{self, Mark, setting};
use fatpkg_manifest::{Action, Facets, Fmri, Kind, Manifest, Publisher, Selector, Variants};
use maud::{Markup, html};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::builds::{self, Build, MAX_BUILDS};
use super::layout::{Page, Paging, Parameters, counted, link, package_link, published, version};
use crate::depot::Depot;
use crate::describe::{human_size, total};
use crate::http_error::{HttpError, HttpResult};

const ROWS: usize = 500;
const MAX_VERSIONS: usize = 50;

/// The machine that the visitor chose. It starts as the first build, with the facets that a new image has.
struct Machine<'m> {
    variants: Variants,
    facets: Facets,
    facet_names: BTreeSet<&'m str>,
    flavors: Vec<Flavor>,
    flavor: Flavor,
    /// A flavor that was asked for, but is not built for these variants.
    lacking: Option<Flavor>,
}

impl<'m> Machine<'m> {
    fn new(manifest: &'m Manifest, parameters: &Parameters) -> HttpResult<Self> {
        let values = builds::variant_values(manifest);
        let variants: Variants = values
            .iter()
            .filter_map(|(name, values)| Some((name, parameters.get(name).or(values.first().copied())?)))
            .collect();
        let facet_names: BTreeSet<&str> =
            manifest.actions.iter().flat_map(Action::facet_tags).map(|(name, _)| name).collect();
        // A browser does not send a box that is unticked, so the form says that it lists them all.
        let unlisted = parameters.get("facets").map(|_| false);
        let mut facets = Facets::default();
        for name in &facet_names {
            facets.set(name, parameters.get(name).map(|value| value == "true").or(unlisted));
        }
        let flavors = manifest.flavors(Selector::new(&variants));
        let asked: Option<Flavor> = parameters.get("flavor").map(str::parse).transpose().map_err(HttpError::bad)?;
        let (flavor, lacking) = match asked {
            Some(asked) if flavors.contains(&asked) => (asked, None),
            lacking => (baseline(&flavors).cloned().unwrap_or_default(), lacking),
        };
        Ok(Self { variants, facets, facet_names, flavors, flavor, lacking })
    }

    fn selector(&self) -> Selector<'_> {
        Selector::new(&self.variants).facets(&self.facets).flavor(&self.flavor)
    }
}

fn short(name: &str) -> &str {
    name.strip_prefix(attr::VARIANT_PREFIX).or(name.strip_prefix(attr::FACET_PREFIX)).unwrap_or(name)
}

fn flavor_name(flavor: &Flavor) -> String {
    if flavor.is_empty() { "plain".into() } else { flavor.to_string() }
}

pub(super) fn page(depot: &Depot, parameters: &Parameters) -> HttpResult<Page> {
    let wanted = parameters.get("fmri").ok_or_else(|| HttpError::bad("name a package, as in package?fmri=NAME"))?;
    let (fmri, versions) = depot.resolve(None, wanted)?;
    let manifest = depot.repository.manifest(&fmri, None)?;
    let machine = Machine::new(&manifest, parameters)?;
    let content = html! {
        h1 { (fmri.name()) " " span.version { (version(&fmri)) } }
        (about(&fmri, &manifest))
        h2 { "Variants and flavors" }
        (builds_table(&fmri, &manifest, &machine))
        h2 #machine { "What a machine gets" }
        (chooser(&fmri, &manifest, &machine))
        (actions(&manifest, &machine, parameters))
        @if versions.len() > 1 {
            h2 { "Versions" }
            nav.chips aria-label="Versions" {
                @for each in versions.iter().rev().take(MAX_VERSIONS) {
                    a href=(package_link(each)) aria-current=[(*each == fmri).then_some("page")] { (version(each)) " · " (published(each)) }
                }
                @if versions.len() > MAX_VERSIONS { span.note { "and " (versions.len() - MAX_VERSIONS) " older" } }
            }
        }
    };
    Ok(Page { title: format!("{} {}", fmri.name(), version(&fmri)), content })
}

fn about(fmri: &Fmri, manifest: &Manifest) -> Markup {
    let publisher = fmri.publisher().map_or("", Publisher::as_str);
    let raw = format!("./manifest/0/{}", utf8_percent_encode(&fmri.to_string(), NON_ALPHANUMERIC));
    let signatures = manifest.of_kind(Kind::Signature).count();
    html! {
        @if let Some(summary) = manifest.setting(setting::SUMMARY) { p.summary { (summary) } }
        @if let Some(description) = manifest.setting(setting::DESCRIPTION) { p.text { (description) } }
        p.note {
            a href=(link("./", [("publisher", publisher)])) { (publisher) } " · " (published(fmri))
            @for (mark, state) in [(Mark::Obsolete, "obsolete"), (Mark::Renamed, "renamed")] {
                @if manifest.is_marked(mark, Selector::any()) { " · " strong { (state) } }
            }
            @if signatures > 0 { " · " (counted(signatures, "signature")) }
            " · " a href=(raw) { "manifest" } " · " code { (fmri) }
        }
    }
}

fn builds_table(fmri: &Fmri, manifest: &Manifest, machine: &Machine<'_>) -> Markup {
    let (builds, is_cut) = builds::of(manifest);
    let names: Vec<&str> = builds::variant_values(manifest).into_keys().collect();
    let size = |bytes: u64| html! { td.number title={ (bytes) " bytes" } { (human_size(bytes)) } };
    let choice = |build: &Build| {
        let (fmri, flavor) = (fmri.to_string(), build.flavor.to_string());
        link("package", [("fmri", fmri.as_str()), ("flavor", flavor.as_str())].into_iter().chain(build.variants.iter()))
    };
    html! {
        div.scroll { table #builds {
            thead { tr {
                @for name in &names { th { (short(name)) } }
                th { "Flavor" } th.number { "Files" } th.number { "Shared" } th.number { "Specific" } th.number { "Total" }
                th { "Share in common" } th {}
            } }
            tbody {
                @for build in &builds {
                    @let is_chosen = build.variants == machine.variants && build.flavor == machine.flavor;
                    @let whole = build.shared.saturating_add(build.specific);
                    tr.chosen[is_chosen] {
                        @for name in &names { td { (build.variants.effective(name)) } }
                        td { (flavor_name(&build.flavor)) }
                        td.number { (build.files) } (size(build.shared)) (size(build.specific)) (size(whole))
                        td { progress value=(build.shared) max=(whole.max(1)) aria-label="Share in common" {} }
                        td { @if is_chosen { "shown" } @else { a href={ (choice(build)) "#machine" } { "show" } } }
                    }
                }
            }
        } }
        p.note {
            "Shared bytes are in every row, and specific bytes are the rest. Sizes are as installed, with all facets on."
            @if is_cut { " Only the first " (MAX_BUILDS) " combinations are listed." }
        }
    }
}

fn chooser(fmri: &Fmri, manifest: &Manifest, machine: &Machine<'_>) -> Markup {
    let variants = builds::variant_values(manifest);
    let has_flavors = machine.flavors.iter().any(|flavor| !flavor.is_empty());
    html! {
        @if variants.is_empty() && !has_flavors && machine.facet_names.is_empty() {
            p.note { "Every machine gets the same." }
        } @else {
            form.chooser action="package#machine" {
                input type="hidden" name="fmri" value=(fmri);
                input type="hidden" name="facets" value="listed";
                @for (name, values) in &variants {
                    label { span { (short(name)) } select name=(name) {
                        @for value in values { option value=(value) selected[machine.variants.get(name) == Some(value)] { (value) } }
                    } }
                }
                @if has_flavors {
                    label { span { "flavor" } select name="flavor" {
                        @for flavor in &machine.flavors { option value=(flavor) selected[*flavor == machine.flavor] { (flavor_name(flavor)) } }
                    } }
                }
                @if !machine.facet_names.is_empty() {
                    fieldset { legend { "facets" }
                        @for name in &machine.facet_names {
                            label { input type="checkbox" name=(name) value="true" checked[machine.facets.effective(name)]; (short(name)) }
                        }
                    }
                }
                button { "Show" }
            }
        }
        @if let Some(lacking) = &machine.lacking {
            p role="status" { "The flavor " code { (lacking) } " is not built for these variants, so this is " code { (flavor_name(&machine.flavor)) } "." }
        }
    }
}

fn actions(manifest: &Manifest, machine: &Machine<'_>, parameters: &Parameters) -> Markup {
    let selector = machine.selector();
    if let Some(reason) = selector.unsupported(manifest) {
        return html! { p role="alert" { "Such a machine cannot install this package: " (reason) "." } };
    }
    let mut chosen: Vec<&Action> = selector.select(manifest).collect();
    // What lands on disk comes first, in the order of its paths.
    chosen.sort_by_key(|it| (!it.kind().has_path(), (!it.kind().has_path()).then(|| it.kind()), it.key()));
    let paging = Paging::new(parameters, chosen.len(), ROWS);
    html! {
        p #totals {
            (chosen.len()) " of " (counted(manifest.actions.len(), "action")) ": "
            (human_size(total(chosen.iter().copied(), attr::SIZE))) " installed, "
            (human_size(total(chosen.iter().copied(), attr::CSIZE))) " to download"
        }
        div.scroll { table #actions {
            thead { tr { th { "Action" } th { "Name" } th { "Details" } th { "Only for" } th.number { "Size" } } }
            tbody { @for action in paging.of(&chosen) { (row(action)) } }
        } }
        (paging.links("package", parameters))
    }
}

fn row(action: &Action) -> Markup {
    let is_plumbing = |name: &str| name == attr::SIZE || attr::restates_payload(name) || name.starts_with(attr::CHAIN);
    let details = action
        .attributes()
        .filter(|(name, _)| *name != action.kind().key_attribute() && !attr::selects(name) && !is_plumbing(name));
    html! {
        tr {
            td { (action.kind()) }
            td.text {
                @match action.kind() {
                    Kind::Depend => @for target in action.values(attr::FMRI) {
                        a href=(link("package", [("fmri", target.split('@').next().unwrap_or(target))])) { code { (target) } } " "
                    },
                    Kind::Signature => code { (action.payload().unwrap_or("no certificate")) },
                    _ => code { (action.key()) },
                }
            }
            td.text.note { @for (name, value) in details { @if name != attr::VALUE { (name) "=" } (value) " " } }
            td { (tags(action)) }
            td.number { @if action.get(attr::SIZE).is_some() { (human_size(total([action], attr::SIZE))) } }
        }
    }
}

/// The variants, flavors, facets and components that an action is for.
pub(super) fn tags(action: &Action) -> Markup {
    html! {
        @for (name, value) in action.variant_tags() { span.tag { (short(name)) "=" (value) } " " }
        @for flavor in action.values(attr::FLAVOR) { span.tag.flavor { "[" (flavor) "]" } " " }
        @for (name, _) in action.facet_tags() { span.tag.facet { (short(name)) } " " }
        @for component in action.values(attr::COMPONENT) { span.tag { ":" (component) } " " }
    }
}
