//! Shell-style patterns.

/// A pattern with `*`, `?` and `[…]`, in which `*` also matches `/`. Any text is one: an open `[` is literal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wildcard(glob::Pattern);

impl Wildcard {
    /// Compiles a pattern.
    pub fn new(text: &str) -> Self {
        // `glob` gives `**` a meaning of its own.
        let mut characters: Vec<char> = text.chars().collect();
        characters.dedup_by(|a, b| *a == '*' && *b == '*');
        let text = String::from_iter(characters);
        Self(glob::Pattern::new(&text).or_else(|_| glob::Pattern::new(&text.replace('[', "[[]"))).unwrap_or_default())
    }

    /// Whether all of `text` matches.
    pub fn matches(&self, text: &str) -> bool {
        self.0.matches(text)
    }
}

impl From<&str> for Wildcard {
    fn from(text: &str) -> Self {
        Self::new(text)
    }
}
