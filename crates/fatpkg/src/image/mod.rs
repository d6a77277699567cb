//! Commands that work on an image.

mod authorities;
mod avoid;
mod change;
mod contents;
mod create;
mod freeze;
mod history;
mod illumos;
mod info;
mod install;
mod libraries;
mod list;
mod mediator;
mod parsable;
mod property;
mod publisher;
mod refresh;
mod retarget;
mod rollback;
mod search;
mod set_publisher;
mod settings;
mod show_plan;
mod target;
mod upkeep;
mod verify;

pub(crate) use self::target::Target;
use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make an image
    ImageCreate(create::Create),
    /// Read what the publishers now offer
    Refresh(refresh::Refresh),
    /// Install packages and whatever they depend on
    Install(install::Install),
    /// Have just these packages and what they depend on, and remove the rest
    ExactInstall(install::ExactInstall),
    /// Update packages; with none named, all
    Update(install::Update),
    /// Remove packages
    Uninstall(install::Uninstall),
    /// Remove the packages that nobody asked for and nothing depends on
    Autoremove(install::Autoremove),
    /// Undo the last operation; repeated, it goes further back
    Rollback(rollback::Rollback),
    /// List packages
    List(list::List),
    /// Describe packages
    Info(info::Info),
    /// List what packages deliver
    Contents(contents::Contents),
    /// Find actions or packages, installed or on offer
    Search(search::Search),
    /// Compare the image with what its packages deliver
    Verify(verify::Verify),
    /// Mend what `verify` finds
    Fix(verify::Fix),
    /// Put files back as they were delivered
    Revert(verify::Revert),
    /// Show which package holds which library, in an isolated image
    Libraries(libraries::Libraries),
    /// Give packages the newest installed versions of their libraries, in an isolated image
    Relink(libraries::Relink),
    /// Show the image's variants
    Variant(settings::Variant),
    /// Set variants, and change the image to fit
    ChangeVariant(retarget::ChangeVariant),
    /// Show the image's facets
    Facet(settings::Facet),
    /// Set facets, and change the image to fit
    ChangeFacet(retarget::ChangeFacet),
    /// Show the flavor that packages are chosen for
    Flavor(settings::Flavor),
    /// Set flavor flags, and change the image to fit
    ChangeFlavor(retarget::ChangeFlavor),
    /// Show which version or implementation each mediator has
    Mediator(mediator::Mediator),
    /// Choose a mediator's version or implementation
    SetMediator(mediator::Set),
    /// Leave a mediator's version or implementation to the packages
    UnsetMediator(mediator::Unset),
    /// Keep group dependencies from bringing packages in; with none, list those that are
    Avoid(avoid::Avoid),
    /// Take packages off the avoid list
    Unavoid(avoid::Avoid),
    /// Hold packages at a version; with none, list those that are
    Freeze(freeze::Freeze),
    /// Let frozen packages move again
    Unfreeze(freeze::Unfreeze),
    /// Mark packages as asked for by name, or not
    Flag(upkeep::Flag),
    /// Show the image's properties
    Property(property::Property),
    /// Set a property
    SetProperty(property::Set),
    /// Add a value to a property
    AddPropertyValue(property::Value),
    /// Take a value from a property
    RemovePropertyValue(property::Value),
    /// Return properties to their defaults
    UnsetProperty(property::Unset),
    /// Show the image's publishers
    Publisher(publisher::Show),
    /// Add or change a publisher
    SetPublisher(Box<set_publisher::SetPublisher>),
    /// Remove publishers
    UnsetPublisher(publisher::Unset),
    /// Show what has been done to the image
    History(history::History),
    /// Forget the image's history
    PurgeHistory,
    /// Remove the image's copies of remote catalogs
    Clean(upkeep::Clean),
    /// Rebuild the indexes of the image's databases
    RebuildIndex,
    /// Bring the image's records to the current format
    UpdateFormat(illumos::Zones),
    /// Print fatpkg's version
    Version,
}

pub(crate) fn run(command: Command, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    match command {
        Command::ImageCreate(args) => create::run(args, target),
        Command::Refresh(args) => refresh::run(&args, target, ui),
        Command::Install(args) => install::install(args, target, ui),
        Command::ExactInstall(args) => install::exact_install(args, target, ui),
        Command::Update(args) => install::update(args, target, ui),
        Command::Uninstall(args) => install::uninstall(args, target, ui),
        Command::Autoremove(args) => install::autoremove(&args, target, ui),
        Command::Rollback(args) => rollback::run(&args, target, ui),
        Command::List(args) => list::run(&args, target, ui),
        Command::Info(args) => info::run(&args, target, ui),
        Command::Contents(args) => contents::run(&args, target, ui),
        Command::Search(args) => search::run(&args, target, ui),
        Command::Verify(args) => verify::verify(&args, target, ui),
        Command::Fix(args) => verify::fix(&args, target, ui),
        Command::Revert(args) => verify::revert(&args, target, ui),
        Command::Libraries(args) => libraries::show(&args, target, ui),
        Command::Relink(args) => libraries::relink(&args, target, ui),
        Command::Variant(args) => settings::variant(&args, target, ui),
        Command::ChangeVariant(args) => retarget::variant(&args, target, ui),
        Command::Facet(args) => settings::facet(&args, target, ui),
        Command::ChangeFacet(args) => retarget::facet(&args, target, ui),
        Command::Flavor(args) => settings::flavor(&args, target, ui),
        Command::ChangeFlavor(args) => retarget::flavor(&args, target, ui),
        Command::Mediator(args) => mediator::show(&args, target, ui),
        Command::SetMediator(args) => mediator::set(&args, target, ui),
        Command::UnsetMediator(args) => mediator::unset(&args, target, ui),
        Command::Avoid(args) => avoid::avoid(&args, target, ui),
        Command::Unavoid(args) => avoid::unavoid(&args, target, ui),
        Command::Freeze(args) => freeze::freeze(&args, target, ui),
        Command::Unfreeze(args) => freeze::unfreeze(&args, target, ui),
        Command::Flag(args) => upkeep::flag(&args, target),
        Command::Property(args) => property::show(&args, target, ui),
        Command::SetProperty(args) => property::set(&args, target),
        Command::AddPropertyValue(args) => property::add(&args, target),
        Command::RemovePropertyValue(args) => property::remove(&args, target),
        Command::UnsetProperty(args) => property::unset(&args, target),
        Command::Publisher(args) => publisher::show(&args, target, ui),
        Command::SetPublisher(args) => set_publisher::run(&args, target, ui),
        Command::UnsetPublisher(args) => publisher::unset(&args, target, ui),
        Command::History(args) => history::run(&args, target, ui),
        Command::PurgeHistory => history::purge(target, ui),
        Command::Clean(args) => upkeep::clean(&args, target, ui),
        Command::RebuildIndex => upkeep::rebuild_index(target),
        Command::UpdateFormat(zones) => upkeep::update_format(&zones, target, ui),
        Command::Version => upkeep::version(ui),
    }
}
