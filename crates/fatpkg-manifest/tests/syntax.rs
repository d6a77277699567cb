//! Reading and printing manifests.
#![allow(clippy::unwrap_used)]

use fatpkg_manifest::{Action, Kind, Manifest};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn reprinted(text: &str) -> String {
    text.parse::<Action>().unwrap().to_string()
}

fn errors(bytes: &[u8]) -> String {
    Manifest::read("m", bytes).unwrap_err().to_string()
}

#[test]
fn printing_is_pkg5s() {
    for (written, printed) in [
        ("file path=/a mode=0644", "file NOHASH mode=0644 path=a"),
        ("file hash='a b' path=a group=bin", r#"file group=bin hash="a b" path=a"#),
        (r#"set name=a value='say "hi"'"#, r#"set name=a value='say "hi"'"#),
        (r#"set name=a value="it's \"so\"""#, r#"set name=a value="it's \"so\"""#),
        (r#"set name=a value="one " 'two'"#, r#"set name=a value="one two""#),
        (r#"set name=a value="a \d""#, r#"set name=a value="a \d""#),
        ("set short=form", "set name=short value=form"),
        ("link path=$(A) target=x n=$(B) n=c", r#"link n=$(B) n=c path="$(A)" target=x"#),
        ("driver name=e alias=z alias=a", "driver alias=z alias=a name=e"),
        ("signature algorithm=sha256 value=1", "signature algorithm=sha256 value=1"),
    ] {
        assert_eq!(reprinted(written), printed);
    }
}

#[test]
fn every_error_comes_with_its_line_and_column() {
    let text = "flie path=a\n# fine\nlink path=a \\\n    target=\"open\ndir pth=a\nset name=a value=b c\n";
    let errors = errors(text.as_bytes());
    let lines: Vec<&str> = errors.lines().collect();
    assert!(lines[0].starts_with("m:1:1: `flie` is not an action type") && lines[0].ends_with("did you mean `file`?"));
    assert_eq!(lines[1], "m:4:12: this \" is left open");
    assert_eq!(lines[2], "m:5:1: a dir action needs `path`; did you mean `path` for `pth`?");
    assert_eq!(lines[3], "m:6:20: expected `name=value`, found `c`; a value with spaces needs quotes");
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let clean = "set name=a \\\n    value=\"é 世\"\nlink path=a target=b\n";
    let expected = Manifest::parse("m", clean).unwrap();
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        clean.replace('\n', " \t\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        clean.trim_end().into(),
    ] {
        assert_eq!(Manifest::read("m", &bytes).unwrap(), expected);
    }
}

#[test]
fn a_legacy_code_page_is_named() {
    assert!(errors(b"# ok\r\nset name=a value=caf\xe9\n").starts_with("m:2:21: byte 0xE9 is not UTF-8"));
}

#[test]
fn an_overlong_action_is_refused() {
    let text = format!("set name=a {}", "value=b \\\n".repeat(200_000));
    assert_eq!(errors(text.as_bytes()), "m:1:1: this action is longer than 1 MiB");
}

#[test]
fn what_cannot_be_installed_is_reported() {
    for (text, expected) in [
        ("dir path=../a mode=0755 owner=a group=b", "`..` could lead outside"),
        ("dir path=a mdoe=0755 owner=a group=b", "did you mean `mode` for `mdoe`?"),
        ("dir path=a mode=0999 owner=a group=b", "`0999` is not a mode"),
        ("hardlink path=a/b target=../../c", "it leaves the image"),
        ("link path=a target=b mediator=m", "needs `mediator-version`"),
        ("depend type=requier fmri=a", "did you mean `require`?"),
        ("user username=a:0 group=b", "cannot be the `username`"),
        ("set name=pkg.flavor value=ssl\nlink path=a target=b flavor=tls", "[tls] is not declared"),
    ] {
        let problems = Manifest::parse("m", text).unwrap().problems().to_string();
        assert!(problems.contains(expected), "{problems}");
    }
}

fn action() -> impl Strategy<Value = Action> {
    let kinds = "set depend group user dir file hardlink link driver license legacy signature";
    let kind = prop::sample::select(kinds.split(' ').map(|name| name.parse().unwrap()).collect::<Vec<Kind>>());
    let value = || r#"[ab \t"'\\=$(#é世\u{a0}]{0,6}"#;
    let attributes = prop::collection::vec(("[g-i][a-c.]{0,2}", value()), 0..5);
    (kind, value(), attributes).prop_map(|(kind, payload, attributes)| {
        let mut action = Action::new(kind).with(kind.key_attribute(), "key");
        if kind == Kind::Set {
            action.add("value", &payload);
        } else if kind.has_payload() {
            action.set_payload(&payload);
        }
        attributes.iter().fold(action, |action, (name, value)| action.with(name, value))
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default() })]

    #[test]
    fn printing_then_parsing_gives_the_same_actions(actions in prop::collection::vec(action(), 1..4)) {
        let manifest = Manifest { actions };
        prop_assert_eq!(Manifest::read("m", manifest.to_string().as_bytes()).unwrap(), manifest);
    }

    #[test]
    fn any_text_parses_stably_or_has_a_placed_error(text in r#"(file|set|path|name|value|hash|[ =\\"'\né/]){0,14}"#) {
        match Manifest::parse("m", &text) {
            Ok(manifest) => prop_assert_eq!(Manifest::parse("m", &manifest.to_string()).unwrap(), manifest),
            Err(problems) => prop_assert!(problems.0.iter().all(|problem| problem.origin.is_some())),
        }
    }
}
