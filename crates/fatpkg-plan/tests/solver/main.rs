//! Runs the solver cases in `cases/`. `README.md` describes their format.

#![allow(clippy::unwrap_used, reason = "a malformed case should fail the test")]

mod random;
mod scenario;

use std::fs;
use std::path::Path;

use scenario::Scenario;
use similar::TextDiff;

/// A report for each case in `text` that fails.
fn failures(file: &str, text: &str) -> Vec<String> {
    let lines: Vec<(usize, &str)> = (1..).zip(text.lines()).filter(|(_, line)| !line.starts_with('#')).collect();
    let (mut shared, mut failures, mut cases) = (Vec::new(), Vec::new(), 0);
    for paragraph in lines.split(|(_, line)| line.trim().is_empty()) {
        let Some(at) = paragraph.iter().position(|(_, line)| line.starts_with("$ ")) else {
            shared.extend_from_slice(paragraph);
            continue;
        };
        cases += 1;
        let last = paragraph.iter().rposition(|(_, line)| line.starts_with("$ ")).unwrap_or(at);
        let requests: Vec<&str> = paragraph[at..=last].iter().map(|(_, line)| &line[2..]).collect();
        let (number, request) = paragraph[last];
        let setup: Vec<&str> = shared.iter().chain(&paragraph[..at]).map(|(_, line)| *line).collect();
        let expected: String = paragraph[last + 1..].iter().map(|(_, line)| format!("{line}\n")).collect();
        match std::panic::catch_unwind(|| Scenario::parse(&setup).answer(&requests)) {
            Ok(actual) if actual == expected => {}
            Ok(actual) => {
                let diff = TextDiff::from_lines(&expected, &actual);
                let diff = diff.unified_diff().header("expected", "actual").to_string();
                failures.push(format!("{file}:{number}: {request}\n{diff}"));
            }
            Err(_) => failures.push(format!("{file}:{number}: {request}\npanicked\n")),
        }
    }
    if cases == 0 {
        failures.push(format!("{file}: there is no case\n"));
    }
    failures
}

#[test]
fn every_case_gives_its_answer() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/solver/cases");
    let mut files: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    assert!(!files.is_empty());
    let mut all = Vec::new();
    for file in files {
        all.extend(failures(&file.display().to_string(), &fs::read_to_string(&file).unwrap()));
    }
    assert!(all.is_empty(), "{} failed:\n\n{}", all.len(), all.join("\n"));
}

#[test]
fn a_wrong_answer_is_reported_with_its_place_and_a_diff() {
    assert_eq!(
        failures("wrong.txt", "package a@1\n\n$ install a\na@2 manual\n"),
        ["wrong.txt:3: $ install a\n--- expected\n+++ actual\n@@ -1 +1 @@\n-a@2 manual\n+a@1 manual\n"]
    );
}
