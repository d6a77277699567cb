//! Respelling Python's syntax for fancy-regex, and noting the literal text that every match holds.

const MAX_NESTING: usize = 50;

/// Whether a match at the start can be decided by the literal prefix alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Shape {
    /// `text` or `text.*`
    Prefix,
    /// `text$`
    Exact,
    #[default]
    General,
}

#[derive(Debug, Default)]
pub(super) struct Translation {
    pub(super) pattern: String,
    pub(super) groups: usize,
    names: Vec<(String, usize)>,
    /// What every match starts with.
    pub(super) prefix: String,
    /// What every match contains.
    pub(super) literals: Vec<String>,
    pub(super) shape: Shape,
}

impl Translation {
    /// The number of a group that is given by name or number.
    pub(super) fn group(&self, name: &str) -> Result<usize, String> {
        let named = self.names.iter().find(|(each, _)| each == name).map(|(_, number)| *number);
        let number = named.or(name.parse().ok()).filter(|number| *number <= self.groups);
        number.ok_or_else(|| format!("there is no group `{name}`"))
    }
}

pub(super) fn control_character(letter: char) -> Option<char> {
    "abfnrtv".find(letter).map(|at| char::from(b"\x07\x08\x0c\n\r\t\x0b"[at]))
}

/// An octal escape and its length. Outside a class, one or two digits name a group unless the first is 0.
pub(super) fn octal(escape: &str, in_class: bool) -> Option<(char, usize)> {
    let length = escape.bytes().take(3).take_while(|byte| (b'0'..=b'7').contains(byte)).count();
    let value = u8::from_str_radix(&escape[..length], 8).ok()?;
    (in_class || length == 3 || escape.starts_with('0')).then_some((value.into(), length))
}

#[derive(Clone, Copy, Default)]
struct Flags {
    ascii: bool,
    verbose: bool,
}

enum Atom {
    Literal(char),
    /// Something that may be repeated.
    Repeatable(String),
    Anchor(&'static str),
}

struct Translator<'a> {
    rest: &'a str,
    result: Translation,
    flags: Flags,
    /// The flags outside each open group, and where it starts in the result.
    open: Vec<(Flags, usize)>,
    /// The atoms outside any group; `None` for those that are not literal.
    outline: Vec<Option<char>>,
    /// Whether alternatives or flags make the outline say nothing of a match.
    is_opaque: bool,
    may_repeat: bool,
}

pub(super) fn translate(source: &str) -> Result<Translation, String> {
    let mut translator = Translator {
        rest: source,
        result: Translation::default(),
        flags: Flags::default(),
        open: Vec::new(),
        outline: Vec::new(),
        is_opaque: false,
        may_repeat: false,
    };
    while let Some(next) = translator.next() {
        translator.step(next)?;
    }
    let Translator { mut result, outline, open, is_opaque, .. } = translator;
    if !open.is_empty() {
        return Err("a `(` is not closed".into());
    }
    if !is_opaque {
        let mut runs = outline.split(Option::is_none).map(|run| run.iter().flatten().collect::<String>()).peekable();
        result.prefix = runs.peek().cloned().unwrap_or_default();
        result.literals = runs.filter(|run| !run.is_empty()).collect();
        let spelled: String = result.prefix.chars().map(literal).collect();
        result.shape = match result.pattern.strip_prefix(&spelled) {
            Some("" | ".*" | ".*$") => Shape::Prefix,
            Some("$") => Shape::Exact,
            _ => Shape::General,
        };
    }
    Ok(result)
}

fn literal(character: char) -> String {
    match character {
        '/' | '_' => character.into(),
        _ if character.is_alphanumeric() => character.into(),
        _ => format!("\\x{{{:x}}}", u32::from(character)),
    }
}

impl<'a> Translator<'a> {
    fn next(&mut self) -> Option<char> {
        let next = self.rest.chars().next()?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    fn eat(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, end: char) -> Result<&'a str, String> {
        let (text, rest) = self.rest.split_once(end).ok_or_else(|| format!("a `{end}` is missing"))?;
        self.rest = rest;
        Ok(text)
    }

