//! Versions as their authors spell them, such as `0.9.8k` or `1.0rc1nb2`, in pkgsrc's order.

use crate::Version;

/// The letters of a key, in their order. A run of zeros sorts with what follows it: `1.0rc1` < `1` < `1.0.1`.
const ALPHA: char = 'a';
const BETA: char = 'b';
const CANDIDATE: char = 'c';
const ZERO_BEFORE_PRERELEASE: char = 'd';
const END: char = 'e';
const ZERO_BEFORE_NUMBER: char = 'f';
const NUMBER: char = 'g';

const PRERELEASES: [(&str, char); 4] = [("alpha", ALPHA), ("beta", BETA), ("pre", CANDIDATE), ("rc", CANDIDATE)];

/// The leading digits without their leading zeros, and the rest.
fn number(text: &str) -> Option<(&str, &str)> {
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    (!digits.is_empty()).then(|| (digits.trim_start_matches('0'), rest))
}

/// The length comes first, so that a longer number sorts later: a `z` for each 25 digits, and a letter for the rest.
fn push_number(key: &mut String, digits: &str) {
    key.extend(std::iter::repeat_n('z', digits.len() / 25));
    key.push(char::from(b'a' + (digits.len() % 25) as u8));
    key.push_str(digits);
}

/// A key whose byte order is the order of versions. Equal versions, such as `1` and `1.0`, have equal keys.
///
/// `alpha`, `beta` and `rc` (or `pre`) come before the release, a letter counts as a further number, and `nb2` is a
/// revision. A comma ends the version, since in IPS the build follows it.
///
/// ```
/// use fatpkg_manifest::canover;
///
/// assert!(["1.0alpha3", "1.0rc1", "1.0", "1.0nb2", "1.0.1", "1.9", "1.10"].map(canover).is_sorted());
/// ```
pub fn canover(version: &str) -> String {
    let version = version.split(',').next().unwrap_or_default().trim().to_ascii_lowercase();
    let (mut key, mut rest, mut zeros, mut revision) = (String::new(), version.as_str(), 0, "");
    let mut push = |zeros: &mut usize, mark: char, digits: &str| {
        let zero = if mark == NUMBER { ZERO_BEFORE_NUMBER } else { ZERO_BEFORE_PRERELEASE };
        key.extend(std::iter::repeat_n(zero, std::mem::take(zeros)).chain([mark]));
        if mark == NUMBER {
            push_number(&mut key, digits);
        }
    };
    while let Some(next) = rest.chars().next() {
        if let Some((digits, after)) = number(rest) {
            if digits.is_empty() {
                zeros += 1
            } else {
                push(&mut zeros, NUMBER, digits)
            }
            rest = after;
        } else if let Some((word, mark)) = PRERELEASES.into_iter().find(|(word, _)| rest.starts_with(word)) {
            push(&mut zeros, mark, "");
            rest = &rest[word.len()..];
        } else if let Some(found) = rest.strip_prefix("nb").and_then(number) {
            (revision, rest) = found;
        } else {
            zeros += 1;
            if next.is_ascii_lowercase() && !rest.starts_with("pl") {
                push(&mut zeros, NUMBER, &(next as u8 - b'a' + 1).to_string());
            }
            rest = rest.strip_prefix("pl").unwrap_or(&rest[next.len_utf8()..]);
        }
    }
    key.push(END);
    push_number(&mut key, revision);
    key
}

impl Version {
    /// The nearest IPS version to an upstream one: its leading numbers, with any `nb` revision as the branch.
    pub fn from_upstream(version: &str) -> Option<Self> {
        fn or_zero(digits: &str) -> &str {
            if digits.is_empty() { "0" } else { digits }
        }
        let (mut numbers, mut rest) = (Vec::new(), Some(version));
        while let Some((digits, after)) = rest.and_then(number) {
            numbers.push(or_zero(digits));
            rest = after.strip_prefix('.');
        }
        let revision = version.rsplit_once("nb").and_then(|(_, rest)| number(rest));
        let branch = revision.map(|(digits, _)| format!("-{}", or_zero(digits))).unwrap_or_default();
        (numbers.join(".") + &branch).parse().ok()
    }
}
