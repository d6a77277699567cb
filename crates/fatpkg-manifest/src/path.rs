//! Paths and permissions inside an image.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;

use crate::BadValue;

const MAX_PATH_BYTES: usize = 4095;
const MAX_NAME_BYTES: usize = 255;

/// A path below the image root: relative, with no empty, `.` or `..` part. A directory sorts before its contents.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ImagePath(Box<str>);

impl ImagePath {
    /// The path, with no leading slash.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The directory that holds it, unless that is the root.
    pub fn parent(&self) -> Option<Self> {
        self.ancestors().next().map(|parent| Self(parent.into()))
    }

    /// The directories above it, nearest first, without the root.
    pub fn ancestors(&self) -> impl Iterator<Item = &str> {
        self.0.rmatch_indices('/').map(|(at, _)| &self.0[..at])
    }

    /// Its last part.
    pub fn file_name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    /// Whether it is `directory` or lies below it.
    pub fn starts_with(&self, directory: &str) -> bool {
        self.0.strip_prefix(directory).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// Where a hard link at this path leads, by spelling alone. An absolute target starts at the image root.
    pub fn resolve(&self, target: &str) -> Result<Self, BadValue> {
        let mut parts: Vec<&str> = self.0.split('/').collect();
        parts.truncate(if target.starts_with('/') { 0 } else { parts.len() - 1 });
        for part in target.split('/') {
            match part {
                "" | "." => {}
                ".." => drop(parts.pop().ok_or_else(|| BadValue::new(target, "a target", "it leaves the image"))?),
                name => parts.push(name),
            }
        }
        parts.join("/").parse()
    }

    /// The relative target by which a link at this path reaches `other`.
    pub fn route_to(&self, other: &Self) -> String {
        let shared = self.ancestors().find(|directory| other.ancestors().any(|each| each == *directory));
        let skip = shared.map_or(0, |directory| directory.len() + 1);
        "../".repeat(self.0[skip..].matches('/').count()) + &other.0[skip..]
    }
}

impl FromStr for ImagePath {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let bad = |reason| Err(BadValue::new(text, "a path in an image", reason));
        let mut path = String::with_capacity(text.len());
        for part in text.split('/').filter(|part| !matches!(*part, "" | ".")) {
            if part == ".." {
                return bad("`..` could lead outside it");
            } else if part.len() > MAX_NAME_BYTES {
                return bad("a name is longer than 255 bytes");
            } else if !path.is_empty() {
                path.push('/');
            }
            path.push_str(part);
        }
        match path.len() {
            0 => bad("it is empty"),
            1..=MAX_PATH_BYTES => Ok(Self(path.into())),
            _ => bad("it is longer than 4095 bytes"),
        }
    }
}

impl Borrow<str> for ImagePath {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ImagePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Permission bits, with set-id and sticky.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mode(u32);

impl Mode {
    /// Takes the permission bits of a file's mode.
    pub const fn from_bits(bits: u32) -> Self {
        Self(bits & 0o7777)
    }

    /// The bits.
    pub const fn bits(self) -> u32 {
        self.0
    }
}

impl FromStr for Mode {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let shaped = (3..=5).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
        let bits = u32::from_str_radix(text, 8).ok().filter(|bits| shaped && *bits <= 0o7777);
        bits.map(Self).ok_or_else(|| BadValue::new(text, "a mode", "expected octal, such as 0644 or 4755"))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0{:03o}", self.0)
    }
}
