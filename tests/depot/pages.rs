//! The pages, as text.

use fatpkg_test::{Depot, Site, escaped};
use insta::assert_snapshot;

pub(crate) const HOSTILE: &str = "<script>document.title='taken'</script><img src=x onerror=alert(1)>";

/// A repository with a fat package, `web/harbor`, and one whose every text is markup.
pub(crate) fn showcase() -> Site {
    let site = Site::new();
    for (name, size) in [("page", 6000), ("guide", 41_000), ("guide-fr", 43_000), ("icons", 380_000)] {
        site.write(name, name.repeat(size / name.len()));
    }
    for (architecture, size) in [("i386", 210_000), ("aarch64", 190_000)] {
        for (flavor, size) in [("!ssl", size), ("ssl", size + 95_000)] {
            site.write("program", "x".repeat(size));
            let mut actions = vec![
                "set name=pkg.summary value='A small web server'".to_owned(),
                format!("set name=pkg.flavor value={flavor}"),
                "file program path=usr/bin/harbor mode=0755".into(),
                "link path=usr/bin/httpd target=harbor".into(),
                "file icons path=usr/share/harbor/icons.svg".into(),
                "file page path=usr/share/man/man8/harbor.8 facet.doc.man=true".into(),
                "file guide path=usr/share/doc/harbor/guide.html facet.doc.html=true".into(),
                "file guide-fr path=usr/share/locale/fr/harbor.mo facet.locale.fr=true".into(),
            ];
            actions.extend((flavor == "ssl").then(|| "depend type=require fmri=library/tls@3".into()));
            site.publish(
                &format!("{architecture}{flavor}"),
                "web/harbor@2.4",
                &Vec::from_iter(actions.iter().map(String::as_str)),
            );
        }
    }
    site.publish("repo", "library/tls@3", &["set name=pkg.summary value='Transport security for web servers'"]);
    site.run("merge -d repo -s arch=i386,i386ssl -s arch=i386,i386!ssl -s arch=aarch64,aarch64ssl -s arch=aarch64,aarch64!ssl").ok();
    let hostile = [
        "set name=pkg.summary value=\"X\"",
        "set name=pkg.description value=\"X\"",
        "link path=\"X\" target=\"X\" variant.odd=\"X\" facet.<b>=true",
    ];
    site.publish(
        "repo",
        "hostile@1",
        &hostile.map(|action| action.replace('X', HOSTILE)).each_ref().map(String::as_str),
    );
    site
}

/// The text of some columns of a table's body.
fn table(page: &str, id: &str, columns: std::ops::Range<usize>) -> String {
    let body = page.split(&format!("id=\"{id}\"")).nth(1).unwrap().split("</table>").next().unwrap();
    let text = |cell: &str| cell.split('<').map(|part| part.split_once('>').map_or("", |it| it.1)).collect::<String>();
    let row = |row: &str| {
        row.split("<td").skip(1 + columns.start).take(columns.len()).map(text).collect::<Vec<_>>().join(" | ")
    };
    body.split("<tr").skip(2).map(|it| row(it).trim_end().to_owned() + "\n").collect()
}

