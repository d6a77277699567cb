//! `fatpkg build`

use std::path::{Path, PathBuf};

use fatpkg_build::{BuildDir, BuildRequest, Install, Plan, Reporter};
use fatpkg_image::Applied;
use fatpkg_manifest::Fmri;
use fatpkg_repo::{Location, Progress};

use super::change::{Output, report};
use super::{Target, refresh, show_plan};
use crate::repository::client::Client;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  fatpkg -R image build -n --recipes manifests/recipes hello\n  \
    fatpkg -R image build -s /srv/repo 'libgreet@1.0[loud]'")]
pub(crate) struct Build {
    /// Load this recipe, or directory of recipes, first
    #[arg(short = 'r', long, value_name = "PATH")]
    recipes: Vec<PathBuf>,
    /// The repository to publish to [default: `repo` in the work directory]
    #[arg(short = 's', value_name = "REPO")]
    repository: Option<Location>,
    /// Where to fetch, unpack and compile [default: var/pkg/build in the image]
    #[arg(long, value_name = "DIRECTORY")]
    work: Option<PathBuf>,
    /// Show the order and the Makefile, and build nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Build the named packages even if they are installed with these options
    #[arg(short = 'f', long)]
    force: bool,
    /// Install beside the versions that are installed, instead of in their place
    #[arg(long)]
    keep_existing: bool,
    /// Publish, and install nothing that was built
    #[arg(long, conflicts_with = "keep_existing")]
    no_install: bool,
    /// NAME, NAME@VERSION, or either with options, as in NAME[ssl,!gtk]
    #[arg(required = true, value_name = "PACKAGE")]
    requests: Vec<BuildRequest>,
    #[command(flatten)]
    client: Client,
}

pub(super) fn run(args: &Build, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    target.change("build", |image| {
        if !args.recipes.is_empty() {
            image.load_recipes(&fatpkg_build::read_recipes(&args.recipes)?, false)?;
        }
        let directory = match &args.work {
            Some(path) => BuildDir::new(path, image)?,
            None => BuildDir::in_image(image)?,
        };
        let mut build = fatpkg_build::Build::default();
        build.requests.clone_from(&args.requests);
        build.repository.clone_from(&args.repository);
        build.force = args.force;
        build.access = args.client.access();
        if args.no_install {
            build.install = Install::Skip;
        } else if args.keep_existing {
            build.install = Install::KeepExisting;
        }
        if args.dry_run {
            let plan = build.plan(image)?;
            Printer(ui).planned(&plan);
            if plan.jobs().is_empty() {
                return Ok(Outcome::NothingToDo);
            }
            ui.print(directory.makefile(&plan)?);
            return Ok(Outcome::Done);
        }
        refresh::before_listing(image, ui);
        let published = build.run(image, &directory, &Printer(ui))?;
        Ok(if published.is_empty() { Outcome::NothingToDo } else { Outcome::Done })
    })
}

struct Printer<'a>(&'a Ui);

impl Reporter for Printer<'_> {
    fn planned(&self, plan: &Plan) {
        for fmri in plan.binaries() {
            self.0.note(format_args!("install {}", fmri.brief()));
        }
        for job in plan.jobs() {
            self.0.note(format_args!("build {job}"));
        }
        if plan.jobs().is_empty() {
            self.0.note("It is installed with these options; -f builds it again.");
        }
    }

    fn building(&self, log: &Path) {
        self.0.note(format_args!("Building; the log is {}", log.display()));
    }

    fn warning(&self, text: &str) {
        self.0.warn(text);
    }

    fn published(&self, fmri: &Fmri) {
        self.0.line(fmri);
    }

    fn installing(&self, plan: &fatpkg_plan::Plan) {
        show_plan::show(plan, 0, self.0);
    }

    fn installed(&self, applied: &Applied) {
        report(applied, &Output::default(), self.0);
    }

    fn progress(&self) -> &dyn Progress {
        self.0.progress(false)
    }
}
