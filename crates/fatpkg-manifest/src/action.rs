//! One line of a manifest.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use compact_str::CompactString;

use crate::text::suggestion;
use crate::{BadValue, Origin, Problem, attr};

/// The types of action, in the order that pkg5 sorts them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs, reason = "each is the action of the same name")]
pub enum Kind {
    Set,
    Depend,
    Group,
    User,
    Dir,
    File,
    Hardlink,
    Link,
    Driver,
    License,
    Legacy,
    Signature,
}

/// Each kind with its name and key attribute, in the enum's order.
const KINDS: [(Kind, &str, &str); 12] = [
    (Kind::Set, "set", attr::NAME),
    (Kind::Depend, "depend", attr::FMRI),
    (Kind::Group, "group", attr::GROUPNAME),
    (Kind::User, "user", attr::USERNAME),
    (Kind::Dir, "dir", attr::PATH),
    (Kind::File, "file", attr::PATH),
    (Kind::Hardlink, "hardlink", attr::PATH),
    (Kind::Link, "link", attr::PATH),
    (Kind::Driver, "driver", attr::NAME),
    (Kind::License, "license", attr::LICENSE),
    (Kind::Legacy, "legacy", attr::PKG),
    (Kind::Signature, "signature", attr::VALUE),
];

impl Kind {
    /// Every type, in order.
    pub const ALL: [Self; 12] = {
        let (mut all, mut at) = ([Self::Set; 12], 0);
        while at < all.len() {
            all[at] = KINDS[at].0;
            at += 1;
        }
        all
    };

    /// The word that starts such an action.
    pub fn name(self) -> &'static str {
        KINDS[self as usize].1
    }

    /// The attribute that says which object such an action is about.
    pub fn key_attribute(self) -> &'static str {
        KINDS[self as usize].2
    }

    /// Whether such an action may carry content.
    pub fn has_payload(self) -> bool {
        matches!(self, Self::File | Self::License | Self::Signature)
    }

    /// Whether such an action is a symbolic or a hard link.
    pub fn is_link(self) -> bool {
        matches!(self, Self::Link | Self::Hardlink)
    }

    /// Whether such an action puts something at a path.
    pub fn has_path(self) -> bool {
        matches!(self, Self::Dir | Self::File | Self::Hardlink | Self::Link)
    }
}

impl FromStr for Kind {
    type Err = BadValue;

    fn from_str(word: &str) -> Result<Self, BadValue> {
        KINDS.iter().find(|(_, name, _)| *name == word).map(|(kind, ..)| *kind).ok_or_else(|| {
            let names = KINDS.map(|(_, name, _)| name);
            BadValue::new(word, "an action type", format!("expected {}{}", names.join(", "), suggestion(word, names)))
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// An action: a type, perhaps a payload, and attributes. Attributes that fatpkg does not know are kept.
#[derive(Clone, Debug)]
pub struct Action {
    pub(crate) kind: Kind,
    pub(crate) payload: Option<CompactString>,
    /// Sorted by name; the values of one name keep their order.
    pub(crate) attributes: Vec<(CompactString, CompactString)>,
    pub(crate) origin: Option<Origin>,
}

impl Action {
    /// An action with no attributes yet.
    pub fn new(kind: Kind) -> Self {
        Self { kind, payload: None, attributes: Vec::new(), origin: None }
    }

    /// `set name=NAME value=… value=…`
    pub fn setting(name: &str, values: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        values
            .into_iter()
            .fold(Self::new(Kind::Set).with(attr::NAME, name), |set, value| set.with(attr::VALUE, value.as_ref()))
    }

    /// Its type.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The hash of its content once published, and before that the file that holds it.
    pub fn payload(&self) -> Option<&str> {
        self.payload.as_deref()
    }

    /// Names its content.
    pub fn set_payload(&mut self, payload: &str) {
        self.payload = Some(payload).filter(|name| !matches!(*name, "" | "NOHASH")).map(CompactString::from);
    }

    /// Where it was read from.
    pub fn origin(&self) -> Option<&Origin> {
        self.origin.as_ref()
    }

    /// A fault in this action, placed at its line, or else named by its type and key.
    pub fn problem(&self, message: impl fmt::Display) -> Problem {
        let message = match self.origin {
            Some(_) => message.to_string(),
            None => format!("{} {}: {message}", self.kind, self.key()),
        };
        Problem { origin: self.origin.clone(), message }
    }

    /// Every name and value, sorted by name.
    pub fn attributes(&self) -> impl Iterator<Item = (&str, &str)> + Clone {
        self.attributes.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The first value of an attribute.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.attributes().find(|(each, _)| *each == name).map(|(_, value)| value)
    }

    /// Every value of an attribute.
    pub fn values<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.attributes().filter(move |(each, _)| *each == name).map(|(_, value)| value)
    }

    /// The value of its key attribute, such as a file's path.
    pub fn key(&self) -> &str {
        self.get(self.kind.key_attribute()).unwrap_or_default()
    }

    /// Whether it is `set name=NAME`.
    pub fn sets(&self, name: &str) -> bool {
        self.kind == Kind::Set && self.key() == name
    }

    /// Adds a value after any that the attribute has.
    pub fn add(&mut self, name: &str, value: &str) {
        let at = self.attributes.partition_point(|(each, _)| each.as_str() <= name);
        self.attributes.insert(at, (name.into(), value.into()));
    }

    /// [`add`](Self::add), for building an action in one expression.
    #[must_use]
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.add(name, value);
        self
    }

    /// Gives an attribute just this value.
    pub fn set(&mut self, name: &str, value: &str) {
        self.remove(name);
        self.add(name, value);
    }

    /// Removes an attribute.
    pub fn remove(&mut self, name: &str) {
        self.retain(|each, _| each != name);
    }

    /// Keeps the names and values that `keep` accepts.
    pub fn retain(&mut self, mut keep: impl FnMut(&str, &str) -> bool) {
        self.attributes.retain(|(name, value)| keep(name, value));
    }

    /// What it delivers, for comparing with other actions.
    pub fn action_key(&self) -> ActionKey<'_> {
        let mut attributes = Vec::with_capacity(self.attributes.len());
        attributes
            .extend(self.attributes().filter(|(name, _)| self.payload.is_none() || !attr::restates_payload(name)));
        attributes.sort_unstable();
        ActionKey { kind: self.kind, payload: self.payload(), attributes }
    }
}

/// Equal for actions that deliver the same thing. The order of repeated values does not count, and neither do
/// attributes that only restate the payload's hash or describe how one repository compressed it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ActionKey<'a> {
    kind: Kind,
    payload: Option<&'a str>,
    attributes: Vec<(&'a str, &'a str)>,
}

impl ActionKey<'_> {
    /// Also leaves out the payload.
    #[must_use]
    pub fn without_payload(self) -> Self {
        Self { payload: None, ..self }
    }
    /// Also leaves out the names and values that `ignore` accepts.
    #[must_use]
    pub fn ignoring(mut self, ignore: impl Fn(&str, &str) -> bool) -> Self {
        self.attributes.retain(|(name, value)| !ignore(name, value));
        self
    }
}

impl PartialEq for Action {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, &self.payload, &self.attributes) == (other.kind, &other.payload, &other.attributes)
    }
}

impl Eq for Action {}

impl Hash for Action {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.kind, &self.payload, &self.attributes).hash(state);
    }
}
