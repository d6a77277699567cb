//! `fatpkg generate`

use std::path::PathBuf;

use fatpkg_author::SourceError;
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
    /// Directories, tar archives or SVR4 packages
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
}

pub(super) fn run(args: Generate, ui: &Ui) -> miette::Result<Outcome> {
    let mut generate = fatpkg_author::Generate::default();
    (generate.timestamped, generate.targets, generate.real_owners) = (args.timestamped, args.targets, args.real_owners);
    let (mut manifests, mut outcome) = (Vec::new(), Outcome::Done);
    for source in &args.sources {
        match generate.describe(source) {
            Err(ref error @ SourceError::Scripted { ref manifest, .. }) => {
                ui.complain(error);
                manifests.push(manifest.clone());
                outcome = Outcome::Failed;
            }
            described => manifests.push(described?),
        }
    }
    for manifest in manifests.iter() {
        ui.print(manifest);
    }
    Ok(outcome)
}
