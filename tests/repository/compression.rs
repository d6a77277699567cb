//! The property `repository/compression`.

use fatpkg_test::{Depot, Site, hash, noise};

/// Compares each payload with what Python's gzip makes of its content, and prints how many there are.
const COMPARE: &str = r#"python3 - <<'END'
import glob, gzip, io
names = glob.glob("repo/publisher/test/file/*/*")
for name in names:
    stored, again = open(name, "rb").read(), io.BytesIO()
    with gzip.GzipFile(fileobj=again, mode="wb", mtime=0) as out:
        out.write(gzip.decompress(stored))
    assert stored == again.getvalue(), name
print(len(names))
END"#;

fn text(lines: u64) -> String {
    (0..lines).map(|number| format!("line {} of {}\n", number * number % 9973, number % 71)).collect()
}

#[test]
fn payloads_are_those_of_pythons_zlib_by_every_route() {
    let site = Site::new();
    site.create(&[], "repo");
    assert!(site.run("repo set -s repo repository/compression=best").fails(1).contains("expected fast or pkg5"));
    site.run("repo set -s repo repository/compression=pkg5").ok();
    site.write("empty", "");
    site.write("text", text(30_000));
    site.write("noise", noise(200_000));
    // This one is too large to be held whole.
    site.write("large", [text(5000).into_bytes(), vec![0; 13 << 20], noise(70_000)].concat());
    let files = ["empty", "text", "noise", "large"].map(|name| format!("file {name} path={name}"));
    site.publish("repo", "direct@1", &files.each_ref().map(String::as_str));

    let depot = Depot::start(&site, "-d repo");
    site.write("sent", text(4000));
    site.publish(&depot.url, "sent@1", &["file sent path=sent"]);
    site.write("added", text(3000));
    site.shell(
        r#"eval "$(pkgsend -s repo open added@1)"; pkgsend -s repo add license added license=a; pkgsend -s repo close"#,
    )
    .ok();
    assert_eq!(site.shell(COMPARE).ok(), "6\n");
    site.assert_intact("repo");
}

#[test]
fn fix_restores_pkg5s_bytes() {
    let site = Site::new();
    site.write("text", text(4000));
    site.publish("fast", "tide@1", &["file text path=text"]);
    site.create(&[], "repo");
    site.run("repo set -s repo repository/compression=pkg5").ok();
    site.publish("repo", "tide@1", &["file text path=text"]);
    let name = hash(text(4000));
    let stored = |repository: &str| site.path(&format!("{repository}/publisher/test/file/{}/{name}", &name[..2]));
    fs_err::rename(stored("fast"), stored("repo")).unwrap();
    site.run("repo verify -s repo").fails(1);
    site.run("repo fix -s repo").ok();
    assert_eq!(site.fmris(&[], "repo").len(), 1);
    assert_eq!(site.shell(COMPARE).ok(), "1\n");
}
