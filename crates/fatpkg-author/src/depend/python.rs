//! The modules that a Python script imports, found without running any Python.

use std::collections::BTreeSet;

use fatpkg_manifest::Action;

use super::need::{join, need, search_path, split_path};

const MAX_MODULE_DEPTH: usize = 64;

/// Modules that are part of the interpreter, in at least some common builds, and so may have no file.
const BUILT_IN: &str = "__builtin__ __future__ __main__ _abc _ast _bisect _blake2 _codecs _collections _csv _datetime \
    _elementtree _frozen_importlib _frozen_importlib_external _functools _heapq _imp _io _locale _md5 _opcode \
    _operator _pickle _posixsubprocess _random _sha1 _sha2 _sha256 _sha3 _sha512 _signal _socket _sre _stat \
    _statistics _string _struct _symtable _sysconfig _thread _tokenize _tracemalloc _typing _warnings _weakref array \
    atexit binascii builtins cmath errno exceptions faulthandler fcntl gc grp itertools marshal math posix pwd \
    pyexpat select spwd sys syslog thread time unicodedata zlib";

/// The `3.11` of text that starts with `python3.11`.
fn version_in(name: &str) -> Option<&str> {
    let rest = name.strip_prefix("python")?;
    let version = &rest[..rest.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(rest.len())];
    version.split_once('.').filter(|(major, minor)| !major.is_empty() && !minor.is_empty()).map(|_| version)
}

/// The version of Python that a script is for, by its `#!` line or the directory that it is installed in.
pub(super) fn version<'a>(first_line: &'a str, path: &'a str) -> Result<Option<&'a str>, String> {
    let named = first_line.split_whitespace().find_map(|word| version_in(split_path(word).1));
    match (path.strip_prefix("usr/lib/").and_then(version_in), named) {
        (Some(placed), Some(named)) if placed != named => {
            Err(format!("its `#!` line asks for Python {named}, but it is installed for Python {placed}"))
        }
        (placed, named) => Ok(placed.or(named)),
    }
}

/// The text after the string that `text` starts with, or `None` if it is not closed.
fn after_string(text: &str, is_formatted: bool, depth: usize) -> Option<&str> {
    let quote = ["\"\"\"", "'''", "\"", "'"].into_iter().find(|quote| text.starts_with(quote))?;
    let (mut rest, mut braces) = (&text[quote.len()..], 0_usize);
    loop {
        let mut characters = rest.chars();
        let next = characters.next()?;
        rest = match next {
            // Since Python 3.12, an expression in a formatted string may hold strings with any quotes.
            '"' | '\'' if braces > 0 && depth < MAX_MODULE_DEPTH => after_string(rest, false, depth + 1)?,
            _ if rest.starts_with(quote) => return Some(&rest[quote.len()..]),
            '\\' if !characters.as_str().starts_with(['{', '}']) => characters.next().map(|_| characters.as_str())?,
            '\n' if quote.len() == 1 && braces == 0 => return None,
            '{' if is_formatted && braces == 0 && rest.starts_with("{{") => &rest[2..],
            _ => {
                braces = (braces + usize::from(is_formatted && next == '{')).saturating_sub(usize::from(next == '}'));
                characters.as_str()
            }
        };
    }
}

/// The simple statements of a program, without strings and comments.
fn statements(source: &str) -> Result<Vec<String>, String> {
    let (mut statements, mut current, mut rest, mut brackets) = (Vec::new(), String::new(), source, 0_usize);
    while let Some(next) = rest.chars().next() {
        let mut after = &rest[next.len_utf8()..];
        match next {
            '#' => after = &rest[rest.find('\n').unwrap_or(rest.len())..],
            '\\' => after = after.strip_prefix('\n').unwrap_or(after),
            '"' | '\'' => {
                let prefix = current.rsplit(|c: char| !c.is_alphanumeric()).next().unwrap_or_default();
                let is_formatted = ["f", "fr", "rf"].iter().any(|it| prefix.eq_ignore_ascii_case(it));
                after =
                    after_string(rest, is_formatted, 0).or_else(|| after_string(rest, false, 0)).ok_or_else(|| {
                        let line = source[..source.len() - rest.len()].matches('\n').count() + 1;
                        format!("it is not Python: the string on its line {line} is not closed")
                    })?;
                current.push('"');
            }
            '\n' | ';' | ':' if brackets == 0 => statements.push(std::mem::take(&mut current)),
            _ => {
                brackets = (brackets + usize::from("([{".contains(next))).saturating_sub(")]}".contains(next).into());
                current.push(next);
            }
        }
        if next == '\\' {
            current.push(' ');
        }
        rest = after;
    }
    statements.push(current);
    Ok(statements)
}

