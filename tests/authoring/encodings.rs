//! Every tool reads a file as people really save it.

use crate::site_with;

const MANIFEST: &str =
    "set name=pkg.fmri value=a@1\nset name=pkg.summary \\\n    value=\"Café\"\ndir path=usr mode=0644\n";
const TRANSFORMS: &str = "<transform dir \\\n    -> default owner root>\n";
const CONFIG: &str = "[pkglint]\nlog_level = ERROR\n";

fn forms(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
        text.replace('\n', " \t\n").replace("    ", "\t").into(),
        text.trim_end().into(),
    ]
}

#[test]
fn every_form_gives_the_clean_result() {
    let files = [("m", MANIFEST), ("t", TRANSFORMS), ("rc", CONFIG), ("other", "dir path=usr\n")];
    let script = "pkgmogrify m t; pkgfmt <m; pkgfmt <t; pkgdiff m other || true; pkglint -f rc m || true
        pkgdepend resolve -Somv m | pkgfmt; cp m copy; pkgfmt copy; cat copy";
    let site = site_with(&files);
    let clean = site.shell(script).to_string();
    assert!(clean.contains("dir mode=0644 owner=root path=usr") && !clean.contains("WARNING"), "{clean}");
    for (name, text) in &files[..3] {
        for form in forms(text) {
            site.write(name, &form);
            assert_eq!(site.shell(script).to_string(), clean, "{name}: {}", form.escape_ascii());
        }
    }
}

#[test]
fn a_legacy_code_page_is_named_with_its_line() {
    let site = site_with(&[]);
    site.write("m", b"dir path=a\nset name=a value=Caf\xe9\n");
    for (command, status) in [
        ("mogrify m", 1),
        ("fmt m", 1),
        ("diff m m", 3),
        ("depend generate -d . m", 1),
        ("lint m", 1),
        ("lint -Lf m", 2),
    ] {
        let message = site.run(command).fails(status);
        assert!(message.contains("m:2:") && message.contains("legacy code page"), "{command}: {message}");
    }
}
