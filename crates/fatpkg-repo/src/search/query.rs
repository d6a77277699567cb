//! pkg5's query language: `PACKAGE:ACTION:KEY:WORD`, wildcards, quoted phrases, `AND`, `OR`, `( )`, and `< >` for
//! packages in place of actions.

use std::borrow::Cow;
use std::collections::BTreeSet;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Action, BadValue, Fmri, FmriPattern, Wildcard, logical_lines};

use super::{Found, Hit, tokens};

const MAX_TERMS: usize = 100;
const MAX_DEPTH: usize = 128;
const MAX_BYTES: usize = 8 << 10;
const MAX_WORD_BYTES: usize = 1024;
/// Matching takes longer with each `*` of a pattern.
const MAX_STARS: usize = 8;

/// What to search for.
pub struct Query {
    text: String,
    root: Node,
    case_sensitive: bool,
    finds_packages: bool,
}

enum Node {
    Term(Box<Term>),
    All(Vec<Node>),
    Any(Vec<Node>),
    /// Holds for a package if the inner node holds for one of its actions.
    Package(Box<Node>),
}

/// Where to look. What is empty restricts nothing.
#[derive(Clone, Default)]
struct Fields {
    package: String,
    action: String,
    key: String,
    /// The versions, where the term is an FMRI that has one.
    versions: Option<FmriPattern>,
}

struct Term {
    fields: Fields,
    package: Option<Wildcard>,
    word: Wildcard,
    /// Text that the action's line must hold, which rules out most lines without parsing them.
    needle: String,
}

fn folded(text: &str, case_sensitive: bool) -> Cow<'_, str> {
    if case_sensitive || !text.chars().any(char::is_uppercase) { text.into() } else { text.to_lowercase().into() }
}

struct Parser<'a> {
    rest: &'a str,
    case_sensitive: bool,
    terms: usize,
}

impl<'a> Parser<'a> {
    fn take(&mut self, prefix: &str) -> bool {
        self.rest = self.rest.trim_start();
        let found = self.rest.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
        self.rest = &self.rest[if found { prefix.len() } else { 0 }..];
        found
    }

    fn take_keyword(&mut self, keyword: &str) -> bool {
        self.rest.split_whitespace().next() == Some(keyword) && self.take(keyword)
    }

