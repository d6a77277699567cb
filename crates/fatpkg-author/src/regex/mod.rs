//! Regular expressions that mean what they mean in Python.
//!
//! A distribution's transforms hold hundreds of patterns, and one manifest meets few of them. So a pattern is checked
//! at once, but compiled only when some text has the literal parts that a match needs.

mod replacement;
mod translate;

use std::sync::OnceLock;

use fancy_regex::{Captures, Expr, RegexInput, RegexOptionsBuilder};

use translate::{Shape, Translation};

const MAX_BACKTRACKS: usize = 1_000_000;

/// The most bytes that a replacement may produce.
const MAX_RESULT_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub(crate) struct Regex {
    source: String,
    translation: Translation,
    anywhere: OnceLock<Result<fancy_regex::Regex, String>>,
    /// Compiled apart, since `is_match_input` ignores an anchored input.
    at_start: OnceLock<Result<fancy_regex::Regex, String>>,
    /// The same, for matches that are not empty; `None` if it has no such match.
    advancing: OnceLock<Option<fancy_regex::Regex>>,
}

impl Regex {
    pub(crate) fn new(source: &str) -> Result<Self, String> {
        let bad = |reason: String| format!("`{source}` is not a regular expression: {reason}");
        let translation = translate::translate(source).map_err(bad)?;
        if translation.shape == Shape::General {
            Expr::parse_tree(&translation.pattern).map_err(|error| bad(error.to_string()))?;
        }
        let (anywhere, at_start, advancing) = Default::default();
        Ok(Self { source: source.to_owned(), translation, anywhere, at_start, advancing })
    }

    /// Whether it matches at the start of `text`, as `re.match` does.
    pub(crate) fn matches_start(&self, text: &str) -> Result<bool, String> {
        let Some(rest) = text.strip_prefix(self.translation.prefix.as_str()) else { return Ok(false) };
        match self.translation.shape {
            Shape::Prefix => Ok(true),
            Shape::Exact => Ok(rest.is_empty()),
            Shape::General if !self.may_occur_in(text) => Ok(false),
            Shape::General => self.at_start()?.is_match(text).map_err(|_| self.runaway(text)),
        }
    }

    /// The groups of its match at the start of `text`; `None` for one that took no part.
    pub(crate) fn groups<'t>(&self, text: &'t str) -> Result<Vec<Option<&'t str>>, String> {
        if self.translation.groups == 0 {
            return Ok(Vec::new());
        }
        let found = self.captures(self.at_start()?, RegexInput::new(text))?;
        Ok((1..=self.translation.groups).map(|group| Some(found.as_ref()?.get(group)?.as_str())).collect())
    }

    /// Whether it matches anywhere, as `re.search` does.
    pub(crate) fn occurs_in(&self, text: &str) -> Result<bool, String> {
        if self.translation.shape == Shape::Prefix && self.translation.prefix.is_empty() {
            return Ok(true);
        }
        Ok(self.may_occur_in(text) && self.anywhere()?.is_match(text).map_err(|_| self.runaway(text))?)
    }

    /// Replaces every match, as `re.sub` does: an empty match may directly follow one that is not.
    pub(crate) fn replace(&self, text: &str, template: &str) -> Result<String, String> {
        let pieces = replacement::parse(template, &self.translation)
            .map_err(|reason| format!("`{template}` is not a replacement for `{}`: {reason}", self.source))?;
        if !self.may_occur_in(text) {
            return Ok(text.to_owned());
        }
        let (mut result, mut copied, mut was_empty) = (String::new(), 0, false);
        while let Some(found) = self.next_match(text, copied, was_empty)? {
            let Some(whole) = found.get(0) else { break };
            result.push_str(text.get(copied..whole.start()).unwrap_or_default());
            for piece in &pieces {
                result.push_str(piece.text(&found));
                if result.len() > MAX_RESULT_BYTES {
                    return Err(format!("the edited value is longer than {} MiB", MAX_RESULT_BYTES >> 20));
                }
            }
            (copied, was_empty) = (whole.end(), whole.range().is_empty());
        }
        Ok(result + &text[copied..])
    }

    fn next_match<'t>(&self, text: &'t str, at: usize, was_empty: bool) -> Result<Option<Captures<'t, str>>, String> {
        if !was_empty {
            return self.captures(self.anywhere()?, RegexInput::new(text).from_pos(at));
        }
        let Some(next) = text[at..].chars().next() else { return Ok(None) };
        if let Some(advancing) = self.advancing.get_or_init(|| self.compile("", true).ok())
            && let Some(found) = self.captures(advancing, RegexInput::new(text).from_pos(at).anchored(true))?
        {
            return Ok(Some(found));
        }
        self.next_match(text, at + next.len_utf8(), false)
    }

    fn captures<'t>(
        &self,
        regex: &fancy_regex::Regex,
        input: RegexInput<'t, str>,
    ) -> Result<Option<Captures<'t, str>>, String> {
        let text = input.haystack();
        regex.captures_input(input).map_err(|_| self.runaway(text))
    }

    fn may_occur_in(&self, text: &str) -> bool {
        self.translation.literals.iter().all(|literal| text.contains(literal.as_str()))
    }

    fn compile(&self, anchor: &str, must_advance: bool) -> Result<fancy_regex::Regex, String> {
        let mut builder = RegexOptionsBuilder::new();
        // `may_occur_in` does a prefilter's work.
        builder.backtrack_limit(MAX_BACKTRACKS).find_not_empty(must_advance).build_delegate_prefilter(false);
        let pattern = format!("{anchor}(?:{})", self.translation.pattern);
        builder.build(pattern).map_err(|error| format!("cannot use `{}`: {error}", self.source))
    }

    fn anywhere(&self) -> Result<&fancy_regex::Regex, String> {
        self.anywhere.get_or_init(|| self.compile("", false)).as_ref().map_err(String::clone)
    }

    fn at_start(&self) -> Result<&fancy_regex::Regex, String> {
        self.at_start.get_or_init(|| self.compile("\\A", false)).as_ref().map_err(String::clone)
    }

    fn runaway(&self, text: &str) -> String {
        let start: String = text.chars().take(60).collect();
        format!("`{}` backtracks without end on `{start}`; avoid repeating what itself repeats", self.source)
    }
}

