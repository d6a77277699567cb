//! What scripts read.

use fatpkg_test::Site;
use insta::assert_snapshot;

fn site() -> Site {
    let site = Site::with_image("");
    let actions = [
        "set name=pkg.summary value=\"The tide table\"",
        "set name=variant.arch value=i386 value=sparc",
        "file data/i path=bin/tide variant.arch=i386",
        "file data/s path=bin/tide-s variant.arch=sparc",
        "file data/doc path=doc facet.doc=true",
        "link path=bin/t target=tide mediator=t mediator-version=1",
    ];
    site.add_package("sea/tide@1.4-0.1", &actions);
    site.add_package("harbor@1", &["depend type=require fmri=sea/tide"]);
    site.pkg("install harbor").ok();
    site.add_package("harbor@2", &[]);
    site.add_package("buoy@1", &["set name=pkg.obsolete value=true"]);
    site
}

fn transcript(commands: &[&str]) -> String {
    site().transcript(commands).replace('\t', "|")
}

#[test]
fn list() {
    assert_snapshot!(transcript(&["list", "list -aH", "list -afvH harbor", "list -nvHg r", "list -uH", "list -sH tide", "list -F json tide", "list -H tide nope", "list -q nope"]), @r#"
    $ list
    NAME (PUBLISHER)                                  VERSION                    IFO
    harbor                                            1                          im-
    sea/tide                                          1.4-0.1                    i--
    $ list -aH
    buoy                                              1                          --o
    harbor                                            1                          im-
    sea/tide                                          1.4-0.1                    i--
    $ list -afvH harbor
    pkg://test/harbor@2:TIME                                         ---
    pkg://test/harbor@1:TIME                                         im-
    $ list -nvHg r
    pkg://test/buoy@1:TIME                                           --o
    pkg://test/harbor@2:TIME                                         ---
    pkg://test/sea/tide@1.4-0.1:TIME                                 i--
    $ list -uH
    harbor                                            1                          im-
    $ list -sH tide
    sea/tide                                                The tide table
    $ list -F json tide
    [{"flags":"i--","namepub":"sea/tide","version":"1.4-0.1"}]
    $ list -H tide nope
    sea/tide                                          1.4-0.1                    i--
    ! fatpkg: no package that matches `nope` is installed
    [3]
    $ list -q nope
    [1]
    "#);
}

#[test]
fn contents_and_search() {
    let commands = [
        "contents tide",
        "contents -H -t link -o action.name,path,target",
        "contents -m -g r harbor",
        "contents -t depend harbor",
        "contents -a path=none",
        "search -l doc OR missing",
        "search -H table",
        "search -H tide-s",
        "search -Hf tide-s",
        "search -lp depend::sea/tide",
    ];
    assert_snapshot!(transcript(&commands), @"
    $ contents tide
    PATH
    bin/t
    bin/tide
    doc
    $ contents -H -t link -o action.name,path,target
    link|bin/t|tide
    $ contents -m -g r harbor
    set name=pkg.fmri value=pkg://test/harbor@2,5.11:TIME
    $ contents -t depend harbor
    TYPE    FMRI
    require sea/tide
    $ contents -a path=none
    ! fatpkg: no matching actions found in the listed packages
    [1]
    $ search -l doc OR missing
    INDEX      ACTION VALUE PACKAGE
    basename   file   doc   pkg:/sea/tide@1.4-0.1
    $ search -H table
    pkg.summary|set|The tide table|pkg:/sea/tide@1.4-0.1
    $ search -H tide-s
    [1]
    $ search -Hf tide-s
    basename|file|bin/tide-s|pkg:/sea/tide@1.4-0.1
    $ search -lp depend::sea/tide
    PACKAGE       PUBLISHER
    pkg:/harbor@1 test
    ");
}

#[test]
fn info() {
    let site = site();
    let lines: String = site
        .pkg("info tide")
        .ok()
        .lines()
        .filter(|it| !it.contains("Date") && !it.contains("Time"))
        .map(|it| format!("{it}\n"))
        .collect();
    assert_snapshot!(lines, @"
         Name: sea/tide
      Summary: The tide table
        State: Installed
    Publisher: test
      Version: 1.4
       Branch: 0.1
         Size: 6.00 B
         FMRI: pkg://test/sea/tide@1.4-0.1:TIME
    ");
    assert_eq!(site.transcript(&["info -q tide", "info -q buoy"]), "$ info -q tide\n$ info -q buoy\n[1]\n");
}

#[test]
fn settings_and_history() {
    let commands = [
        "variant -vH -F tsv",
        "facet -aH -F tsv",
        "mediator",
        "set-property colour red blue",
        "remove-property-value colour red",
        "property colour rollback-limit",
        "set-property rollback-limit many",
        "history -o operation,outcome,reason",
        "purge-history",
        "history -Ho operation -t 2000-01-01T00:00:00-now",
    ];
    assert_snapshot!(transcript(&commands), @"
    $ variant -vH -F tsv
    variant.arch|i386
    variant.arch|sparc
    $ facet -aH -F tsv
    facet.doc|True|system
    $ mediator
    MEDIATOR VER. SRC. VERSION IMPL. SRC. IMPLEMENTATION
    t        system    1       system
    $ set-property colour red blue
    $ remove-property-value colour red
    $ property colour rollback-limit
    PROPERTY       VALUE
    colour         blue
    rollback-limit 5
    $ set-property rollback-limit many
    ! fatpkg: `rollback-limit` is a whole number, 0 or more
    [1]
    $ history -o operation,outcome,reason
    OPERATION                OUTCOME   REASON
    image-create             Succeeded None
    install                  Succeeded None
    set-property             Succeeded None
    remove-property-value    Succeeded None
    set-property             Failed    `rollback-limit` is a whole number, 0 or more
    $ purge-history
    ! History purged.
    $ history -Ho operation -t 2000-01-01T00:00:00-now
    purge-history
    ");
}

#[test]
fn a_parsable_plan() {
    let mut plan: serde_json::Value =
        serde_json::from_str(&site().pkg("update -n --parsable=0 --reject tide").ok()).unwrap();
    plan.as_object_mut().unwrap().retain(|_, value| value.as_array().is_some_and(|list| !list.is_empty()));
    assert_snapshot!(plan, @r#"
    {"change-mediators":[["t",[["1","system"],[null,null]],[[null,"system"],[null,null]]]],"change-packages":[["pkg://test/harbor@1,5.11:TIME","pkg://test/harbor@2,5.11:TIME"]],"remove-packages":["pkg://test/sea/tide@1.4,5.11-0.1:TIME"]}
    "#);
}