    fn at_end(&mut self) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.is_empty() || self.rest.starts_with([')', '>'])
    }

    /// Terms side by side bind most tightly. `AND` and `OR` are equals, and group from the right.
    fn expression(&mut self, fields: &Fields, depth: usize) -> Result<Node, String> {
        let mut adjacent = vec![self.operand(fields, depth)?];
        let group = |mut nodes: Vec<Node>| if nodes.len() == 1 { nodes.remove(0) } else { Node::All(nodes) };
        while !self.at_end() {
            if self.take_keyword("AND") {
                adjacent.push(self.expression(fields, depth + 1)?);
            } else if self.take_keyword("OR") {
                return Ok(Node::Any(vec![group(adjacent), self.expression(fields, depth + 1)?]));
            } else {
                adjacent.push(self.operand(fields, depth)?);
            }
        }
        Ok(group(adjacent))
    }

    fn operand(&mut self, fields: &Fields, depth: usize) -> Result<Node, String> {
        if depth > MAX_DEPTH {
            return Err(format!("a query may be nested {MAX_DEPTH} deep at most"));
        } else if self.at_end() {
            return Err("the query lacks a word to search for".into());
        }
        let is_package = ["<", "p<", "pk<", "pkg<", "pkgs<"].iter().any(|opening| self.take(opening));
        if is_package || self.take("(") {
            let (inner, closing) = (self.expression(fields, depth + 1)?, if is_package { ">" } else { ")" });
            if !self.take(closing) {
                return Err(format!("the query lacks a closing `{closing}`"));
            }
            return Ok(if is_package { Node::Package(inner.into()) } else { inner });
        }
        if let Some(quote) = ["'", "\""].into_iter().find(|quote| self.take(quote)) {
            let (phrase, rest) = self.rest.split_once(quote).ok_or("the query lacks a closing quote")?;
            self.rest = rest;
            let words: Vec<&str> = phrase.split_whitespace().collect();
            let first = words.first().ok_or("the query has an empty phrase")?;
            return self.term(fields, &format!("{first}*"), Some(words.join(" ")));
        }
        let (text, opens_more) = self.word();
        // The colons of an FMRI part no fields.
        let fmri_start = if text.starts_with("pkg:/") { Some(0) } else { text.find(":pkg:/").map(|at| at + 1) };
        let (text, fmri) = text.split_at(fmri_start.unwrap_or(text.len()));
        if text.is_empty() && !fmri.is_empty() {
            return self.fmri(fields, fmri);
        }
        let mut parts: Vec<String> = text.replace("\\:", "\0").rsplit(':').map(|it| it.replace('\0', ":")).collect();
        if parts.len() == 1 {
            return self.term(fields, &parts[0], None);
        }
        parts.resize(4, String::new());
        let field = |at: usize| if parts[at] == "*" { String::new() } else { parts[at].clone() };
        let fields = Fields { package: field(3), action: field(2), key: field(1), versions: None };
        match parts[0].as_str() {
            "" if !fmri.is_empty() => self.fmri(&fields, fmri),
            "" if opens_more => self.operand(&fields, depth + 1),
            "" => self.term(&fields, "*", None),
            word => self.term(&fields, word, None),
        }
    }

    /// An FMRI stands for its name. With a version it finds those packages, and the dependencies that say just that.
    fn fmri(&mut self, fields: &Fields, text: &str) -> Result<Node, String> {
        let word = tokens::without_publisher(text);
        let as_written = self.term(fields, word, None)?;
        let (Some((name, _)), "" | setting::FMRI) = (word.split_once('@'), fields.key.as_str()) else {
            return Ok(as_written);
        };
        let versions = Some(format!("/{word}").parse().map_err(|error: BadValue| error.to_string())?);
        let own = Fields { key: setting::FMRI.into(), versions, ..fields.clone() };
        Ok(Node::Any(vec![self.term(&own, name, None)?, as_written]))
    }

    /// The next word, and whether it is fields for a phrase or a group that follows at once.
    fn word(&mut self) -> (&'a str, bool) {
        let run = self.rest.split(char::is_whitespace).next().unwrap_or_default();
        let opening = [":'", ":\"", ":("].iter().filter_map(|it| run.find(it)).min();
        let word = opening.map_or_else(|| run.trim_end_matches([')', '>']), |at| &run[..=at]);
        self.rest = &self.rest[word.len()..];
        (word, opening.is_some())
    }

    fn term(&mut self, fields: &Fields, word: &str, phrase: Option<String>) -> Result<Node, String> {
        self.terms += 1;
        if self.terms > MAX_TERMS {
            return Err(format!("a query may have {MAX_TERMS} terms at most"));
        } else if [word, &fields.package]
            .iter()
            .any(|it| it.len() > MAX_WORD_BYTES || it.matches('*').count() > MAX_STARS)
        {
            return Err(format!("a word may have {MAX_WORD_BYTES} bytes and {MAX_STARS} `*` at most"));
        }
        let word = folded(word, self.case_sensitive);
        // A path's leading slash is not in the manifest, and quotes and backslashes may be escaped there.
        let literals = word.split('[').next().unwrap_or_default().split(['*', '?', '"', '\'', '\\']);
        let literal = literals.max_by_key(|it| it.len()).unwrap_or_default().trim_start_matches('/');
        let needle = folded(phrase.as_deref().unwrap_or(literal), self.case_sensitive).into_owned();
        let package =
            (!fields.package.is_empty()).then(|| Wildcard::new(&format!("{}*", fields.package.to_lowercase())));
        Ok(Node::Term(Term { fields: fields.clone(), package, word: Wildcard::new(&word), needle }.into()))
    }
}

impl Term {
    fn covers(&self, fmri: &Fmri) -> bool {
        if self.fields.versions.as_ref().is_some_and(|versions| !versions.matches(fmri)) {
            return false;
        }
        self.package.as_ref().is_none_or(|pattern| {
            let version = fmri.version().map(ToString::to_string).unwrap_or_default();
            pattern.matches(&format!("{}@{version}", fmri.name()).to_lowercase())
        })
    }
}

impl Node {
    /// Whether it holds, if its terms hold as `term` says.
    fn holds(&self, term: &impl Fn(&Term) -> bool) -> bool {
        match self {
            Self::Term(own) => term(own),
            Self::All(nodes) => nodes.iter().all(|node| node.holds(term)),
            Self::Any(nodes) => nodes.iter().any(|node| node.holds(term)),
            Self::Package(node) => node.holds(term),
        }
    }

    /// Whether its results are packages. With `coerce`, those that would be actions are taken for packages too.
    fn finds_packages(&self, coerce: bool) -> Result<bool, String> {
        match self {
            Self::Term(_) => Ok(coerce),
            Self::Package(node) => node.finds_packages(coerce).map(|_| true),
            Self::All(nodes) | Self::Any(nodes) => {
                let kinds = nodes.iter().map(|node| node.finds_packages(coerce)).collect::<Result<BTreeSet<_>, _>>()?;
                let mixed = "AND and OR cannot join a query for packages, in < >, with one for actions";
                if kinds.len() > 1 { Err(mixed.into()) } else { Ok(kinds.contains(&true)) }
            }
        }
    }
}

