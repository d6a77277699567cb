//! What an isolated image records about a slot.

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{BadValue, Components, Fmri, ImagePath};
use serde::{Deserialize, Serialize};

use crate::as_text;

/// Where a slot lives in an isolated image.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Home {
    /// Such as `pkg/zlib-1.3`.
    pub directory: ImagePath,
    /// The packages whose libraries are linked into its `so/`. Of two with one file name, the earlier has it.
    pub libraries: Vec<Binding>,
}

impl Home {
    /// Where the package has a path of its manifest.
    pub fn path_of(&self, path: &ImagePath) -> Result<ImagePath, BadValue> {
        format!("{}/{path}", self.directory).parse()
    }
}

/// A slot, as it was when another took its libraries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Binding {
    /// The package.
    pub fmri: Fmri,
    /// Its flavor.
    #[serde(with = "as_text")]
    pub flavor: Flavor,
    /// Its components.
    #[serde(with = "as_text", default, skip_serializing_if = "Components::is_all")]
    pub components: Components,
    /// Its directory.
    pub directory: ImagePath,
}
