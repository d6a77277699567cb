//! SMF service manifests: the services that they declare, and those that they cannot start without.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use fatpkg_manifest::{Action, text};
use roxmltree::{Document, Node, ParsingOptions};

use super::need::{need_path, set_full_paths};
use crate::source::read_bytes;

/// The setting that lists a package's services.
pub(crate) const SMF_FMRI: &str = "org.opensolaris.smf.fmri";

const LOCATIONS: [&str; 2] = ["lib/svc/manifest", "var/svc/manifest"];
const MAX_NESTING: usize = 200;

pub(crate) fn is_service_manifest(path: &str) -> bool {
    path.ends_with(".xml") && LOCATIONS.iter().any(|location| path.starts_with(location))
}

/// The FMRIs of a file's services and instances, each instance with those that it requires.
#[derive(Default)]
pub(super) struct Bundle(pub(super) BTreeMap<String, Vec<String>>);

fn children<'a>(node: Node<'a, 'a>, name: &'static str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.children().filter(move |child| child.has_tag_name(name))
}

fn required<'a>(node: Node<'a, 'a>) -> impl Iterator<Item = String> {
    let is_needed = |dependency: &Node<'_, '_>| {
        dependency.attribute("type") == Some("service")
            && dependency.attribute("grouping") == Some("require_all")
            && dependency.attribute("delete") != Some("true")
    };
    let fmris = children(node, "dependency").filter(is_needed).flat_map(|it| children(it, "service_fmri"));
    fmris.filter_map(|fmri| Some(fmri.attribute("value")?.replace("svc://localhost/", "svc:/")))
}

/// The parser recurses, so it is kept from documents that could exhaust the stack.
fn is_too_deep(xml: &str) -> bool {
    let mut depth = 0_usize;
    for tag in xml.split('<').skip(1) {
        if tag.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if tag.starts_with(char::is_alphabetic) && !tag.contains("/>") {
            depth += 1;
        }
        if depth > MAX_NESTING {
            return true;
        }
    }
    false
}

impl Bundle {
    /// Reads a service manifest. Other XML gives an empty bundle.
    pub(super) fn read(file: &Path) -> Result<Self, String> {
        let bytes = read_bytes(file).map_err(|error| error.to_string())?;
        // Only the names matter, and they are ASCII in any encoding that the file declares.
        let xml = text::decode("", &bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes));
        if is_too_deep(&xml) {
            return Err(format!("its elements are nested more than {MAX_NESTING} deep"));
        }
        let options = ParsingOptions { allow_dtd: true, ..ParsingOptions::default() };
        let document =
            Document::parse_with_options(&xml, options).map_err(|error| format!("it is not XML: {error}"))?;
        let mut bundle = Self::default();
        let is_bundle = document.root_element().has_tag_name("service_bundle");
        for service in document.descendants().filter(|node| is_bundle && node.has_tag_name("service")) {
            let Some(name) = service.attribute("name").filter(|name| !name.contains(char::is_control)) else {
                continue;
            };
            let fmri = format!("svc:/{}", name.trim_start_matches('/'));
            if children(service, "create_default_instance").next().is_some() {
                bundle.0.insert(format!("{fmri}:default"), required(service).collect());
            }
            for instance in children(service, "instance") {
                let name = instance.attribute("name").filter(|name| !name.contains(char::is_control));
                let needs = required(service).chain(required(instance)).collect();
                if let Some(name) = name {
                    bundle.0.insert(format!("{fmri}:{name}"), needs);
                }
            }
            bundle.0.insert(fmri, Vec::new());
        }
        Ok(bundle)
    }

    /// The files that this bundle, to be installed at `path`, needs. A service that none has adds to `faults`.
    pub(super) fn needs(&self, path: &str, known: &Services, faults: &mut Vec<String>) -> Vec<Action> {
        let mut needs = Vec::new();
        for wanted in self.0.values().flatten().collect::<BTreeSet<_>>() {
            let is_instance = wanted.matches(':').count() > 1;
            let provides = |fmri: &String| match fmri.strip_prefix(wanted.as_str()) {
                Some(rest) => {
                    if is_instance {
                        rest.is_empty()
                    } else {
                        rest.starts_with(':')
                    }
                }
                None => false,
            };
            let others = known.0.iter().filter(|(fmri, _)| provides(fmri) && !self.0.contains_key(*fmri));
            let own = self.0.keys().any(provides).then(|| path.to_owned());
            let files = Vec::from_iter(others.map(|(_, file)| file.clone()).chain(own).collect::<BTreeSet<_>>());
            let Some(first) = files.first() else {
                faults
                    .push(format!("it requires {wanted}, which no manifest under {} declares", LOCATIONS.join(" or ")));
                continue;
            };
            let mut need = need_path("smf_manifest", first);
            if files.len() > 1 {
                set_full_paths(&mut need, &files);
            }
            needs.push(need);
        }
        needs
    }
}

/// The path of the manifest that declares each FMRI.
#[derive(Default)]
pub(super) struct Services(BTreeMap<String, String>);

impl Services {
    /// Reads the manifests below each root. An earlier root overrides a later one.
    pub(super) fn below<'a>(roots: impl DoubleEndedIterator<Item = &'a PathBuf>) -> Self {
        let mut services = Self::default();
        for root in roots.rev() {
            let walks = LOCATIONS.map(|location| walkdir::WalkDir::new(root.join(location)).sort_by_file_name());
            for entry in walks.into_iter().flatten().flatten().filter(|entry| entry.path().is_file()) {
                let Some(path) = entry.path().strip_prefix(root).ok().and_then(Path::to_str) else { continue };
                let bundle = Bundle::read(entry.path()).unwrap_or_default();
                services.0.extend(bundle.0.into_keys().map(|fmri| (fmri, path.to_owned())));
            }
        }
        services
    }
}
