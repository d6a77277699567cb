//! What a new image would take from one manifest.

use fatpkg_flavor::{Flavor, Preference};
use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Action, Exclusion, Manifest, Problems, Variants};

use crate::{Policy, Settings};

/// Why a target gets nothing from a manifest.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum FilterError {
    #[error("the target would get nothing from `{name}`: {reason}")]
    Unsupported { name: String, reason: Box<Exclusion> },

    #[error("`{0}` differs from one architecture to another")]
    #[diagnostic(help("add --variant arch=VALUE"))]
    NeedsArchitecture(String),

    #[error("no flavor of `{name}` suits [{system}]; it has {}", bracketed(offered))]
    NoFlavor { name: String, system: Box<Flavor>, offered: Vec<Flavor> },

    #[error(transparent)]
    Manifest(#[from] Problems),
}

fn bracketed(flavors: &[Flavor]) -> String {
    flavors.iter().map(|flavor| format!("[{flavor}]")).collect::<Vec<_>>().join(", ")
}

/// The flavor of a new image with these variants, before any setting of its own.
pub fn base_flavor(variants: &Variants) -> Flavor {
    Policy::default().system_flavor(&Settings { variants: variants.clone(), ..Settings::default() })
}

/// The actions of a manifest, in its best flavor, for a target with these settings. Variants that are not set are as
/// in a new image. Errors call the manifest `name`.
pub fn filter(name: &str, mut manifest: Manifest, mut settings: Settings) -> Result<Vec<Action>, FilterError> {
    Problems(manifest.flavor_problems()).or(())?;
    manifest.normalize_flavors();
    settings.variants = settings.variants.for_new_image();
    let target = settings.selector();
    if let Some(reason) = target.unsupported(&manifest) {
        return Err(FilterError::Unsupported { name: name.into(), reason: reason.into() });
    }
    if settings.variants.arch().is_none() && manifest.actions.iter().any(|action| action.has(setting::ARCH)) {
        return Err(FilterError::NeedsArchitecture(name.into()));
    }
    let (system, offered) = (Policy::default().system_flavor(&settings), manifest.flavors(target));
    let Some(chosen) = Preference::new(system.clone()).choose(&offered) else {
        return Err(FilterError::NoFlavor { name: name.into(), system: system.into(), offered });
    };
    Ok(target.flavor(chosen).select(&manifest).cloned().collect())
}