    fn step(&mut self, next: char) -> Result<(), String> {
        let atom = match next {
            '#' if self.flags.verbose => {
                self.rest = "";
                return Ok(());
            }
            _ if self.flags.verbose && next.is_ascii_whitespace() => return Ok(()),
            '*' | '+' | '?' => return self.repeat(&next.to_string()),
            '{' => match self.counts()? {
                Some(counts) => return self.repeat(&counts),
                None => Atom::Literal(next),
            },
            '(' => return self.open_group(),
            ')' => {
                let start;
                (self.flags, start) = self.open.pop().ok_or("a `)` closes nothing")?;
                let looks_around = ["(?=", "(?!", "(?<"].iter().any(|it| self.result.pattern[start..].starts_with(it));
                // fancy-regex repeats a look-around only inside another group.
                let is_wrapped = looks_around && self.rest.starts_with(['*', '+', '?', '{']);
                self.result.pattern.insert_str(start, if is_wrapped { "(?>" } else { "" });
                Atom::Repeatable(if is_wrapped { "))" } else { ")" }.into())
            }
            '|' => {
                self.is_opaque |= self.open.is_empty();
                Atom::Anchor("|")
            }
            '^' => Atom::Anchor("^"),
            '$' => Atom::Anchor("$"),
            '.' => Atom::Repeatable(".".into()),
            '[' => Atom::Repeatable(self.class()?),
            '\\' => self.escape(false)?,
            _ => Atom::Literal(next),
        };
        self.push(atom);
        Ok(())
    }

    fn push(&mut self, atom: Atom) {
        if self.open.is_empty() {
            self.outline.push(if let Atom::Literal(character) = atom { Some(character) } else { None });
        }
        self.may_repeat = !matches!(atom, Atom::Anchor(_));
        match atom {
            Atom::Literal(character) => self.result.pattern += &literal(character),
            Atom::Repeatable(text) => self.result.pattern += &text,
            Atom::Anchor(text) => self.result.pattern += text,
        }
    }

    /// The rest of `{m,n}`, unless this brace is just a brace.
    fn counts(&mut self) -> Result<Option<String>, String> {
        let length = self.rest.bytes().take_while(|byte| byte.is_ascii_digit() || *byte == b',').count();
        let (inside, rest) = self.rest.split_at(length);
        let (least, most) = inside.split_once(',').unwrap_or((inside, inside));
        let Some(rest) = rest.strip_prefix('}').filter(|_| !inside.is_empty() && !most.contains(',')) else {
            return Ok(None);
        };
        self.rest = rest;
        let least = if least.is_empty() { "0" } else { least };
        match (least.parse::<u32>(), most.parse::<u32>()) {
            (Ok(least), Ok(most)) if least > most => Err(format!("`{{{inside}}}` counts downwards")),
            _ => Ok(Some(format!("{{{least},{most}}}"))),
        }
    }

    fn repeat(&mut self, how: &str) -> Result<(), String> {
        if !std::mem::take(&mut self.may_repeat) {
            return Err(format!("`{how}` has nothing to repeat; any text is `.*`"));
        }
        if let Some(last) = self.outline.last_mut().filter(|_| self.open.is_empty()) {
            *last = None;
        }
        self.result.pattern += how;
        if let Some(manner) = ["?", "+"].into_iter().find(|manner| self.eat(manner)) {
            self.result.pattern += manner;
        }
        Ok(())
    }

    fn open_group(&mut self) -> Result<(), String> {
        let outside = (self.flags, self.result.pattern.len());
        let opening = if self.eat("?#") {
            return self.until(')').map(drop);
        } else if self.eat("?P=") {
            let name = self.until(')')?;
            self.push(Atom::Repeatable(format!("(?:\\{})", self.result.group(name)?)));
            return Ok(());
        } else if self.eat("?(") {
            let name = self.until(')')?;
            format!("(?({})", name.parse().or_else(|_| self.result.group(name))?)
        } else if let Some(kind) = ["?:", "?=", "?!", "?<=", "?<!", "?>"].into_iter().find(|kind| self.eat(kind)) {
            format!("({kind}")
        } else if !self.rest.starts_with("?P<") && self.eat("?") {
            self.inline_flags()?
        } else {
            self.result.groups += 1;
            if self.eat("?P<") {
                let name = self.until('>')?;
                self.result.names.push((name.to_owned(), self.result.groups));
            }
            "(".into()
        };
        self.may_repeat = false;
        self.result.pattern += &opening;
        // Flags for the whole pattern open no group.
        if !matches!(opening.as_str(), "" | "(?i)") {
            self.open.push(outside);
        }
        match self.open.len() {
            0..=MAX_NESTING => Ok(()),
            _ => Err(format!("groups are nested more than {MAX_NESTING} deep")),
        }
    }

