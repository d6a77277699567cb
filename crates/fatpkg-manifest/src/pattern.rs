//! How users name packages on the command line.

use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;

use fatpkg_flavor::Override;

use crate::lineage::{Lineage, LineagePattern, SOURCE_SUFFIX};
use crate::{BadValue, Fmri, Publisher, Timestamp, Version, Wildcard, fmri, version};

/// `[pkg://publisher/]name[@version][[flavor]]`. A bare name also matches the end of a longer one (`zlib` finds
/// `library/zlib`); names take `*` and `?`; a version matches those that extend it, and may be `latest` or hold `*`.
/// In place of `@version` it may have `=` and a [label or full version](LineagePattern); `name:source` is a source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FmriPattern {
    text: String,
    publisher: Option<Publisher>,
    name: String,
    rooted: bool,
    wildcard: Option<Wildcard>,
    version: Option<String>,
    flavor: Option<Override>,
    lineage: Option<Box<LineagePattern>>,
}

impl FmriPattern {
    /// The publisher that it asks for.
    pub fn publisher(&self) -> Option<&Publisher> {
        self.publisher.as_ref()
    }

    /// The name part as it was written.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the name has wildcards, and so may stand for many packages.
    pub fn has_wildcards(&self) -> bool {
        self.wildcard.is_some()
    }

    /// The version part as it was written.
    pub fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    /// Whether it asks for just the newest version, which [`matches`](Self::matches) cannot know.
    pub fn wants_latest(&self) -> bool {
        self.version() == Some("latest")
    }

    /// The flavor in brackets.
    pub fn flavor(&self) -> Option<&Override> {
        self.flavor.as_ref()
    }

    /// Whether it names this package.
    pub fn matches_name(&self, name: &str) -> bool {
        match (&self.wildcard, name.strip_suffix(&self.name)) {
            (Some(wildcard), _) => wildcard.matches(name),
            (None, before) => before.is_some_and(|before| before.is_empty() || !self.rooted && before.ends_with('/')),
        }
    }

    /// What follows `=`.
    pub fn lineage(&self) -> Option<&LineagePattern> {
        self.lineage.as_deref()
    }

    /// The same pattern for `NAME:source`.
    #[must_use]
    pub fn of_source(&self) -> Self {
        let name = format!("{}{SOURCE_SUFFIX}", self.name.trim_end_matches(SOURCE_SUFFIX));
        Self { wildcard: self.wildcard.as_ref().map(|_| Wildcard::new(&name)), name, ..self.clone() }
    }

    /// Whether publisher, name and version all fit. An FMRI shows a package's label, but not its branch or revision,
    /// so a pattern with those matches none.
    pub fn matches(&self, fmri: &Fmri) -> bool {
        self.lineage().is_none_or(|it| it.branch().is_none() && !it.has_revision()) && self.matches_fmri(fmri)
    }

    /// [`matches`](Self::matches), for a package whose place in the version tree is known, or known to be none.
    pub fn matches_version_tree(&self, fmri: &Fmri, lineage: Option<&Lineage>) -> bool {
        self.lineage().is_none_or(|wanted| lineage.is_some_and(|own| wanted.matches(own))) && self.matches_fmri(fmri)
    }

    fn matches_fmri(&self, fmri: &Fmri) -> bool {
        self.matches_name(fmri.name())
            && self.publisher().is_none_or(|publisher| fmri.publisher() == Some(publisher))
            && fmri.version().is_none_or(|version| self.matches_version(version))
    }

    fn matches_version(&self, version: &Version) -> bool {
        let Some(pattern) = self.version().filter(|_| !self.wants_latest()) else { return true };
        let (release, _, branch, timestamp) = version::split(pattern);
        let fits = |pattern: Option<&str>, own: Option<&str>| {
            let mut own = own.into_iter().flat_map(|dotted| dotted.split('.'));
            let mut parts = pattern.filter(|pattern| *pattern != "*").into_iter().flat_map(|dotted| dotted.split('.'));
            parts.all(|part| own.next().is_some_and(|number| part == "*" || part == number))
        };
        fits(Some(release), Some(version.release()))
            && fits(branch, version.branch())
            && timestamp.is_none_or(|text| text == "*" || text.parse().ok() == version.timestamp())
    }

