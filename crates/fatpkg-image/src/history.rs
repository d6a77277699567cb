//! What has been done to an image.

use fatpkg_manifest::Timestamp;

use crate::db::Bin;
use crate::error::Result;
use crate::image::Image;

/// Who does what to an image.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Operation {
    /// Such as `install`.
    pub name: String,
    /// The whole command line.
    pub command: String,
    /// The program.
    pub client: String,
    /// The version of fatpkg.
    pub version: String,
    /// The user's name, if the environment gives it.
    pub user: String,
    /// The user's id.
    pub uid: u32,
    /// When it began.
    pub started: Timestamp,
}

/// An operation that has ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event {
    /// What it was.
    pub operation: Operation,
    /// When it ended.
    pub finished: Timestamp,
    /// Why it failed, if it did.
    pub failure: Option<String>,
    /// `FROM -> TO` for each package that changed, one a line.
    pub changes: String,
    /// The release notes that came with it.
    pub release_notes: String,
}

impl Operation {
    /// An operation that this process begins now.
    pub fn new(name: &str, client: &str, command: &str) -> Self {
        let uid = rustix::process::getuid().as_raw();
        let user = if uid == 0 { Ok("root".to_owned()) } else { std::env::var("LOGNAME").or(std::env::var("USER")) };
        Self {
            name: name.to_owned(),
            command: command.to_owned(),
            client: client.to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            user: user.unwrap_or_else(|_| uid.to_string()),
            uid,
            started: Timestamp::now(),
        }
    }

    pub(crate) fn record(&self, bin: &Bin, failure: Option<&str>, changes: &str, notes: &str) -> Result<()> {
        let Self { name, command, client, version, user, uid, started } = self;
        let (start, end) = (started.unix(), Timestamp::now().unix());
        let row = (name, command, client, version, user, uid, start, end, failure, changes, notes);
        bin.0.run("INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row).map(drop)
    }
}

impl Image {
    /// Every event, the oldest first.
    pub fn history(&self) -> Result<Vec<Event>> {
        self.bin.0.rows("SELECT * FROM history ORDER BY id", [], |row| {
            let (_, name, command, client, version, user, uid, start, end, failure, changes, release_notes) =
                <(i64, _, _, _, _, _, _, _, _, _, _, _)>::try_from(row)?;
            let operation =
                Operation { name, command, client, version, user, uid, started: Timestamp::from_unix(start) };
            Ok(Event { operation, finished: Timestamp::from_unix(end), failure, changes, release_notes })
        })
    }
}
