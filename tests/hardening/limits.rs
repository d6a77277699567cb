//! Past a limit, the refusal needs little memory and little processor time.

use fatpkg_test::Site;

/// What a command says as it fails within 1.25 GiB of data and 20 seconds of processor time.
fn refusal(site: &Site, command: &str) -> String {
    site.shell(&format!("ulimit -d 1310720 -t 20; {command}")).fails(1)
}

#[test]
fn an_action_that_is_too_long() {
    let site = Site::new();
    site.write("m", format!("dir path=a\nset name=a value={}", "x \\\n".repeat(1 << 20)));
    for command in ["fatpkg filter m", "pkgmogrify m", "pkgfmt -c m"] {
        let said = refusal(&site, command);
        assert!(said.contains("m:2") && said.contains("1 MiB") && said.len() < 1000, "{command}: {said:.300}");
    }
}

#[test]
fn too_many_actions() {
    let site = Site::new();
    site.write("m", "dir path=a\n".repeat(2_000_001));
    assert!(refusal(&site, "fatpkg filter m").contains("m:2000001:1: a manifest may have 2000000 actions"));
}

#[test]
fn a_file_with_no_end() {
    assert!(refusal(&Site::new(), "fatpkg filter /dev/zero").contains("512 MiB"));
}

#[test]
fn includes_that_go_too_deep() {
    let site = Site::new();
    (0..200).for_each(|depth| site.write(&format!("m{depth}"), format!("<include m{}>\n", depth + 1)));
    assert!(refusal(&site, "pkgmogrify m0").contains("100"));
}

#[test]
fn a_payload_that_inflates_past_its_size_is_stopped_there() {
    let site = Site::new();
    site.write("large", vec![0; 13 << 20]);
    for (number, action) in
        ["file data/small path=f", "file large path=f", "license data/small license=L"].iter().enumerate()
    {
        site.publish(&format!("r{number}"), "p@1", &[action]);
        site.shell(&format!(
            "for f in r{number}/publisher/test/file/*/*; do rm -f $f; head -c 200M /dev/zero | gzip -1 > $f; done"
        ))
        .ok();
        let said = refusal(
            &site,
            &format!("pkg image-create -p r{number} i{number}; ulimit -f 20000; pkg -R i{number} install p"),
        );
        assert!(said.contains("is damaged"), "{said}");
    }
}

#[test]
fn a_payload_of_no_declared_size_is_not_unpacked() {
    let site = Site::new();
    site.publish("r", "p@1", &["file data/f path=f"]);
    site.shell("sed -i 's/ pkg.size=2//' r/publisher/test/pkg/p/*; pkgrepo rebuild -s r; pkg image-create -p r i").ok();
    assert!(refusal(&site, "pkg -R i install p").contains("pkg.size"));
}

#[test]
fn the_longest_path_is_installed_updated_rolled_back_and_removed() {
    let site = Site::with_image("");
    let path = vec!["n".repeat(255); 16].join("/");
    assert_eq!(path.len(), 4095);
    for version in ["1", "2"] {
        let file = format!("file data/{version} path={path} preserve=renamenew");
        site.add_package(&format!("p@{version}"), &[&file, &format!("hardlink path=short target={path}")]);
    }
    site.pkg("install p@1").ok();
    site.edit("i/short", "edited\n");
    for command in ["update", "verify", "rollback", "uninstall p"] {
        site.pkg(command).ok();
    }
    site.write("m", format!("set name=pkg.fmri value=q@1\nlink path={}/x target=x", &path[1..]));
    assert!(site.run("publish -s r m").fails(1).contains("longer than 4095 bytes"));
}

#[test]
fn the_longest_action_is_published_and_installed() {
    let site = Site::with_image("");
    let start = "set name=note value=";
    site.add_package("p@1", &[&format!("{start}{}", "x".repeat((1 << 20) - start.len()))]);
    site.pkg("install p").ok();
    assert_eq!(site.installed(), "p@1");
}

#[test]
fn a_path_is_followed_through_forty_links() {
    let site = Site::with_image("");
    site.shell("mkdir i/s0; for n in $(seq 40); do ln -s s$((n - 1)) i/s$n; done").ok();
    site.add_package("p@1", &["file data/f path=s40/f"]);
    site.pkg("install p").ok();
    assert_eq!(site.read("i/s0/f"), "f\n");
}