    /// The ones of `all` that it stands for, `latest` included.
    pub fn filter<'a, T>(&self, all: impl IntoIterator<Item = &'a T>, fmri: impl Fn(&T) -> &Fmri) -> Vec<&'a T> {
        self.narrowed_to_latest(all.into_iter().filter(|each| self.matches(fmri(each))).collect(), fmri, |_| None)
    }

    /// [`filter`](Self::filter), for packages whose places in the version tree can be found.
    pub fn filter_version_tree<'a, T>(
        &self,
        all: impl IntoIterator<Item = &'a T>,
        fmri: impl Fn(&T) -> &Fmri,
        lineage: impl Fn(&T) -> Option<Lineage>,
    ) -> Vec<&'a T> {
        let is_in_place =
            |each| self.lineage().is_none_or(|wanted| lineage(each).is_some_and(|it| wanted.matches(&it)));
        let found = all.into_iter().filter(|each| self.matches_fmri(fmri(each)) && is_in_place(*each));
        self.narrowed_to_latest(found.collect(), fmri, lineage)
    }

    fn narrowed_to_latest<'a, T>(
        &self,
        mut found: Vec<&'a T>,
        fmri: impl Fn(&T) -> &Fmri,
        lineage: impl Fn(&T) -> Option<Lineage>,
    ) -> Vec<&'a T> {
        if self.wants_latest() {
            let package = |each: &'a T| (fmri(each).name(), fmri(each).publisher());
            found.sort_by_cached_key(|each| (package(each), Reverse(fmri(each).recency(lineage(each).as_ref()))));
            found.dedup_by(|a, b| package(a) == package(b));
        }
        found
    }
}

fn check_version(text: &str) -> Result<(), BadValue> {
    let (release, build, branch, timestamp) = version::split(text);
    let parts = [Some(release), build, branch].into_iter().flatten().flat_map(|dotted| dotted.split('.'));
    if let Some(fault) = parts.filter(|part| *part != "*").find_map(version::number_fault) {
        return Err(BadValue::new(text, "a version", fault));
    }
    timestamp.filter(|text| *text != "*").map(Timestamp::from_str).transpose().map(drop)
}

impl FromStr for FmriPattern {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let text = text.trim();
        let bad = |reason: &dyn fmt::Display| BadValue::new(text, "a package pattern", reason);
        let (plain, flavor) = match text.strip_suffix(']').and_then(|rest| rest.split_once('[')) {
            Some((plain, flavor)) => (plain, Some(flavor.parse().map_err(|error| bad(&error))?)),
            None => (text, None),
        };
        let (plain, lineage) = match plain.split_once('=') {
            Some((plain, lineage)) => (plain, Some(Box::new(lineage.parse::<LineagePattern>()?))),
            None => (plain, None),
        };
        let plain = &plain.replacen(":source", SOURCE_SUFFIX, 1);
        let mut parts = fmri::split(plain)?;
        if let Some(label) = lineage.as_ref().and_then(|lineage| lineage.label())
            && parts.publisher.replace(label.publisher().clone()).is_some_and(|given| given != *label.publisher())
        {
            return Err(bad(&format!("the label {label} has the publisher {}", label.publisher())));
        }
        if parts.name.is_empty() || !parts.name.chars().all(|c| fmri::is_name_character(c) || "/*?".contains(c)) {
            return Err(bad(&"a name has letters, digits, `_`, `-`, `.`, `+`, `/` and the wildcards `*` and `?`"));
        }
        parts.version.filter(|version| *version != "latest").map(check_version).transpose()?;
        Ok(Self {
            text: text.to_owned(),
            publisher: parts.publisher,
            name: parts.name.to_owned(),
            rooted: parts.rooted,
            wildcard: parts.name.contains(['*', '?']).then(|| Wildcard::new(parts.name)),
            version: parts.version.map(str::to_owned),
            flavor,
            lineage,
        })
    }
}

impl fmt::Display for FmriPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}
