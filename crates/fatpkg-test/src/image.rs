//! A site with a repository `r` and an image `i`.

use std::fmt::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;

use crate::site::{Ran, Site, binary, mask_times};

const NOBODY: u32 = 65534;

/// Whether the tests run as root.
pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

impl Site {
    /// Makes both; `options` go to `image-create`.
    pub fn with_image(options: &str) -> Self {
        let site = Self::new();
        site.run("repo create r").ok();
        site.run("repo set -s r publisher/prefix=test").ok();
        site.run(&format!("image-create -p r --variant arch=i386 {options} i")).ok();
        site
    }

    /// Publishes to `r`.
    pub fn add_package(&self, fmri: &str, actions: &[&str]) {
        self.publish("r", fmri, actions);
    }

    /// Runs a command on `i`.
    pub fn pkg(&self, arguments: &str) -> Ran {
        self.run(&format!("-R i {arguments}"))
    }

    /// Each command with what it says.
    pub fn transcript(&self, commands: &[&str]) -> String {
        let text: String = commands.iter().map(|command| format!("$ {command}\n{}", self.pkg(command))).collect();
        // Salvaged names end in a time.
        mask_times(&text, "-")
    }

    /// `name@version` of all that is installed.
    pub fn installed(&self) -> String {
        let listed = self.pkg("list -H -F tsv -o name,version").out.replace('\t', "@");
        listed.lines().collect::<Vec<_>>().join(" ")
    }

    /// Everything in an image but its records.
    pub fn tree(&self, image: &str) -> String {
        let (top, mut listing) = (self.path(image), String::new());
        let entries = walkdir::WalkDir::new(&top).min_depth(1).sort_by_file_name().into_iter();
        for entry in entries.filter_entry(|it| !it.path().ends_with("var/pkg") && it.file_name() != ".fatpkg") {
            let (entry, mut line) = (entry.unwrap(), String::new());
            let (path, meta) =
                (entry.path().strip_prefix(&top).unwrap().display(), entry.path().symlink_metadata().unwrap());
            let mode = meta.mode() & 0o7777;
            if meta.is_symlink() {
                write!(line, "{path} -> {}", fs_err::read_link(entry.path()).unwrap().display()).unwrap();
            } else if meta.is_file() {
                let links = if meta.nlink() > 1 { format!(" links={}", meta.nlink()) } else { String::new() };
                let text = fs_err::read_to_string(entry.path()).unwrap().trim_end().replace('\n', " | ");
                write!(line, "{path} {mode:o}{links} {text}").unwrap();
            } else if path.to_string() != "var" {
                write!(line, "{path}/ {mode:o}").unwrap();
            }
            listing.extend(line.lines().flat_map(|line| [line.trim_end(), "\n"]));
        }
        listing
    }

    /// The contents of the salvaged files.
    pub fn salvaged(&self) -> Vec<String> {
        let files = walkdir::WalkDir::new(self.path("i/var/pkg/lost+found")).sort_by_file_name().into_iter().flatten();
        files.filter(|it| it.file_type().is_file()).map(|it| fs_err::read_to_string(it.path()).unwrap()).collect()
    }

    /// Sets a file's mode.
    pub fn chmod(&self, path: &str, mode: u32) {
        fs_err::set_permissions(self.path(path), std::fs::Permissions::from_mode(mode)).unwrap();
    }

    /// Writes a file whose mode does not depend on the umask.
    pub fn edit(&self, path: &str, text: &str) {
        let is_new = !self.path(path).exists();
        self.write(path, text);
        if is_new {
            self.chmod(path, 0o644);
        }
    }

    /// Runs `fatpkg` as a user who is not root, and may write to the site's top directory.
    pub fn as_user(&self, arguments: &str, failpoints: &str) -> Ran {
        let mut command = self.command(arguments);
        if is_root() {
            if !self.path("fatpkg").exists() {
                // A child makes the copy, since a file that this process has open for writing could not be run.
                assert!(self.program("cp").arg(binary()).arg("fatpkg").status().unwrap().success());
                self.chmod("fatpkg", 0o755);
                self.chmod("", 0o777);
            }
            command = self.program(self.path("fatpkg"));
            command.args(shlex::split(arguments).unwrap()).uid(NOBODY).gid(NOBODY);
        }
        if !failpoints.is_empty() {
            command.env("FAILPOINTS", failpoints);
        }
        self.ran(command.output().unwrap())
    }
}
