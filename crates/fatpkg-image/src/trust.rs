//! The signature policy, which every manifest passes before it is first planned with.

use fatpkg_manifest::Fmri;

use crate::Config;
use crate::error::{ImageError, Result};
use crate::origins::Origins;
use crate::root::Root;

pub(crate) struct Context<'a> {
    pub(crate) root: &'a Root,
    pub(crate) config: &'a Config,
    pub(crate) origins: &'a Origins,
}

pub(crate) fn check(context: &Context<'_>, fmri: &Fmri, _manifest: &[u8]) -> Result<()> {
    let publisher = fmri.publisher().and_then(|name| context.config.publisher(name));
    let mut policies = publisher.map(|it| &it.properties).into_iter().chain([&context.config.properties]);
    match policies.any(|properties| properties.effective("signature-policy").starts_with("require")) {
        true => Err(ImageError::Refused(format!(
            "the image at `{}` requires signatures, and those of {} cannot be checked",
            context.root.path().display(),
            fmri.brief()
        ))),
        false => Ok(()),
    }
}