#[cfg(test)]
mod tests {
    use super::Regex;

    #[test]
    fn patterns_match_as_in_python() {
        let cases = [
            ("usr/bin", "usr/bin/x", true),
            ("bin", "usr/bin", false),
            ("(var|lib)/svc", "opt/lib/svc", false),
            ("a|b", "cb", false),
            ("usr$", "usr/bin", false),
            ("ab?c", "ac", true),
            ("a|b", "b", true),
            ("[[a]+$", "[a", true),
            ("[a&&b]$", "&", true),
            ("[]-]+$", "]-", true),
            (r"[\w-]+$", "a-b", true),
            (r"\<a\>\Z", "<a>", true),
            ("a{,2}b", "aab", true),
            ("a{x}{}", "a{x}{}", true),
            ("(?i)USR", "usr", true),
            ("(?x) a b # c", "ab", true),
            (r"(?a)\w", "é", false),
            (r"\w", "é", true),
            (r"(?P<x>a)(?P=x)\1", "aaa", true),
            ("(a)?(?(1)b|c)", "c", true),
            (r".*(?<!\.py)$", "a.py", false),
            (r"(?!a)\101", "A", true),
            ("a*+a", "aaa", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(Regex::new(pattern).and_then(|it| it.matches_start(text)), Ok(expected), "{pattern}");
        }
    }

    #[test]
    fn what_python_refuses_is_refused() {
        for pattern in ["*a", "a**", "(a", "a)", "[a", "[z-a]", r"\h", r"\1", "a{2,1}", "(?<n>a)", "a\\", "^*"] {
            assert!(Regex::new(pattern).is_err(), "{pattern}");
        }
    }

    #[test]
    fn replacements_are_pythons() {
        let cases = [
            (".*", "x", "abc", "xx"),
            ("x*", "-", "abxd", "-a-b--d-"),
            ("|b", "-", "ab", "-a---"),
            ("^", "$1/", "a", "$1/a"),
            ("(a)|(b)", r"[\2]", "ab", "[][b]"),
            ("(?P<n>a)", r"\g<n>\g<1>0\g<0>\.\\", "a", r"aa0a\.\"),
        ];
        for (pattern, template, text, expected) in cases {
            assert_eq!(Regex::new(pattern).and_then(|it| it.replace(text, template)).as_deref(), Ok(expected));
        }
    }
}
