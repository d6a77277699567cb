//! `$(NAME)`.

use rustc_hash::FxHashMap;

use crate::source::UNCLOSED_MACRO;

const MAX_ROUNDS: usize = 100;
const MAX_GROWTH_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default)]
pub(super) struct Macros(FxHashMap<String, String>);

impl Macros {
    pub(super) fn define(&mut self, name: &str, value: &str) {
        self.0.insert(name.to_owned(), value.to_owned());
    }

    /// Replaces macros until only undefined ones are left. A value may hold macros, and so may a name.
    pub(super) fn expand(&self, mut line: String) -> Result<String, String> {
        let limit = line.len() + MAX_GROWTH_BYTES;
        for round in 0.. {
            let (mut expanded, mut copied) = (String::new(), 0);
            for (at, _) in line.match_indices("$(") {
                let rest = &line[at + 2..];
                let name = rest.find([')', '(']).filter(|end| rest[*end..].starts_with(')')).map(|end| &rest[..end]);
                let Some((name, value)) = name.and_then(|name| self.0.get_key_value(name)) else { continue };
                expanded.extend([&line[copied..at], value]);
                copied = at + name.len() + 3;
                if round == MAX_ROUNDS || expanded.len() > limit {
                    return Err(format!("the macro `{name}` expands to itself, or to more than 1 MiB"));
                }
            }
            if copied == 0 {
                break;
            }
            line = expanded + &line[copied..];
        }
        let is_unclosed = line.rsplit_once("$(").is_some_and(|(_, rest)| {
            !rest.contains(')') && rest.starts_with(|c: char| c.is_alphanumeric() || c == '_')
        });
        if is_unclosed && !line.trim_start().starts_with('#') { Err(UNCLOSED_MACRO.into()) } else { Ok(line) }
    }
}
