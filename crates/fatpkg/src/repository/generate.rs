//! `fatpkg generate`

use std::path::PathBuf;

use fatpkg_manifest::{ImagePath, Wildcard};

use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Generate {
    /// Give the modification time of files whose names match
    #[arg(short = 'T', value_name = "PATTERN")]
    timestamped: Vec<Wildcard>,
    /// Give the real owners and groups, instead of root and bin
    #[arg(short = 'u')]
    real_owners: bool,
    /// Of several paths to one file, make this the file and the others hard links
    #[arg(long = "target", value_name = "PATH")]
    targets: Vec<ImagePath>,
    /// Directories or tar archives
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
}

pub(super) fn run(args: Generate, ui: &Ui) -> miette::Result<Outcome> {
    let mut generate = fatpkg_author::Generate::default();
    (generate.timestamped, generate.targets, generate.real_owners) = (args.timestamped, args.targets, args.real_owners);
    let manifests = args.sources.iter().map(|source| generate.describe(source)).collect::<Result<Vec<_>, _>>()?;
    manifests.iter().for_each(|manifest| ui.print(manifest));
    Ok(Outcome::Done)
}