    /// The rest of `(?flags)` or `(?flags:`. Values have no line breaks, so `m` and `s` change nothing.
    fn inline_flags(&mut self) -> Result<String, String> {
        let (mut on, mut case) = (true, "");
        loop {
            match self.next() {
                Some('-') => on = false,
                Some('a') => self.flags.ascii = on,
                Some('u') => self.flags.ascii = false,
                Some('x') => self.flags.verbose = on,
                Some('i') => case = if on { "i" } else { "-i" },
                Some('m' | 's') => {}
                Some(':') => return Ok(format!("(?{case}:")),
                Some(')') if !matches!(self.result.pattern.as_str(), "" | "(?i)") => {
                    return Err("flags for the whole pattern belong at its start".into());
                }
                Some(')') if on => {
                    self.is_opaque = true;
                    return Ok(if case.is_empty() { "" } else { "(?i)" }.into());
                }
                _ => return Err("`(?` starts no kind of group that Python has".into()),
            }
        }
    }

    fn escape(&mut self, in_class: bool) -> Result<Atom, String> {
        if let Some((character, length)) = octal(self.rest, in_class) {
            self.rest = &self.rest[length..];
            return Ok(Atom::Literal(character));
        }
        let digits = self.rest.bytes().take(2).take_while(u8::is_ascii_digit).count();
        if digits > 0 && !in_class {
            let (number, rest) = self.rest.split_at(digits);
            self.rest = rest;
            return Ok(Atom::Repeatable(format!("(?:\\{})", self.result.group(number)?)));
        }
        let letter = self.next().ok_or("it ends in a backslash")?;
        let unknown = || format!("`\\{letter}` is not an escape");
        Ok(match letter {
            'A' if !in_class => Atom::Anchor("\\A"),
            'Z' | 'z' if !in_class => Atom::Anchor("\\z"),
            'b' if !in_class => Atom::Anchor("\\b"),
            'B' if !in_class => Atom::Anchor("\\B"),
            'd' | 'D' | 's' | 'S' | 'w' | 'W' if self.flags.ascii => {
                let members = match letter.to_ascii_lowercase() {
                    'd' => "0-9",
                    's' => " \\t-\\r",
                    _ => "0-9A-Za-z_",
                };
                Atom::Repeatable(format!("[{}{members}]", if letter.is_uppercase() { "^" } else { "" }))
            }
            'd' | 'D' | 's' | 'S' | 'w' | 'W' => Atom::Repeatable(format!("\\{letter}")),
            'x' | 'u' | 'U' => {
                let length = [('x', 2), ('u', 4)].into_iter().find(|it| it.0 == letter).map_or(8, |it| it.1);
                let (hex, rest) = self.rest.split_at_checked(length).ok_or_else(unknown)?;
                self.rest = rest;
                Atom::Literal(u32::from_str_radix(hex, 16).ok().and_then(char::from_u32).ok_or_else(unknown)?)
            }
            _ if letter.is_ascii_alphanumeric() => Atom::Literal(control_character(letter).ok_or_else(unknown)?),
            _ => Atom::Literal(letter),
        })
    }

    fn class(&mut self) -> Result<String, String> {
        let mut class = String::from(if self.eat("^") { "[^" } else { "[" });
        loop {
            let first = self.class_member()?;
            let is_range = !self.rest.starts_with("-]") && self.eat("-");
            match (first, is_range.then(|| self.class_member()).transpose()?) {
                (Atom::Literal(low), Some(Atom::Literal(high))) if low <= high => {
                    class += &format!("{}-{}", literal(low), literal(high));
                }
                (Atom::Literal(character), None) => class += &literal(character),
                (Atom::Repeatable(members), None) => class += &members,
                _ => return Err("a range in `[…]` does not run upwards from one character to another".into()),
            }
            if self.eat("]") {
                return Ok(class + "]");
            }
        }
    }

    fn class_member(&mut self) -> Result<Atom, String> {
        match self.next().ok_or("a `[` is not closed")? {
            '\\' => self.escape(true),
            character => Ok(Atom::Literal(character)),
        }
    }
}
