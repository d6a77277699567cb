//! The flavor grammar.
//!
//! ```text
//! flavor = ["use:"] [use {"," use}] ["is:" {set}] ["target:" {set}]
//! use    = sense name ["." name]
//! set    = name ["(" sense name {"," sense name} ")"]
//! ```

use std::str::FromStr;

use nom::branch::alt;
use nom::bytes::complete::{tag, take_while1};
use nom::character::complete::{char, space0};
use nom::combinator::{cut, not, opt, recognize, success, value};
use nom::multi::{many0, separated_list1};
use nom::sequence::{delimited, preceded, terminated};
use nom::{IResult, Parser};

use crate::flavor::{Flags, Flavor, InstructionSets, Sense};
use crate::overrides::Override;

/// Text that is not a flavor.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{text}` is not a flavor: {problem} (a flavor looks like `ssl,~!gtk is: x86_64(avx2)`)")]
pub struct FlavorError {
    text: String,
    problem: String,
}

fn name(input: &str) -> IResult<&str, &str> {
    // A word that a colon follows is a keyword.
    let word = take_while1(|c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-');
    terminated(word, not(char(':'))).parse(input)
}

fn use_name(input: &str) -> IResult<&str, &str> {
    recognize((name, opt((char('.'), name)))).parse(input)
}

fn sense(input: &str) -> IResult<&str, Sense> {
    alt((
        value(Sense::PreferredOff, tag("~!")),
        value(Sense::Preferred, char('~')),
        value(Sense::Forbidden, char('!')),
        success(Sense::Required),
    ))
    .parse(input)
}

fn flags(flag_name: fn(&str) -> IResult<&str, &str>) -> impl Fn(&str) -> IResult<&str, Flags> {
    move |input| {
        separated_list1((space0, char(','), space0), (sense, flag_name))
            .map(|list| list.into_iter().map(|(sense, name)| (name.to_owned(), sense)).collect())
            .parse(input)
    }
}

fn sets(input: &str) -> IResult<&str, InstructionSets> {
    let set_flags = delimited((char('('), space0), cut(flags(name)), cut((space0, char(')'))));
    many0(preceded(space0, (name, opt(set_flags))))
        .map(|list| list.into_iter().map(|(name, flags)| (name.to_owned(), flags.unwrap_or_default())).collect())
        .parse(input)
}

fn flavor(input: &str) -> IResult<&str, Override> {
    let part = |keyword| opt(preceded((space0, tag(keyword)), sets));
    let parts = (opt(flags(use_name)), part("is:"), part("target:"));
    let (rest, (uses, is, target)) = delimited((space0, opt(tag("use:")), space0), parts, space0).parse(input)?;
    let (names_is, names_target) = (is.is_some(), target.is_some());
    let flavor =
        Flavor { uses: uses.unwrap_or_default(), is: is.unwrap_or_default(), target: target.unwrap_or_default() };
    Ok((rest, Override { flavor, names_is, names_target }))
}

impl FromStr for Override {
    type Err = FlavorError;

    fn from_str(text: &str) -> Result<Self, FlavorError> {
        let rest = match flavor(text) {
            Ok(("", parsed)) => return Ok(parsed),
            Ok((rest, _)) => rest,
            Err(nom::Err::Error(error) | nom::Err::Failure(error)) => error.input,
            Err(nom::Err::Incomplete(_)) => "",
        };
        let problem = if rest.is_empty() { "it ends too soon".to_owned() } else { format!("unexpected `{rest}`") };
        Err(FlavorError { text: text.to_owned(), problem })
    }
}

impl FromStr for Flavor {
    type Err = FlavorError;

    fn from_str(text: &str) -> Result<Self, FlavorError> {
        text.parse::<Override>().map(|parsed| parsed.flavor)
    }
}