impl Query {
    /// With `packages`, each term is taken as if it were in `< >`.
    pub fn parse(text: &str, case_sensitive: bool, packages: bool) -> Result<Self, BadValue> {
        Self::read(text, case_sensitive, packages).map_err(|reason| BadValue::new(text, "a query", reason))
    }

    fn read(text: &str, case_sensitive: bool, packages: bool) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("a query may have {MAX_BYTES} bytes at most"));
        }
        let mut parser = Parser { rest: text, case_sensitive, terms: 0 };
        let root = parser.expression(&Fields::default(), 0)?;
        match parser.rest.chars().next() {
            Some(stray) => Err(format!("the query has a `{stray}` that closes nothing")),
            None => {
                Ok(Self { text: text.into(), finds_packages: root.finds_packages(packages)?, root, case_sensitive })
            }
        }
    }

    /// Whether its results are packages rather than actions.
    pub fn wants_packages(&self) -> bool {
        self.finds_packages
    }

    /// As `search/1` takes it.
    pub(crate) fn for_depot(&self) -> String {
        let (case, kind) =
            (if self.case_sensitive { "True" } else { "False" }, if self.finds_packages { 1 } else { 2 });
        format!("{case}_{kind}_None_None_{}", self.text)
    }

    /// `false` if the package's name rules it out, so that its manifest need not be read.
    pub fn could_match_package(&self, fmri: &Fmri) -> bool {
        self.root.holds(&|term| term.covers(fmri))
    }

    /// The results in one package, given the text of its manifest. Only the lines that might match are parsed.
    pub fn hits(&self, fmri: &Fmri, manifest: &str) -> Vec<Hit> {
        if self.finds_packages {
            let found = self.finds_package(&self.root, fmri, manifest);
            return Vec::from_iter(found.then(|| Hit { fmri: fmri.clone(), found: None }));
        }
        let actions = self.actions(&self.root, fmri, manifest);
        actions.into_iter().map(|found| Hit { fmri: fmri.clone(), found: Some(found) }).collect()
    }

    fn finds_package(&self, node: &Node, fmri: &Fmri, manifest: &str) -> bool {
        match node {
            Node::All(nodes) => nodes.iter().all(|node| self.finds_package(node, fmri, manifest)),
            Node::Any(nodes) => nodes.iter().any(|node| self.finds_package(node, fmri, manifest)),
            Node::Package(inner) if inner.finds_packages(false) != Ok(false) => {
                self.finds_package(inner, fmri, manifest)
            }
            _ => !self.actions(node, fmri, manifest).is_empty(),
        }
    }

    fn actions(&self, node: &Node, fmri: &Fmri, manifest: &str) -> Vec<Found> {
        let might_match = |text: &str| node.holds(&|term| text.contains(&term.needle));
        if !might_match(&folded(manifest, self.case_sensitive)) {
            return Vec::new();
        }
        let mut found = Vec::new();
        for line in logical_lines(manifest) {
            let text = folded(line.text(), self.case_sensitive);
            if let Some(action) = might_match(&text).then(|| line.text().parse::<Action>().ok()).flatten() {
                let matched = self.matched(node, fmri, &action, &text);
                found.extend(matched.into_iter().map(|matched| Found { action: action.clone(), matched }));
            }
        }
        found
    }

    /// What `node` matches in an action, which is nothing if it does not hold.
    fn matched(&self, node: &Node, fmri: &Fmri, action: &Action, line: &str) -> BTreeSet<String> {
        let within = |node| self.matched(node, fmri, action, line);
        match node {
            Node::Term(term) => {
                let allows = |wanted: &str, actual: &str| wanted.is_empty() || wanted == actual;
                if !(allows(&term.fields.action, action.kind().name())
                    && line.contains(&term.needle)
                    && term.covers(fmri))
                {
                    return BTreeSet::new();
                }
                let tokens = tokens::of(action).into_iter().filter(|token| allows(&term.fields.key, token.key));
                let matching = tokens.filter(|token| term.word.matches(&folded(&token.word, self.case_sensitive)));
                matching.map(|token| token.shown.into_owned()).collect()
            }
            Node::All(nodes) => {
                // The first term gives the results, and the others only narrow them.
                nodes.iter().map(within).reduce(|a, b| if b.is_empty() { b } else { a }).unwrap_or_default()
            }
            Node::Any(nodes) => nodes.iter().flat_map(within).collect(),
            Node::Package(node) => within(node),
        }
    }
}
