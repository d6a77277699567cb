//! Commands that work on an image.

mod avoid;
mod build;
mod ca_certs;
mod change;
mod client;
mod contents;
mod create;
mod drift;
mod effects;
mod fleet;
mod freeze;
mod history;
mod illumos;
mod info;
mod install;
mod libraries;
mod list;
mod maintenance;
mod mediation;
mod mediator;
mod parsable;
mod property;
mod publisher;
mod query;
mod refresh;
mod retarget;
mod rollback;
mod run_tags;
mod search;
mod set_publisher;
mod settings;
mod show_plan;
mod stage;
mod tables;
mod target;
mod verify;
mod why;

pub(crate) use self::client::ClientOptions;
pub(crate) use self::target::Target;
use crate::ui::{Outcome, Ui};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make an image
    #[command(
        after_help = "Example:\n  fatpkg image-create -p /srv/fat --variant arch=aarch64 --facet 'doc.*=false' image"
    )]
    ImageCreate(create::Create),
    /// Read the publishers' catalogs
    #[command(after_help = "Example:\n  fatpkg -R image refresh --full example")]
    Refresh(refresh::Refresh),
    /// Install packages and whatever they depend on
    #[command(after_help = "Example:\n  fatpkg -R image install -nv tide@1.4 'harbor[~gtk]'")]
    Install(install::Install),
    /// Have just these packages and what they depend on, and remove the rest
    #[command(after_help = "Example:\n  fatpkg -R image exact-install harbor")]
    ExactInstall(install::ExactInstall),
    /// Update packages; with none named, all
    #[command(after_help = "Example:\n  fatpkg -R image update -nv", alias = "image-update")]
    Update(install::Update),
    /// Remove packages
    #[command(after_help = "Example:\n  fatpkg -R image uninstall harbor")]
    Uninstall(install::Uninstall),
    /// Remove the packages that nobody asked for and nothing depends on
    #[command(after_help = "Example:\n  fatpkg -R image autoremove -n")]
    Autoremove(install::Autoremove),
    /// Undo the last operation; repeated, it goes further back
    #[command(after_help = "Example:\n  fatpkg -R image rollback")]
    Rollback(rollback::Rollback),
    /// List packages
    #[command(after_help = "Example:\n  fatpkg -R image list -a 'library/*'")]
    List(list::List),
    /// Describe packages
    #[command(after_help = "Example:\n  fatpkg -R image info -r tide")]
    Info(info::Info),
    /// List what packages deliver
    #[command(after_help = "Example:\n  fatpkg -R image contents -t file -o path,pkg.size tide")]
    Contents(contents::Contents),
    /// Find actions or packages, installed or available
    #[command(after_help = "Example:\n  fatpkg -R image search -l /usr/bin/harbor")]
    Search(search::Search),
    /// Say why a path or a package is in the image, or is not
    Why(why::Why),
    /// Plan for many machines at once, and check that a repository serves them
    Fleet(Box<fleet::Fleet>),
    /// Compare the image with what its packages deliver
    #[command(after_help = "Example:\n  fatpkg -R image verify -v tide")]
    Verify(verify::Verify),
    /// Show how the image differs from its groups and packages
    Changes(drift::Changes),
    /// Make the calls to tag handlers that are waiting
    RunTags(run_tags::RunTags),
    /// Fix what `verify` finds
    #[command(after_help = "Example:\n  fatpkg -R image fix tide")]
    Fix(verify::Fix),
    /// Put files back as they were delivered
    #[command(after_help = "Example:\n  fatpkg -R image revert /etc/harbor.conf")]
    Revert(verify::Revert),
    /// Show which package holds which library, in an isolated image
    Libraries(libraries::Libraries),
    /// Give packages the newest installed versions of their libraries, in an isolated image
    Relink(libraries::Relink),
    /// Build packages from recipes, publish them and install them
    Build(Box<build::Build>),
    /// Ask in SQL what is available, installed and chosen
    Query(query::Query),
    /// Print keys that sort in version order
    Canover(query::Canover),
    /// Load recipes, a table or a whole database of what is available
    Import(tables::Import),
    /// Write the database of what is available as one file
    Export(tables::Export),
    /// Choose build options, for the site or for one package
    SetOption(tables::SetOption),
    /// Return build options to their defaults
    UnsetOption(tables::UnsetOption),
    /// Say that a package is there without being installed
    SetOutside(tables::SetOutside),
    /// Say that a package is no longer supplied from outside
    UnsetOutside(tables::UnsetOutside),
    /// Show the image's variants
    #[command(after_help = "Example:\n  fatpkg -R image variant -v arch")]
    Variant(settings::Variant),
    /// Set variants, and change the image to fit
    #[command(after_help = "Example:\n  fatpkg -R image change-variant debug.os=true")]
    ChangeVariant(retarget::ChangeVariant),
    /// Show the image's facets
    #[command(after_help = "Example:\n  fatpkg -R image facet -a 'doc.*'")]
    Facet(settings::Facet),
    /// Set facets, and change the image to fit
    #[command(after_help = "Example:\n  fatpkg -R image change-facet 'locale.*=false' locale.fr=true")]
    ChangeFacet(retarget::ChangeFacet),
    /// Show the flavor that packages are chosen for
    #[command(after_help = "Example:\n  fatpkg -R image flavor")]
    Flavor(settings::Flavor),
    /// Set flavor flags, and change the image to fit
    #[command(after_help = "Example:\n  fatpkg -R image change-flavor 'ssl,~!gtk'")]
    ChangeFlavor(retarget::ChangeFlavor),
    /// Show which version or implementation each mediator has
    #[command(after_help = "Example:\n  fatpkg -R image mediator -a python")]
    Mediator(mediator::Mediator),
    /// Choose a mediator's version or implementation
    #[command(after_help = "Example:\n  fatpkg -R image set-mediator -V 3.11 python")]
    SetMediator(mediator::Set),
    /// Leave a mediator's version or implementation to the packages
    #[command(after_help = "Example:\n  fatpkg -R image unset-mediator -V python")]
    UnsetMediator(mediator::Unset),
    /// Keep group dependencies from bringing packages in; with none, list those that are
    #[command(after_help = "Example:\n  fatpkg -R image avoid mail")]
    Avoid(avoid::Avoid),
    /// Take packages off the avoid list
    #[command(after_help = "Example:\n  fatpkg -R image unavoid mail")]
    Unavoid(avoid::Avoid),
    /// Hold packages at a version; with none, list those that are
    #[command(after_help = "Example:\n  fatpkg -R image freeze -c 'until the audit' tide@1.4")]
    Freeze(freeze::Freeze),
    /// Let frozen packages move again
    #[command(after_help = "Example:\n  fatpkg -R image unfreeze tide")]
    Unfreeze(freeze::Unfreeze),
    /// Mark packages as asked for by name, or not
    #[command(after_help = "Example:\n  fatpkg -R image flag -m tide")]
    Flag(maintenance::Flag),
    /// Show the image's properties
    #[command(after_help = "Example:\n  fatpkg -R image property rollback-limit")]
    Property(property::Property),
    /// Set a property
    #[command(after_help = "Example:\n  fatpkg -R image set-property rollback-limit 10")]
    SetProperty(property::Set),
    /// Add a value to a property
    #[command(after_help = "Example:\n  fatpkg -R image add-property-value exclude-patterns usr/share/doc")]
    AddPropertyValue(property::Value),
    /// Take a value from a property
    #[command(after_help = "Example:\n  fatpkg -R image remove-property-value exclude-patterns usr/share/doc")]
    RemovePropertyValue(property::Value),
    /// Return properties to their defaults
    #[command(after_help = "Example:\n  fatpkg -R image unset-property rollback-limit")]
    UnsetProperty(property::Unset),
    /// Show the image's publishers
    #[command(after_help = "Example:\n  fatpkg -R image publisher -F tsv")]
    Publisher(publisher::Show),
    /// Add or change a publisher
    #[command(after_help = "Example:\n  fatpkg -R image set-publisher -P -g https://pkg.example.org example")]
    SetPublisher(Box<set_publisher::SetPublisher>),
    /// Remove publishers
    #[command(after_help = "Example:\n  fatpkg -R image unset-publisher example")]
    UnsetPublisher(publisher::Unset),
    /// Show what has been done to the image
    #[command(after_help = "Example:\n  fatpkg -R image history -l -n 1")]
    History(history::History),
    /// Forget the image's history
    #[command(after_help = "Example:\n  fatpkg -R image purge-history")]
    PurgeHistory,
    /// Remove the image's copies of remote catalogs, and any staged plan
    #[command(after_help = "Example:\n  fatpkg -R image clean")]
    Clean(maintenance::Clean),
    /// Rebuild the indexes of the image's databases
    #[command(after_help = "Example:\n  fatpkg -R image rebuild-index")]
    RebuildIndex,
    /// Bring the image's records to the current format
    #[command(after_help = "Example:\n  fatpkg -R image update-format")]
    UpdateFormat(illumos::Zones),
    /// Print fatpkg's version
    #[command(after_help = "Example:\n  fatpkg version")]
    Version,
}

