//! A job's own copy of its dependencies, laid out as in the image.
//!
//! It has nothing that the recipe does not name, and is the same whether a dependency is installed or only staged. The
//! files that tell build systems where a package is say `/usr`, which would lead to the builder's own copy of it. Here
//! they lead to the sysroot.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{FileType, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use goblin::elf::Elf;

use crate::error::{BuildError, Result};
use crate::files::{copy_file, overwrite};
use crate::installed::Installed;
use crate::job::{Job, Provider};
use crate::layout::{ALL_LIBRARIES, Layout, NEW_LIBRARIES, plain_path};
use crate::plan::Plan;

/// No file that describes a package is larger.
const MAX_DESCRIPTION_BYTES: u64 = 4 << 20;

struct Entry {
    source: PathBuf,
    file_type: FileType,
    /// The directory of its package, which is empty in a shared image.
    home: PathBuf,
}

struct Sysroot<'a> {
    directory: &'a str,
    /// By their paths in the image.
    entries: BTreeMap<PathBuf, Entry>,
    directories: BTreeSet<PathBuf>,
}

/// Fills a job's sysroot. The jobs that it needs must be done.
pub(crate) fn fill(layout: &Layout, plan: &Plan, job: &Job) -> Result<()> {
    let directory = layout.sysroot(job);
    let mut sysroot =
        Sysroot { directory: plain_path(&directory)?, entries: BTreeMap::new(), directories: BTreeSet::new() };
    for input in &job.inputs {
        match input {
            Provider::Job(number) => {
                let earlier = &plan.jobs()[*number];
                sysroot.add_tree(&layout.stage(earlier), Path::new(earlier.home.as_deref().unwrap_or_default()))?;
            }
            Provider::Image(package) => sysroot.add_installed(package)?,
            Provider::Outside(_) => {}
        }
    }
    sysroot.directories.extend([ALL_LIBRARIES, NEW_LIBRARIES].map(PathBuf::from));
    // With every directory in place first, nothing is written through a link.
    for path in &sysroot.directories {
        fs_err::create_dir_all(directory.join(path))?;
    }
    for (path, entry) in sysroot.entries.iter().filter(|(path, _)| !sysroot.directories.contains(*path)) {
        let copy = directory.join(path);
        if entry.file_type.is_symlink() {
            let target = fs_err::read_link(&entry.source)?;
            let moved = target.to_str().and_then(|target| sysroot.locate(target, &entry.home));
            fs_err::os::unix::fs::symlink(moved.map_or(target, PathBuf::from), &copy)?;
        } else if entry.file_type.is_file() {
            copy_file(&entry.source, &copy)?;
            let mut mode = fs_err::metadata(&copy)?.permissions().mode() & 0o777;
            if layout.target.is_cross() && hides_a_tool(&copy)? {
                mode &= !0o111;
            }
            fs_err::set_permissions(&copy, Permissions::from_mode(mode))?;
            if describes_a_package(path) {
                sysroot.relocate_file(&copy, &entry.home)?;
            }
        }
    }
    Ok(())
}

/// Whether a compiled program, which a cross build cannot run, would come before the builder's own in `PATH`.
fn hides_a_tool(file: &Path) -> Result<bool> {
    let (Some(directory), Some(name)) = (file.parent(), file.file_name()) else { return Ok(false) };
    let path = std::env::var_os("PATH").unwrap_or_default();
    if !directory.ends_with("bin") || !std::env::split_paths(&path).any(|directory| directory.join(name).is_file()) {
        return Ok(false);
    }
    let mut start = Vec::new();
    fs_err::File::open(file)?.take(64).read_to_end(&mut start)?;
    Ok(Elf::parse_header(&start).is_ok())
}

/// Whether this may be a file of pkg-config, libtool, CMake or the linker, or a script such as `xml2-config`.
fn describes_a_package(path: &Path) -> bool {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("pc" | "la" | "so") => true,
        // CMake's own modules list the system's directories.
        Some("cmake") => !path.iter().any(|part| part == "Modules"),
        _ => path.file_name().is_some_and(|name| name.to_string_lossy().ends_with("-config")),
    }
}

/// Whether a `/` after this text starts a path, as it does not in `${prefix}/lib` or `"$prefix"/lib`.
fn path_can_follow(before: &[u8]) -> bool {
    match before {
        [rest @ .., b'"' | b'\''] => path_can_follow(rest),
        [.., b'-', b'I' | b'L' | b'R'] | [] => true,
        [.., last] => last.is_ascii_whitespace() || b"=;:,(".contains(last),
    }
}

