//! Fetching a recipe's distfiles, checking them, and unpacking them.

use std::io;
use std::path::{Path, PathBuf};

use fatpkg_image::Recipe;
use fatpkg_manifest::with_causes;
use fatpkg_repo::{Access, Location};
use sha2::{Digest, Sha256};
use tracing::debug;
use url::Url;

use crate::error::{BuildError, Result};
use crate::files::{copy_file, copy_into};

const MAX_DISTFILE_BYTES: u64 = 2 << 30;
const ARCHIVES: [&str; 8] = [".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tbz", ".tar.xz", ".txz"];

fn local(url: &str) -> Option<PathBuf> {
    url.parse::<Location>().ok()?.path().map(Path::to_owned)
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

fn download(url: &str, access: &Access) -> Result<Vec<u8>> {
    match local(url) {
        Some(path) if fs_err::metadata(&path).is_ok_and(|it| !it.is_file() || it.len() > MAX_DISTFILE_BYTES) => {
            Err(BuildError::Refused(format!("`{url}` is not a file of at most {} GiB", MAX_DISTFILE_BYTES >> 30)))
        }
        Some(path) => Ok(fs_err::read(path)?),
        None if Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) => {
            Ok(access.fetch(url, MAX_DISTFILE_BYTES)?)
        }
        None => Err(BuildError::Refused(format!("`{url}` is not a path, or a file:, http: or https: URL"))),
    }
}

/// The copy in `cache` of a file with this hash, from the first of `urls` that has it.
fn fetch(name: &str, hash: Option<&str>, urls: &[&str], cache: &Path, access: &Access) -> Result<PathBuf> {
    let wanted = hash.map(str::to_ascii_lowercase);
    let copy = cache.join(wanted.as_deref().unwrap_or_default()).join(name);
    if wanted.is_some() && fs_err::read(&copy).is_ok_and(|bytes| Some(sha256(&bytes)) == wanted) {
        debug!(name, "distfile is cached");
        return Ok(copy);
    }
    let mut reasons = Vec::new();
    for (mirror, url) in urls.iter().enumerate() {
        // The URL is left out, since it may hold a password.
        debug!(name, mirror, "fetching distfile");
        match download(url, access).map(|bytes| (sha256(&bytes), bytes)) {
            Ok((found, bytes)) if Some(&found) == wanted.as_ref() => {
                fs_err::create_dir_all(cache.join(found))?;
                fs_err::write(&copy, bytes)?;
                return Ok(copy);
            }
            Ok((found, _)) => reasons.push(match &wanted {
                Some(wanted) => format!("{url} has the wrong hash: its sha256 is {found}, not {wanted}"),
                None => format!("the recipe gives no hash; that of {url} is sha256 = \"{found}\""),
            }),
            Err(error) => reasons.push(with_causes(&error)),
        }
    }
    Err(BuildError::Refused(format!("cannot get {name}: {}", reasons.join("; "))))
}

/// Puts every distfile in `directory/source`: a directory's or an archive's contents, and any other file as it is.
/// An archive's single top directory is left out.
pub(crate) fn prepare(recipe: &Recipe, directory: &Path, cache: &Path, access: &Access) -> Result<()> {
    let (source, scratch) = (directory.join("source"), directory.join("unpacking"));
    fs_err::create_dir_all(&source)?;
    for rows in recipe.distfiles.chunk_by(|a, b| (&a.0, &a.1) == (&b.0, &b.1)) {
        let ((name, hash, url), urls) = (&rows[0], rows.iter().map(|row| row.2.as_str()).collect::<Vec<_>>());
        if let Some(tree) = local(url)
            && tree.is_dir()
            && hash.is_none()
        {
            if fs_err::canonicalize(directory)?.starts_with(fs_err::canonicalize(&tree)?) {
                return Err(BuildError::Refused(format!(
                    "the source `{url}` holds the work directory; move that with --work"
                )));
            }
            copy_into(&tree, &source, copy_file)?;
            continue;
        }
        let file = fetch(name, hash.as_deref(), &urls, cache, access)?;
        fs_err::create_dir(&scratch)?;
        let mut top = scratch.clone();
        if ARCHIVES.iter().any(|suffix| name.ends_with(suffix)) {
            fatpkg_import::unpack(&file, &scratch)?;
            if let [only] = &fs_err::read_dir(&scratch)?.collect::<io::Result<Vec<_>>>()?[..]
                && only.file_type()?.is_dir()
            {
                top = only.path();
            }
        } else {
            fs_err::copy(&file, scratch.join(name))?;
        }
        copy_into(&top, &source, |from, to| fs_err::hard_link(from, to))?;
        fs_err::remove_dir_all(&scratch)?;
    }
    Ok(())
}
