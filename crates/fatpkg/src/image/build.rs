//! `fatpkg build`

use std::path::PathBuf;

use fatpkg_build::{Plan, Wish, Workshop};
use fatpkg_image::LockedImage;
use fatpkg_manifest::{Fmri, FmriPattern};
use fatpkg_plan::{Goal, Request};
use fatpkg_repo::{Location, Repository, RepositoryVersion};

use super::change::{Output, report};
use super::{Target, refresh, show_plan};
use crate::repository::client::Client;
use crate::ui::{Outcome, Ui};

/// The publisher of a repository that `build` makes for itself.
const PUBLISHER: &str = "local";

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
    wishes: Vec<Wish>,
    #[command(flatten)]
    client: Client,
}

pub(super) fn run(args: &Build, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    target.change("build", |image| {
        if !args.recipes.is_empty() {
            image.load_recipes(&fatpkg_build::read_recipes(&args.recipes)?, false)?;
        }
        let directory = args.work.clone().unwrap_or_else(|| image.path().join("var/pkg/build"));
        let workshop = Workshop::new(&directory, image)?;
        if args.dry_run {
            let plan = Plan::new(image, &args.wishes, args.force)?;
            show(&plan, ui);
            if !plan.jobs().is_empty() {
                ui.print(workshop.makefile(&plan)?);
            }
            return Ok(if plan.jobs().is_empty() { Outcome::NothingToDo } else { Outcome::Done });
        }
        let _turn = workshop.open()?;
        let published = build(args, image, &workshop, ui).map_err(|error| {
            workshop.log(&Ui::in_full(&error));
            miette::miette!(help = format!("the log is {}", workshop.log_path().display()), "{}", Ui::in_full(&error))
        })?;
        Ok(if published { Outcome::Done } else { Outcome::NothingToDo })
    })
}

fn show(plan: &Plan, ui: &Ui) {
    plan.binaries().iter().for_each(|fmri| ui.note(format_args!("install {}", fmri.brief())));
    plan.jobs().iter().for_each(|job| ui.note(format_args!("build {job}")));
    if plan.jobs().is_empty() {
        ui.note("It is installed with these options; -f builds it again.");
    }
}

/// Returns whether there was anything to build.
fn build(args: &Build, image: &mut LockedImage, workshop: &Workshop, ui: &Ui) -> miette::Result<bool> {
    let is_isolated = image.state().settings.isolated;
    refresh::before_listing(image, ui);
    let mut plan = Plan::new(image, &args.wishes, args.force)?;
    show(&plan, ui);
    if plan.jobs().is_empty() {
        return Ok(false);
    }
    let repository = destination(args, workshop)?;
    if !plan.binaries().is_empty() {
        let patterns = plan.binaries().iter().map(|fmri| fmri.to_string().parse()).collect::<Result<_, _>>()?;
        install(image, patterns, is_isolated, ui)?;
        plan = Plan::new(image, &args.wishes, args.force)?;
    }
    ui.note(format_args!("Building; the log is {}", workshop.log_path().display()));
    workshop.make(&plan, &args.client.access())?;
    let published: Vec<Fmri> = workshop.publish(&plan, &repository, ui.progress(false))?;
    published.iter().for_each(|fmri| ui.line(fmri));
    if args.no_install {
        return Ok(true);
    }
    image.add_source(repository.location())?;
    // In an isolated image, a dependency never takes the place of a version that something else was built with.
    let stands_beside = |is_wished| if is_wished { args.keep_existing } else { is_isolated };
    let built: Vec<_> = plan.jobs().iter().zip(&published).collect();
    for group in built.chunk_by(|a, b| stands_beside(a.0.is_wished()) == stands_beside(b.0.is_wished())) {
        let pattern =
            |(job, fmri): &(&fatpkg_build::Job, &Fmri)| format!("{fmri}{}", show_plan::bracketed(job.flavor())).parse();
        let patterns = group.iter().map(pattern).collect::<Result<_, _>>()?;
        install(image, patterns, stands_beside(group[0].0.is_wished()), ui)?;
    }
    Ok(true)
}

fn destination(args: &Build, workshop: &Workshop) -> miette::Result<Repository> {
    if let Some(location) = &args.repository {
        let repository = args.client.open(location)?;
        if repository.default_publisher()?.is_none() {
            let name = repository.name();
            miette::bail!("`{name}` has no default publisher; `repo set publisher/prefix=NAME` gives it one");
        }
        return Ok(repository);
    }
    let location = Location::from(workshop.directory().join("repo").as_path());
    let repository = Repository::open(&location).or_else(|_| Repository::create(&location, RepositoryVersion::V4))?;
    if repository.default_publisher()?.is_none() {
        repository.add_publisher(&PUBLISHER.parse()?)?;
    }
    Ok(repository)
}

fn install(image: &mut LockedImage, patterns: Vec<FmriPattern>, keep_existing: bool, ui: &Ui) -> miette::Result<()> {
    let mut request = Request::from(Goal::Install(patterns));
    request.keep_existing = keep_existing;
    let plan = image.plan(&request)?;
    if let Some(license) = plan.licenses.iter().find(|license| license.action.is_true("must-accept")) {
        miette::bail!("{} has a licence that must be accepted; install it first", license.package.brief());
    }
    show_plan::show(&plan, 0, ui);
    report(&image.apply(&plan, ui.progress(false))?, &Output::default(), ui);
    Ok(())
}