impl Sysroot<'_> {
    fn add(&mut self, path: PathBuf, entry: Entry) {
        let parents = path.ancestors().skip(usize::from(!entry.file_type.is_dir()));
        self.directories.extend(parents.filter(|parent| parent.file_name().is_some()).map(Path::to_owned));
        self.entries.entry(path).or_insert(entry);
    }

    /// Adds all that is in `home` below `root`.
    fn add_tree(&mut self, root: &Path, home: &Path) -> Result<()> {
        for found in walkdir::WalkDir::new(root.join(home)).min_depth(1) {
            let found = found.map_err(io::Error::from)?;
            let path = found.path().strip_prefix(root).map_err(io::Error::other)?.to_owned();
            let file_type = fs_err::symlink_metadata(found.path())?.file_type();
            self.add(path, Entry { file_type, source: found.into_path(), home: home.to_owned() });
        }
        Ok(())
    }

    fn add_installed(&mut self, package: &Installed) -> Result<()> {
        if let Some(home) = &package.home {
            // A package with no files has no directory.
            let has_files = package.root.join(home).exists();
            return if has_files { self.add_tree(&package.root, Path::new(home)) } else { Ok(()) };
        }
        let root = fs_err::canonicalize(&package.root)?;
        for path in &package.paths {
            let source = root.join(path.as_str());
            let file_type = match fs_err::symlink_metadata(&source) {
                Ok(info) => info.file_type(),
                // The image may exclude it, or a mediator may have chosen another link.
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                Err(error) => return Err(error.into()),
            };
            if !fs_err::canonicalize(source.parent().unwrap_or(&root))?.starts_with(&root) {
                let name = package.fmri.brief();
                return Err(BuildError::Refused(format!("`{path}` of {name} lies behind a link out of the image")));
            }
            self.add(path.as_str().into(), Entry { source, file_type, home: PathBuf::new() });
        }
        Ok(())
    }

    /// Where an absolute path of a package in `home` is to be found, if a dependency has it.
    fn locate(&self, path: &str, home: &Path) -> Option<String> {
        let inside = Path::new(path.strip_prefix('/')?);
        inside.file_name()?;
        // An isolated image has a package that was built for `/usr` below its home.
        let mut places = [inside.to_owned(), home.join(inside)].into_iter();
        let found = places.find(|place| self.directories.contains(place) || self.entries.contains_key(place))?;
        Some(format!("{}/{}", self.directory, found.display()))
    }

    fn relocate_file(&self, file: &Path, home: &Path) -> Result<()> {
        if fs_err::metadata(file)?.len() > MAX_DESCRIPTION_BYTES {
            return Ok(());
        }
        let text = fs_err::read(file)?;
        if text.contains(&0) {
            return Ok(());
        }
        let lines = text.split_inclusive(|byte| *byte == b'\n');
        Ok(overwrite(file, &lines.flat_map(|line| self.relocate_line(line, home)).collect::<Vec<u8>>())?)
    }

    fn relocate_line(&self, line: &[u8], home: &Path) -> Vec<u8> {
        // A script runs with the builder's interpreter and tools.
        if line.trim_ascii_start().starts_with(b"#") || memchr::memmem::find(line, b"PATH=").is_some() {
            return line.to_vec();
        }
        let (mut moved, mut at) = (Vec::new(), 0);
        while let Some(distance) = memchr::memchr(b'/', &line[at..]) {
            let start = at + distance;
            let is_in_path = |byte: &&u8| !byte.is_ascii_whitespace() && !b"\"';:,)`".contains(byte);
            let end = start + line[start..].iter().take_while(is_in_path).count();
            let path = str::from_utf8(&line[start..end]).ok().filter(|_| path_can_follow(&line[..start]));
            let found = path.and_then(|path| self.locate(path, home));
            moved.extend(&line[at..start]);
            moved.extend(found.as_ref().map_or(&line[start..end], String::as_bytes));
            at = end;
        }
        moved.extend(&line[at..]);
        moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_paths_that_a_dependency_has_are_moved() {
        let directories = ["usr", "usr/lib", "usr/bin", "lib", "pkg/a-1/opt"].map(PathBuf::from).into();
        let sysroot = Sysroot { directory: "/S", entries: BTreeMap::new(), directories };
        for (line, moved) in [
            ("prefix=/usr\n", "prefix=/S/usr\n"),
            ("prefix=/opt", "prefix=/S/pkg/a-1/opt"),
            ("Libs: -L/usr/lib -L/usr/local/lib /", "Libs: -L/S/usr/lib -L/usr/local/lib /"),
            ("set(A \"/usr/lib;/usr/lib/libm.so\")", "set(A \"/S/usr/lib;/usr/lib/libm.so\")"),
            ("a=${prefix}/lib b=\"$prefix\"/lib c='/lib'", "a=${prefix}/lib b=\"$prefix\"/lib c='/S/lib'"),
            ("URL: https://example.org/usr", "URL: https://example.org/usr"),
            ("PATH=/usr/bin", "PATH=/usr/bin"),
        ] {
            assert_eq!(sysroot.relocate_line(line.as_bytes(), Path::new("pkg/a-1")), moved.as_bytes(), "{line}");
        }
    }
}
