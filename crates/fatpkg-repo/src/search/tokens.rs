//! The words by which an action is found, under the keys that pkg5 gives them.

use std::borrow::Cow;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Fmri, Kind};

pub(super) struct Token<'a> {
    pub(super) key: &'a str,
    pub(super) word: Cow<'a, str>,
    /// What a result says was matched: the whole value for a `set` action, and otherwise the key.
    pub(super) shown: Cow<'a, str>,
}

pub(super) fn of<'a>(action: &'a Action) -> Vec<Token<'a>> {
    let token = |key: &'a str, word: &'a str| Token { key, word: word.into(), shown: key.into() };
    let name = action.key();
    let mut tokens = match action.kind() {
        Kind::Set => return action.values(attr::VALUE).flat_map(|value| of_setting(name, value)).collect(),
        Kind::Depend => {
            let targets = action.values(attr::FMRI).map(without_publisher);
            let words = targets.flat_map(|it| [Some(it), it.split_once('@').map(|(stem, _)| stem)]).flatten();
            words.map(|word| token(action.get(attr::TYPE).unwrap_or_default(), word)).collect()
        }
        Kind::Dir | Kind::File | Kind::Link | Kind::Hardlink => {
            let base = token("basename", name.trim_end_matches('/').rsplit('/').next().unwrap_or_default());
            let path = Token { word: format!("/{name}").into(), ..token("path", "") };
            let mediation = action.attributes().filter(|(key, _)| attr::is_mediation(key));
            [base, path].into_iter().chain(mediation.map(|(key, value)| token(key, value))).collect()
        }
        Kind::Driver => {
            action.values(attr::ALIAS).map(|it| token("alias", it)).chain([token("driver_name", name)]).collect()
        }
        Kind::User | Kind::Group => vec![token("name", name)],
        Kind::Legacy => vec![token("legacy_pkg", name), token("pkg", name)],
        Kind::License => vec![token("license", name)],
        Kind::Signature => {
            vec![token("signature", name), token("algorithm", action.get(attr::ALGORITHM).unwrap_or_default())]
        }
    };
    match action.payload() {
        Some(hash) if action.kind() == Kind::Signature => tokens.push(token("certificate", hash)),
        Some(hash) => tokens.extend([token("hash", hash), Token { shown: hash.into(), ..token("content", hash) }]),
        None => {}
    }
    tokens.extend(action.values(attr::CONTENT_HASH).map(|hash| token("pkg.content-hash", hash)));
    tokens
}

pub(super) fn without_publisher(fmri: &str) -> &str {
    let named = fmri.strip_prefix("pkg://").and_then(|rest| rest.split_once('/')).map(|(_, name)| name);
    named.or(fmri.strip_prefix("pkg:/")).unwrap_or(fmri)
}

fn of_setting<'a>(key: &'a str, value: &'a str) -> Vec<Token<'a>> {
    if matches!(key, setting::FMRI | setting::OLD_FMRI)
        && let Ok(fmri) = value.parse::<Fmri>()
    {
        let name = fmri.name();
        let stem = fmri.publisher().map_or_else(|| name.to_owned(), |publisher| format!("{publisher}/{name}"));
        let mut words = vec![stem.clone(), name.to_owned()];
        words.extend(name.match_indices('/').map(|(at, _)| name[at + 1..].to_owned()));
        if let Some(version) = fmri.version() {
            words.extend([version.release(), version.build()].map(str::to_owned));
            words.extend(version.timestamp().map(|time| time.to_string()));
        }
        return words.into_iter().map(|word| Token { key, word: word.into(), shown: stem.clone().into() }).collect();
    }
    let category = (key == setting::CLASSIFICATION).then(|| value.split_once(':').map_or(value, |(_, it)| it));
    let words = category.unwrap_or(value).split(|c: char| c.is_whitespace() || c == '/' && category.is_some());
    let words = words.filter(|word| !word.is_empty()).chain(category);
    words.map(|word| Token { key, word: word.into(), shown: category.unwrap_or(value).into() }).collect()
}