#[test]
fn a_package_shows_its_builds_and_what_an_image_really_gets() {
    let site = showcase();
    let depot = Depot::start(&site, "-d repo");
    let page = depot.get("/package?fmri=harbor&variant.arch=i386&flavor=ssl&facet.doc.html=false").ok();
    assert_snapshot!(table(&page, "builds", 0..6), @"
    aarch64 | ssl | 5 | 459.0 KiB | 278.3 KiB | 737.3 KiB
    aarch64 | !ssl | 5 | 459.0 KiB | 185.5 KiB | 644.5 KiB
    i386 | ssl | 5 | 459.0 KiB | 297.9 KiB | 756.8 KiB
    i386 | !ssl | 5 | 459.0 KiB | 205.1 KiB | 664.1 KiB
    ");
    assert_snapshot!(table(&page, "actions", 0..2), @"
    file | usr/bin/harbor
    link | usr/bin/httpd
    file | usr/share/harbor/icons.svg
    file | usr/share/locale/fr/harbor.mo
    file | usr/share/man/man8/harbor.8
    set | pkg.flavor
    set | pkg.fmri
    set | pkg.summary
    set | variant.arch
    depend | library/tls@3
    ");

    site.run("image-create -F -p repo --variant arch=i386 --flavor ssl --facet doc.html=false image").ok();
    site.run("-R image install harbor").ok();
    let installed = site.shell("cd image; find usr ! -type d | sort").ok();
    assert_eq!(
        table(&page, "actions", 1..2).split_inclusive('\n').filter(|it| it.starts_with("usr/")).collect::<String>(),
        installed
    );

    assert!(depot.get("/package?fmri=harbor&variant.arch=sparc").ok().contains("cannot install this package"));
    assert!(depot.get("/package?fmri=harbor&flavor=gtk").ok().contains("is not built for these variants"));
    assert_eq!(
        ["/package?fmri=absent", "/package", "/package?fmri=harbor&flavor=(("].map(|it| depot.get(it).status),
        [404, 400, 400]
    );
}

#[test]
fn packages_are_listed_searched_and_paged() {
    let site = showcase();
    let depot = Depot::start(&site, "-d repo");
    assert_eq!(table(&depot.get("/?q=WEB").ok(), "packages", 0..1), "web/harbor\nlibrary/tls\n");
    assert_snapshot!(table(&depot.get("/?q=httpd&in=contents").ok(), "results", 0..4), @"
    web/harbor | 2.4 | link | usr/bin/httpd
    ");
    assert_eq!(depot.get("/test/").header("location"), "../?publisher=test");

    let links: Vec<String> = (0..600).map(|number| format!("link path=l{number:03} target=x")).collect();
    site.publish("repo", "web/harbor@10", &Vec::from_iter(links.iter().map(String::as_str)));
    assert!(table(&depot.get("/").ok(), "packages", 0..2).contains("web/harbor | 10\n"));
    assert!(table(&depot.get("/package?fmri=harbor&page=99").ok(), "actions", 1..2).starts_with("l500\n"));
}

#[test]
fn on_a_label_the_last_commit_is_shown_as_the_newest() {
    let site = Site::new();
    site.shell("fatpkg repo create repo").ok();
    for version in [2, 1] {
        site.write("m", format!("set name=pkg.fmri value=app@{version}\nlink path=v{version} target=x\n"));
        site.run("publish -s repo --label v@x:trunk m").ok();
    }
    let depot = Depot::start(&site, "-d repo");
    assert_eq!(table(&depot.get("/").ok(), "packages", 0..2), "app | 1\n");
    assert!(table(&depot.get("/package?fmri=app").ok(), "actions", 1..2).starts_with("v1\n"));
}

#[test]
fn a_package_with_countless_combinations_shows_the_first() {
    let site = Site::new();
    let links: Vec<String> =
        (0..60).map(|number| format!("link path=l{number} target=x variant.v{number}=true")).collect();
    site.publish("repo", "wide@1", &Vec::from_iter(links.iter().map(String::as_str)));
    let page = Depot::start(&site, "-d repo").get("/package?fmri=wide").ok();
    assert!(table(&page, "builds", 0..1).lines().count() == 64 && page.contains("Only the first 64"));
}

#[test]
fn text_from_packages_and_visitors_stays_text() {
    let site = showcase();
    let (depot, text) = (Depot::start(&site, "-d repo"), escaped(HOSTILE));
    let paths = [
        "/",
        "/package?fmri=hostile&variant.odd=X",
        "/?q=X",
        "/?q=hostile:::&in=contents",
        "/package?fmri=X",
        "/?publisher=X",
        "/info/0/X",
    ];
    for path in paths {
        let page = String::from_utf8(depot.get(&path.replace('X', &text)).body).unwrap();
        assert!(
            page.contains("&lt;img src=x") && !["<script", "<img", "<b>"].iter().any(|it| page.contains(it)),
            "{path}: {page}"
        );
    }
}
