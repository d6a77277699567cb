//! Taking the paths of the build tree out of what was built there.
//!
//! A path into the stage or the sysroot becomes the one that it stands for in the image. Any other is moved to
//! `/usr/src`, where a debugger can be given the sources.

use std::ops::Range;

use fatpkg_manifest::ImagePath;
use memchr::memmem;

use crate::error::Result;
use crate::job::Job;
use crate::layout::{Layout, RUN_PATH_FILE, STAGE, SYSROOT};

pub(crate) const SOURCES: &str = "/usr/src";

/// What a mention of the build tree starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mention {
    /// The stage or the sysroot, each of which stands for the image's root.
    Root,
    /// The flag in `LDFLAGS` that gives the run path.
    RunPathFlag,
    /// `jobs`, on the way to anything else.
    Jobs,
}

pub(crate) struct BuildPaths {
    /// `jobs` as commands are told it and as they find it from the working directory, the longer first.
    spellings: Vec<String>,
    job: String,
}

fn is_in_name(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._+-".contains(byte)
}

impl BuildPaths {
    pub(crate) fn new(layout: &Layout, job: &Job) -> Result<Self> {
        let spellings = [layout.jobs(), fs_err::canonicalize(layout.jobs())?];
        let mut spellings: Vec<String> = spellings.iter().map(|path| path.to_string_lossy().into_owned()).collect();
        spellings.sort_by_key(|spelling| std::cmp::Reverse(spelling.len()));
        spellings.dedup();
        Ok(Self { spellings, job: job.directory() })
    }

    /// The stage's and the sysroot's directories.
    pub(crate) fn roots(&self) -> impl Iterator<Item = String> {
        self.spellings.iter().flat_map(|jobs| [STAGE, SYSROOT].map(|name| format!("{jobs}/{}/{name}", self.job)))
    }

    /// The places where `content` names the build tree, in order and apart from each other.
    pub(crate) fn mentions(&self, content: &[u8]) -> Vec<(Range<usize>, Mention)> {
        let roots = [STAGE, SYSROOT].map(|name| format!("/{}/{name}/", self.job));
        let (flag, file) = ("-Wl,@", format!("/{}/{RUN_PATH_FILE}", self.job));
        let mut found = Vec::new();
        for jobs in &self.spellings {
            for start in memmem::find_iter(content, jobs) {
                let end = start + jobs.len();
                let rest = &content[end..];
                if let Some(root) = roots.iter().find(|root| rest.starts_with(root.as_bytes())) {
                    found.push((start..end + root.len() - 1, Mention::Root));
                } else if content[..start].ends_with(flag.as_bytes()) && rest.starts_with(file.as_bytes()) {
                    found.push((start - flag.len()..end + file.len(), Mention::RunPathFlag));
                } else if !rest.first().is_some_and(is_in_name) {
                    found.push((start..end, Mention::Jobs));
                }
            }
        }
        // One spelling may be the end of the other.
        found.sort_by_key(|(place, _)| place.start);
        found.dedup_by(|later, earlier| later.0.start < earlier.0.end);
        found
    }

    pub(crate) fn remove_from_text(&self, text: &[u8]) -> Vec<u8> {
        let (mut cleaned, mut at) = (Vec::new(), 0);
        for (place, mention) in self.mentions(text) {
            cleaned.extend(&text[at..place.start]);
            if mention == Mention::Jobs {
                cleaned.extend(SOURCES.as_bytes());
            }
            at = place.end;
        }
        cleaned.extend(&text[at..]);
        cleaned
    }

    /// Nothing in compiled code can move, so paths keep their length. More slashes do not change their meaning.
    pub(crate) fn remove_from_code(&self, code: &mut [u8]) {
        for (place, mention) in self.mentions(code) {
            let old = &mut code[place];
            old.fill(if mention == Mention::RunPathFlag { b' ' } else { b'/' });
            if mention == Mention::Jobs
                && let Some(start) = old.get_mut(..SOURCES.len())
            {
                start.copy_from_slice(SOURCES.as_bytes());
            }
        }
    }

    /// A path in the stage or the sysroot, as the image has it.
    pub(crate) fn in_image<'a>(&self, path: &'a str) -> Option<&'a str> {
        self.roots().find_map(|root| path.strip_prefix(&root).filter(|rest| rest.starts_with('/')))
    }

    /// The run path for a job's `file`, in which each directory of the build tree is reached from `$ORIGIN`.
    pub(crate) fn remove_from_run_path(&self, run_path: &str, job: &Job, file: &ImagePath) -> Result<String> {
        let (prefix, mut directories) = (job.prefix(), Vec::new());
        for directory in run_path.split(':').filter(|directory| !directory.is_empty()) {
            let mut directory = directory.to_owned();
            if !self.mentions(directory.as_bytes()).is_empty() {
                let is_own = |path: &str| job.home.is_none() || std::path::Path::new(path).starts_with(&prefix);
                let installed = match self.in_image(&directory) {
                    Some(path) if is_own(path) => path.to_owned(),
                    Some(_) => format!("{prefix}/so"),
                    None => format!("{prefix}/lib"),
                };
                directory = format!("$ORIGIN/{}", file.route_to(&file.resolve(&installed)?));
            }
            if !directories.contains(&directory) {
                directories.push(directory);
            }
        }
        Ok(directories.join(":"))
    }
}

#[cfg(test)]
mod tests {
    use super::BuildPaths;

    #[test]
    fn text_gets_the_images_paths_and_code_keeps_its_length() {
        let paths = BuildPaths { spellings: vec!["/real/work/jobs".into(), "/work/jobs".into()], job: "a-1".into() };
        let text = b"-I/work/jobs/a-1/sysroot/usr -Wl,@/work/jobs/a-1/run-path /real/work/jobs/a-1/source /work/jobs2";
        assert_eq!(paths.remove_from_text(text), b"-I/usr  /usr/src/a-1/source /work/jobs2");
        let mut code = *b"\0/work/jobs/a-1/stage/usr\0/work/jobs/a-1/source\0";
        paths.remove_from_code(&mut code);
        assert_eq!(&code, b"\0/////////////////////usr\0/usr/src///a-1/source\0");
    }
}