pub(crate) fn run(command: Command, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    client::conclude(dispatch(command, target, ui))
}

fn dispatch(command: Command, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    match command {
        Command::ImageCreate(args) => create::run(args, target, ui),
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
        Command::Why(args) => why::run(&args, target, ui),
        Command::Fleet(args) => fleet::run(&args, target, ui),
        Command::Verify(args) => verify::verify(&args, target, ui),
        Command::Changes(args) => drift::run(&args, target, ui),
        Command::RunTags(args) => run_tags::run(&args, target, ui),
        Command::Fix(args) => verify::fix(&args, target, ui),
        Command::Revert(args) => verify::revert(&args, target, ui),
        Command::Libraries(args) => libraries::show(&args, target, ui),
        Command::Relink(args) => libraries::relink(&args, target, ui),
        Command::Build(args) => build::run(&args, target, ui),
        Command::Query(args) => query::run(&args, target, ui),
        Command::Canover(args) => query::print_keys(&args, ui),
        Command::Import(args) => tables::import(&args, target, ui),
        Command::Export(args) => tables::export(&args, target),
        Command::SetOption(args) => tables::set_option(&args, target),
        Command::UnsetOption(args) => tables::unset_option(&args, target),
        Command::SetOutside(args) => tables::set_outside(&args, target, ui),
        Command::UnsetOutside(args) => tables::unset_outside(&args, target),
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
        Command::Flag(args) => maintenance::flag(&args, target),
        Command::Property(args) => property::show(&args, target, ui),
        Command::SetProperty(args) => property::set(&args, target, ui),
        Command::AddPropertyValue(args) => property::add(&args, target, ui),
        Command::RemovePropertyValue(args) => property::remove(&args, target, ui),
        Command::UnsetProperty(args) => property::unset(&args, target, ui),
        Command::Publisher(args) => publisher::show(&args, target, ui),
        Command::SetPublisher(args) => set_publisher::run(&args, target, ui),
        Command::UnsetPublisher(args) => publisher::unset(&args, target, ui),
        Command::History(args) => history::run(&args, target, ui),
        Command::PurgeHistory => history::purge(target, ui),
        Command::Clean(args) => maintenance::clean(&args, target, ui),
        Command::RebuildIndex => maintenance::rebuild_index(target),
        Command::UpdateFormat(zones) => maintenance::update_format(&zones, target, ui),
        Command::Version => maintenance::version(ui),
    }
}
