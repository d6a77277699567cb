//! Labels: `host@namespace:tag`.

use std::fmt;
use std::str::FromStr;

use crate::{BadValue, Publisher};

/// Names a line of development.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label {
    host: String,
    namespace: String,
    tag: String,
    publisher: Publisher,
}

/// A publisher's name is a file name.
const MAX_LENGTH: usize = 200;

impl Label {
    /// The publisher that holds what is committed to it: `tag.namespace.host`.
    pub fn publisher(&self) -> &Publisher {
        &self.publisher
    }

    /// Reads a label that may leave its host, and then its namespace, to the one before it.
    pub(super) fn read(text: &str, before: Option<&Self>) -> Result<Self, String> {
        let (host, rest) = text.split_once('@').map_or((None, text), |(host, rest)| (Some(host), rest));
        let (namespace, tag) = rest.split_once(':').map_or((None, rest), |(namespace, tag)| (Some(namespace), tag));
        let (host, namespace) = match (host, namespace, before) {
            (Some(host), Some(namespace), _) => (host, namespace),
            (None, namespace, Some(before)) => (&*before.host, namespace.unwrap_or(&before.namespace)),
            _ => return Err("a label is HOST@NAMESPACE:TAG".into()),
        };
        for (what, part) in [("host", host), ("namespace", namespace), ("tag", tag)] {
            if part.is_empty() {
                return Err(format!("the label's {what} is empty"));
            } else if let Some(bad) =
                part.chars().find(|c| c.is_whitespace() || c.is_control() || "@:/\\'\"()[]=".contains(*c))
            {
                return Err(format!("the label's {what} has {bad:?}"));
            }
        }
        if host.len() + namespace.len() + tag.len() > MAX_LENGTH {
            return Err(format!("a label has at most {MAX_LENGTH} bytes"));
        }
        let spell = |(at, c): (usize, char)| if c.is_ascii_alphanumeric() || c == '.' && at > 0 { c } else { '-' };
        let publisher: String = format!("{tag}.{namespace}.{host}").char_indices().map(spell).collect();
        let publisher = publisher.parse().map_err(|error: BadValue| error.to_string())?;
        Ok(Self { host: host.into(), namespace: namespace.into(), tag: tag.into(), publisher })
    }

    /// As it is written after another.
    pub(super) fn after(&self, before: Option<&Self>) -> String {
        match before.filter(|before| before.host == self.host) {
            Some(before) if before.namespace == self.namespace => self.tag.clone(),
            Some(_) => format!("{}:{}", self.namespace, self.tag),
            None => self.to_string(),
        }
    }
}

impl FromStr for Label {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        Self::read(text.trim(), None).map_err(|reason| BadValue::new(text, "a label", reason))
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}:{}", self.host, self.namespace, self.tag)
    }
}