/// The dotted names that a program imports; a relative one starts with dots.
fn imports(source: &str) -> Result<BTreeSet<String>, String> {
    let mut modules = BTreeSet::new();
    for statement in statements(source)? {
        let lists = match statement.trim_start().split_once(char::is_whitespace) {
            Some(("import", list)) => list.split(',').collect(),
            Some(("from", rest)) => vec![rest],
            _ => Vec::new(),
        };
        let names = lists.into_iter().filter_map(|words| words.split_whitespace().next());
        let is_name = |name: &&str| name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '.'));
        modules.extend(names.filter(is_name).map(|name| if name == "os.path" { "os" } else { name }.to_owned()));
    }
    Ok(modules)
}

/// What the script `source`, to be installed at `path`, needs of Python `version`.
pub(super) fn needs(source: &str, path: &str, version: &str, run_path: &[String]) -> Result<Vec<Action>, String> {
    let (own, major) = (split_path(path).0, version.split('.').next().unwrap_or_default());
    let libraries = ["", "/lib-dynload", "/site-packages", "/vendor-packages"];
    let mut usual: Vec<String> = libraries.iter().map(|below| format!("usr/lib/python{version}{below}")).collect();
    usual.extend([format!("usr/lib/python{major}/dist-packages"), own.to_owned()]);
    let roots = search_path(usual, run_path);
    let extensions = match major {
        "2" => vec![".so".to_owned(), "module.so".to_owned()],
        _ => vec![".so".to_owned(), ".abi3.so".to_owned(), format!(".cpython-{}.so", version.replace('.', ""))],
    };
    let mut needs = Vec::new();
    for module in imports(source)?.iter().filter(|module| !BUILT_IN.split(' ').any(|name| name == *module)) {
        let absolute = module.trim_start_matches('.');
        let mut directories = match module.len() - absolute.len() {
            0 => roots.clone(),
            dots => vec![own.to_owned() + &"/..".repeat(dots - 1)],
        };
        let mut parts = absolute.split('.').filter(|part| !part.is_empty()).take(MAX_MODULE_DEPTH).peekable();
        while let Some(part) = parts.next() {
            let mut names = vec![format!("{part}/__init__.py")];
            if parts.peek().is_none() {
                names.extend([".py", ".pyc", ".pyo"].map(|suffix| format!("{part}{suffix}")));
                names.extend(extensions.iter().flat_map(|it| [format!("{part}{it}"), format!("64/{part}{it}")]));
            }
            needs.push(need("python", &names, &directories));
            directories = directories.iter().map(|directory| join(directory, part)).collect();
        }
    }
    Ok(needs)
}

#[cfg(test)]
mod tests {
    #[test]
    fn imports_are_found_wherever_a_statement_can_be() {
        let source = "'''\nimport doc\n'''\nimport a, b.c as d  # import e\nif x: import f; from .g import (h,\n i)\n\
            s = f\"{x[\"import\"]} {{\"; t = 'it\\'s'\nimport \\\n  j\nraise X from k\nimportant = {1: 2}\nimport os.path";
        let found = super::imports(source).map(|modules| Vec::from_iter(modules).join(" "));
        assert_eq!(found.as_deref(), Ok(".g a b.c f j os"));
    }
}
