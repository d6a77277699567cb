//! Options for what only illumos has. Those that demand it are refused; the rest ask for what happens anyway.

#[derive(Default, clap::Args)]
#[command(next_help_heading = "Boot environments and services, which fatpkg does not have")]
pub(crate) struct BootEnvironments {
    /// Accepted
    #[arg(long, visible_aliases = ["no-backup-be", "deny-new-be"])]
    no_be_activate: bool,
    /// Accepted
    #[arg(short = 't', long)]
    temp_be_activate: bool,
    /// Refused
    #[arg(long, visible_alias = "require-backup-be")]
    require_new_be: bool,
    /// Refused
    #[arg(long, visible_alias = "backup-be-name", value_name = "NAME")]
    be_name: Option<String>,
    /// Refused
    #[arg(long)]
    sync_actuators: bool,
    /// Refused
    #[arg(long, value_name = "SECONDS")]
    sync_actuators_timeout: Option<u32>,
}

impl BootEnvironments {
    pub(super) fn check(&self) -> miette::Result<()> {
        if self.require_new_be || self.be_name.is_some() {
            miette::bail!(
                help = "leave the option out; `rollback` undoes an operation",
                "boot environments belong to illumos, and fatpkg cannot make one"
            );
        } else if self.sync_actuators || self.sync_actuators_timeout.is_some() {
            miette::bail!("SMF belongs to illumos, so fatpkg has no actuators to wait for");
        }
        Ok(())
    }
}

#[derive(Default, clap::Args)]
#[command(next_help_heading = "Zones, of which an image here has none")]
pub(crate) struct Zones {
    /// Accepted
    #[arg(short = 'C', value_name = "N", allow_negative_numbers = true)]
    concurrency: Option<i32>,
    /// Accepted
    #[arg(short = 'r', short_alias = 'R')]
    recursion: bool,
    /// Refused
    #[arg(short = 'z', value_name = "ZONE")]
    zones: Vec<String>,
    /// Accepted
    #[arg(short = 'Z', value_name = "ZONE")]
    other_zones: Vec<String>,
}

impl Zones {
    pub(super) fn check(&self) -> miette::Result<()> {
        match self.zones.first() {
            Some(zone) => miette::bail!("zones belong to illumos, so fatpkg cannot work in `{zone}`"),
            None => Ok(()),
        }
    }
}
