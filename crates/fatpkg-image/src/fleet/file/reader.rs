//! Taking values from TOML, and collecting what is wrong with them.

use std::fmt::Display;
use std::str::FromStr;

use fatpkg_manifest::{Origin, Problem, Problems, attr, text};
use toml::Spanned;
use toml::de::DeValue;

pub(super) type Item<'i> = Spanned<DeValue<'i>>;

pub(super) struct Reader<'t> {
    pub(super) file: &'t str,
    pub(super) text: &'t str,
    /// Each with its offset in the text.
    pub(super) errors: Vec<(usize, String)>,
}

impl Reader<'_> {
    pub(super) fn error(&mut self, at: usize, message: impl Display) {
        self.errors.push((at, message.to_string()));
    }

    /// The value, or `None` with its error noted.
    pub(super) fn checked<T>(&mut self, at: usize, result: Result<T, impl Display>) -> Option<T> {
        result.map_err(|error| self.error(at, error)).ok()
    }

    pub(super) fn finish<T>(mut self, value: T) -> Result<T, Problems> {
        self.errors.sort();
        let place = |(at, message): &(usize, String)| Problem {
            origin: Some(Origin::at(self.file, self.text, *at)),
            message: message.clone(),
        };
        Problems(self.errors.iter().take(100).map(place).collect()).or(value)
    }

    pub(super) fn unknown(&mut self, key: &str, at: usize, known: &[&str]) {
        let hint = text::suggestion(key, known.iter().copied());
        self.error(at, format_args!("`{key}` is not a key here: expected {}{hint}", known.join(", ")));
    }

    pub(super) fn expected(&mut self, item: &Item<'_>, what: &str) {
        self.error(item.span().start, format_args!("expected {what}, not this {}", item.get_ref().type_str()));
    }

    /// The keys of a table with their offsets and values, in the order that they were written.
    pub(super) fn table<'a, 'i>(&mut self, item: &'a Item<'i>) -> Vec<(&'a str, usize, &'a Item<'i>)> {
        let Some(table) = item.get_ref().as_table() else {
            self.expected(item, "a table");
            return Vec::new();
        };
        let mut entries = Vec::from_iter(table.iter().map(|(key, item)| (&**key.get_ref(), key.span().start, item)));
        entries.sort_by_key(|(_, at, _)| *at);
        entries
    }

    /// The values of a table that may have just these keys.
    pub(super) fn fields<'a, 'i, const N: usize>(
        &mut self,
        table: &'a Item<'i>,
        known: [&str; N],
    ) -> [Option<&'a Item<'i>>; N] {
        let mut values = [None; N];
        for (key, at, item) in self.table(table) {
            match known.iter().position(|each| *each == key) {
                Some(position) => values[position] = Some(item),
                None => self.unknown(key, at, &known),
            }
        }
        values
    }

    /// The value of a key that `table` must have.
    pub(super) fn required<T>(&mut self, table: &Item<'_>, key: &str, item: Option<&Item<'_>>) -> Option<T>
    where
        T: FromStr<Err: Display>,
    {
        if item.is_none() && table.get_ref().is_table() {
            self.error(table.span().start, format_args!("this table needs a `{key}`"));
        }
        self.parsed(item?)
    }

    /// The values of a table by their dotted names, since TOML reads `debug.os = true` as a table within a table.
    pub(super) fn settings<'a, 'i>(&mut self, prefix: &str, item: &'a Item<'i>) -> Vec<(String, &'a Item<'i>)> {
        let mut found = Vec::new();
        for (key, _, inner) in self.table(item) {
            match inner.get_ref().is_table() {
                true => found.extend(self.settings(&format!("{prefix}{key}."), inner)),
                false => found.push((format!("{prefix}{}", key.trim()), inner)),
            }
        }
        found
    }

    pub(super) fn list<'a, 'i>(&mut self, item: &'a Item<'i>, of: &str) -> Vec<&'a Item<'i>> {
        let Some(list) = item.get_ref().as_array() else {
            self.expected(item, &format!("a list of {of}"));
            return Vec::new();
        };
        list.iter().collect()
    }

    pub(super) fn parsed<T: FromStr<Err: Display>>(&mut self, item: &Item<'_>) -> Option<T> {
        let Some(text) = item.get_ref().as_str() else {
            self.expected(item, "a string");
            return None;
        };
        self.checked(item.span().start, text.parse())
    }

    pub(super) fn boolean(&mut self, item: &Item<'_>) -> Option<bool> {
        let spelled = item.get_ref().as_str().and_then(|text| attr::boolean(text.trim()));
        let value = item.get_ref().as_bool().or(spelled);
        if value.is_none() {
            self.expected(item, "true or false");
        }
        value
    }

    /// A string, a boolean or an integer, as text.
    pub(super) fn scalar(&mut self, item: &Item<'_>, what: &str) -> Option<String> {
        match item.get_ref() {
            DeValue::String(value) => Some(value.to_string()),
            DeValue::Boolean(value) => Some(value.to_string()),
            DeValue::Integer(value) => Some(value.to_string()),
            _ => {
                self.expected(item, what);
                None
            }
        }
    }
}
