//! pkg5's query language, through `search/1`.

use fatpkg_repo::Repository;
use fatpkg_repo::search::Query;
use fatpkg_test::{Depot, Site, escaped};
use insta::assert_snapshot;

fn served(arguments: &str) -> (Site, Depot) {
    let site = Site::new();
    let harbor = [
        "set name=pkg.summary value='A harbour web server'",
        "set name=info.classification value='org.example:Web Services/Servers'",
        "file data/one path=usr/bin/harbor",
        "link path=usr/bin/hb target=harbor",
        "depend type=require fmri=pkg:/lib/tide@1",
    ];
    site.publish("repo", "web/harbor@1.2", &harbor);
    site.publish(
        "repo",
        "lib/tide@1.4",
        &["set name=pkg.summary value='Tables for the web'", "file data/two path=usr/lib/libtide.so.1"],
    );
    let depot = Depot::start(&site, &format!("-d repo {arguments}"));
    (site, depot)
}

#[test]
fn queries_find_the_same_in_a_directory_and_through_a_depot() {
    let (site, depot) = served("");
    let without_search = Depot::start(&site, "-d repo --disable-ops search");
    let places = [&site.path("repo").display().to_string(), &depot.url, &without_search.url];
    let repositories = places.map(|place| Repository::open(&place.parse().unwrap()).unwrap());
    let found = |text: &str| {
        let query = Query::parse(text, false, false).unwrap();
        let [hits, others @ ..] =
            repositories.each_ref().map(|it| it.search(&"test".parse().unwrap(), &query).unwrap());
        assert!(others.iter().all(|other| *other == hits), "{text}");
        let line = |hit: &fatpkg_repo::search::Hit| {
            let found = hit.found.as_ref().map(|it| format!(" {} {}", it.index(), it.value()));
            format!("  {}{}\n", hit.fmri.name(), found.unwrap_or_default())
        };
        format!("{text}\n{}", hits.iter().map(line).collect::<String>())
    };
    let queries = [
        "HARBOR",
        "/usr/bin/h?",
        "libtide.so.[0-9]",
        ":depend::lib/tide",
        "lib:::web",
        "link:path:",
        "web server",
        "'web serv'",
        "pkg.summary:'for the'",
        "basename:(hb OR harbor)",
        "services",
        "<tables> AND <libtide*>",
        "<tables libtide*>",
        "(:::hb OR :::1.4)",
        "nothing",
    ];
    assert_snapshot!(queries.map(found).concat(), @"
    HARBOR
      web/harbor pkg.fmri test/web/harbor
      web/harbor basename usr/bin/harbor
    /usr/bin/h?
      web/harbor path usr/bin/hb
    libtide.so.[0-9]
      lib/tide basename usr/lib/libtide.so.1
    :depend::lib/tide
      web/harbor require pkg:/lib/tide@1
    lib:::web
      lib/tide pkg.summary Tables for the web
    link:path:
      web/harbor path usr/bin/hb
    web server
      web/harbor pkg.summary A harbour web server
    'web serv'
      web/harbor pkg.summary A harbour web server
      web/harbor info.classification Web Services/Servers
    pkg.summary:'for the'
      lib/tide pkg.summary Tables for the web
    basename:(hb OR harbor)
      web/harbor basename usr/bin/harbor
      web/harbor basename usr/bin/hb
    services
      web/harbor info.classification Web Services/Servers
    <tables> AND <libtide*>
      lib/tide
    <tables libtide*>
    (:::hb OR :::1.4)
      lib/tide pkg.fmri test/lib/tide
      web/harbor basename usr/bin/hb
    nothing
    ");
}

#[test]
fn a_request_can_page_and_hold_several_queries() {
    let (_site, depot) = served("");
    let names = |text: String| text.lines().map(|line| line.split('@').next().unwrap()).collect::<Vec<_>>().join("\n");
    let form = "0=False_1_None_None_web+tables&1=False_1_1_1_web&2=True_1_None_None_WEB";
    assert_snapshot!(names(depot.send("POST /search/1/", &[], form.as_bytes()).ok()), @"
    Return from search v1
    0 1 pkg:/lib/tide
    1 1 pkg:/web/harbor
    ");
    assert_eq!(depot.get("/test/search/1/False_2_None_None_nothing").status, 204);
    assert!(depot.get("/search/0/hb").ok().ends_with(" link usr/bin/hb\n"));
}

#[test]
fn a_faulty_or_extravagant_query_is_refused() {
    let (_site, depot) = served("");
    let (deep, long, starry) = ("(".repeat(5000), "a ".repeat(101), "*a".repeat(9));
    let reason = |text: &str| {
        let refusal = depot.get(&format!("/search/1/False_2_None_None_{}", escaped(text))).refusal();
        format!("{} {}\n", &refusal[..3], refusal.rsplit(": ").next().unwrap())
    };
    assert_snapshot!(["", "(a", "a)", "'a", "a OR", "<a> AND b", &deep, &long, &starry].map(reason).concat(), @"
    400 the query lacks a word to search for
    400 the query lacks a closing `)`
    400 the query has a `)` that closes nothing
    400 the query lacks a closing quote
    400 the query lacks a word to search for
    400 AND and OR cannot join a query for packages, in &lt; &gt;, with one for actions
    400 a query may be nested 128 deep at most
    400 a query may have 100 terms at most
    400 a word may have 1024 bytes and 8 `*` at most
    ");
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        cases: 2000,
        ..Default::default()
    })]

    #[test]
    fn hits_are_actions_of_the_manifest_whatever_the_query(text in r#"([()<>:'"*\\\[ aéİ]|AND | OR |p<){0,12}"#) {
        if let Ok(query) = Query::parse(&text, false, false) {
            for hit in query.hits(&"a@1".parse().unwrap(), "link path=a target=é\n") {
                assert_eq!(hit.found.map(|it| it.action.to_string()), (!query.wants_packages()).then(|| "link path=a target=é".into()));
            }
        }
    }
}
