//! pkgjam's names for columns.
//!
//! They are not in the tables, where a second `id` would make working queries ambiguous and `*` longer. A statement
//! that uses them reads from views instead.

pub(super) const VIEWS: &str = include_str!("pkgjam.sql");

/// Each table that has a view: its schema, its name, and the view.
const TABLES: [(&str, &str, &str); 13] = [
    ("src", "packages", "packages"),
    ("src", "dependencies", "dependencies"),
    ("src", "alternatives", "alternatives"),
    ("src", "descriptions", "descriptions"),
    ("src", "options", "options"),
    ("src", "implications", "implications"),
    ("src", "knobs", "knobs"),
    ("src", "distfiles", "distfiles"),
    ("src", "scripts", "scripts"),
    ("bin", "packages", "\"bin.packages\""),
    ("bin", "files", "files"),
    ("site", "options", "\"site.options\""),
    ("site", "outside", "outside"),
];

/// Splits SQL into words, quoted text, comments and single signs, which together are all of it.
fn tokens(mut sql: &str) -> Vec<&str> {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
    let brackets = [("'", "'"), ("\"", "\""), ("`", "`"), ("[", "]"), ("--", "\n"), ("/*", "*/")];
    let mut tokens = Vec::new();
    while let Some(first) = sql.chars().next() {
        let length = match brackets.iter().find(|(open, _)| sql.starts_with(open)) {
            Some((open, close)) => sql[open.len()..].find(close).map(|at| open.len() + at + close.len()),
            None if is_in_word(first) => sql.find(|c| !is_in_word(c)),
            None => Some(first.len_utf8()),
        };
        let (token, rest) = sql.split_at(length.unwrap_or(sql.len()));
        tokens.push(token);
        sql = rest;
    }
    tokens
}

fn is_name(token: &str, name: &str) -> bool {
    token.trim_matches(['"', '`', '[', ']']).eq_ignore_ascii_case(name)
}

/// Whether pkgjam's reading goes first. In `id IN (SELECT id FROM dependencies)`, the tables' own reading would take
/// the inner `id` from the outer query.
pub(super) fn is_meant(sql: &str) -> bool {
    let tokens = tokens(sql);
    let has = |name| tokens.iter().any(|token| is_name(token, name));
    let writes = ["insert", "update", "delete"].into_iter().any(has);
    !writes && !has("package_id") && ["id", "pkgname", "optname", "canover_min", "canover_max"].into_iter().any(has)
}

/// The statement, with a view wherever it names a table together with its schema.
pub(super) fn with_views(sql: &str) -> String {
    let mut tokens = tokens(sql);
    let words: Vec<usize> = (0..tokens.len()).filter(|at| !tokens[*at].trim().is_empty()).collect();
    for &[schema, dot, table] in words.array_windows() {
        let found = TABLES.iter().find(|it| is_name(tokens[schema], it.0) && is_name(tokens[table], it.1));
        if tokens[dot] == "."
            && let Some((.., view)) = found
        {
            (tokens[schema], tokens[table]) = ("temp", view);
        }
    }
    tokens.concat()
}
