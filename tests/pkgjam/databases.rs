use fatpkg_test::{Site, code_blocks};
use insta::assert_snapshot;

use crate::{RECIPES, rows, site_with_image};

fn populated() -> Site {
    let site = Site::new();
    site.publish(
        "repo",
        "libxml2@2.9",
        &["set name=pkg.summary value=\"XML,\tfast\"", "set name=pkg.human-version value=2.9k"],
    );
    site.publish("repo", "xslt@1", &["depend type=require fmri=libxml2@2.7", "file data/x path=usr/bin/xslt"]);
    site.publish(
        "repo",
        "xmlto@1",
        &["depend type=require-any fmri=libxml2 fmri=expat", "set name=pkg.flavor value=~!pdf"],
    );
    site.publish("repo", "entire@1", &["depend type=incorporate fmri=libxml2@2.9"]);
    site.shell(&format!("pkg image-create -p repo i; pkg -R i install xslt; pkg -R i import recipes {RECIPES}")).ok();
    site
}

#[test]
fn the_documented_queries_run() {
    let (_, script) = code_blocks(include_str!("../../docs/databases.md")).next().unwrap();
    assert_snapshot!(populated().shell(&script.replace("-R image", "-R i")), @r#"
    name   type        first beyond
    entire incorporate 2.9   2.10
    xmlto  require-any
    xslt   require     2.7
    name is_default chosen description
    loud 0                 End greetings with an exclamation mark
    name     version
    libgreet 1.0
    name version                 kind
    xslt 1,5.11:TIME file
    name,version
    libxml2,"2.9,5.11:TIME"
    xslt,"1,5.11:TIME"
    name    version
    libxml2 2.9k
    "#);
}

#[test]
fn answers_come_in_every_format() {
    let site = populated();
    let sql = "\"select version, summary, null as n, 1 as n from src.descriptions where summary like 'XML%'\"";
    let answers = ["table", "tsv", "csv", "json"].map(|format| site.run(&format!("-R i query -F {format} {sql}")).ok());
    assert_snapshot!(answers.concat(), @r#"
    version summary    n n
    2.9k    XML,\tfast   1
    version	summary	n	n
    2.9k	XML,\tfast		1
    version,summary,n,n
    2.9k,"XML,	fast",,1
    [{"n":null,"n:2":1,"summary":"XML,\tfast","version":"2.9k"}]
    "#);
    assert_eq!(rows(&site, "'select name from src.alternatives order by 1'"), "expat\nlibxml2\n");
    assert_eq!(rows(&site, "options xmlto"), "pdf\t0\t\t\n");
    assert_eq!(rows(&site, "\"select value from json_each('[1]')\""), "1\n");
}

#[test]
fn pkgjams_column_names_work_beside_the_tables_own() {
    let site = populated();
    let answers = [
        "select p.pkgname from Dependencies d, Packages p where d.pkgname = 'libgreet' and d.id = p.id",
        "select Packages.pkgname from src.Packages join SRC . [Alternatives] a using (id) where a.pkgname = 'expat'",
        "select name from packages where id in (select id from knobs where name = 'CPPFLAGS')",
        "select p.version from dependencies d join packages p using (pkgname)
            where p.canover >= canover_min and p.canover < canover_max and pkgname = 'libgreet'",
        "select pkgname, 'src.packages' from bin.packages where canover > canover('2')",
        "select optname, status from options join knobs using (id, optname)",
        // This would be ambiguous if the tables had those columns.
        "select count(id) from packages join dependencies on package_id = id",
    ];
    assert_snapshot!(answers.map(|sql| rows(&site, &format!("\"{sql}\""))).concat(), @"
    hello
    xmlto
    libgreet
    1.0
    libxml2	src.packages
    loud	optional
    5
    ");
    assert!(!site.run("-R i query 'select * from packages where id = 1'").ok().contains("pkgname"));
    assert!(site.run("-R i query 'select pkgname, nmae from packages'").fails(1).contains("no such column: nmae"));
    site.run("-R i query --save users 'select count(id) from dependencies where pkgname = ?1'").ok();
    assert_eq!(rows(&site, "users libxml2"), "3\n");
}

#[test]
fn a_query_cannot_write_anywhere() {
    let site = populated();
    let attempts = [
        "delete from bin.packages returning name",
        "drop table src.packages",
        "create temp table t (a)",
        "attach 'made' as x",
        "vacuum bin into 'made'",
        "pragma bin.user_version = 9",
        "pragma query_only = off",
        "select 1; delete from bin.packages",
        "select load_extension('made')",
    ];
    for sql in attempts {
        site.run(&format!("-R i query \"{sql}\"")).fails(1);
    }
    assert!(!site.path("made").exists());
    assert_eq!(rows(&site, "'select count(*) from bin.packages'"), "2\n");
    assert_snapshot!(["'delete from bin.packages'", "dependants x", "owner"].map(|it| site.run(&format!("-R i query {it}")).err).concat(), @"
    fatpkg: a query can only read; the image's commands change it
    fatpkg: there is no saved query `dependants`; did you mean `dependents`?
      help: `query` alone lists them; put SQL in quotes
    fatpkg: the query takes 1 argument, not 0
    ");
}

#[test]
fn derived_tables_follow_the_catalog_even_when_ids_are_used_again() {
    let site = Site::new();
    site.publish("repo", "a@1", &[]);
    site.publish("repo", "z@1", &["depend type=require fmri=a"]);
    site.run("image-create -p repo i").ok();
    assert_eq!(rows(&site, "dependents a"), "z\trequire\t\t\n");
    site.shell("pkgrepo remove -s repo z; pkg -R i refresh").ok();
    site.publish("repo", "y@1", &["depend type=optional fmri=a@3"]);
    site.run("-R i refresh").ok();
    assert_eq!(rows(&site, "dependents a"), "y\toptional\t3\t\n");
}

#[test]
fn src_ships_as_one_file() {
    let site = populated();
    site.shell("pkg -R i export shipped.db; rm -r i; pkg image-create --no-refresh -p test=repo i; pkg -R i import src shipped.db").ok();
    let shipped = rusqlite::Connection::open(site.path("shipped.db")).unwrap();
    assert_eq!(shipped.query_row("select count(*) from dependencies", [], |row| row.get(0)), Ok(5));
    assert_eq!(rows(&site, "recipes").lines().count(), 3);
    site.run("-R i install --no-refresh xslt").ok();
    site.write("junk", "not a database, though it is long enough to have the header of one");
    for file in ["junk", "absent", "i/var/pkg/site.db"] {
        site.run(&format!("-R i import src {file}")).fails(1);
    }
    assert_eq!(rows(&site, "dependents libxml2").lines().count(), 3);
}

#[test]
fn tables_are_read_as_people_save_them() {
    let site = site_with_image("shared");
    let utf16 = "\u{feff}name\tversion\tlocation\r\nz\t1.10\t/a,b\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    let forms: [Vec<u8>; 5] = [
        "name,version,location\nz,1.10,\"/a,b\"".into(),
        utf16.collect(),
        "sep=;\nOur packages;;\n\nLocation ; Name;VERSION;\n;;\n/a,b ; z ;=\"1.10\";\n".into(),
        "# comment\n\"name\"\t\"version\"\t\"location\"\n\n z\t1.10\u{a0}\t/a,b\n\n".into(),
        "name|version|location\nname|version|location\nz|1.10|/a,b\n".into(),
    ];
    for form in forms {
        site.write("t", &form);
        site.run("-R i import --replace site.outside t").ok();
        assert_eq!(rows(&site, "'select * from site.outside'"), "z\t1.10\t/a,b\n", "{}", form.escape_ascii());
    }
    site.write("t", "name,remarks,location\nz,ask first,/z\n");
    assert!(site.run("-R i import --replace site.outside t").err.contains("has no column `remarks`"));
    assert_eq!(rows(&site, "'select name, location from site.outside'"), "z\t/z\n");
    let refusal = |text: &[u8]| {
        site.write("t", text);
        site.run("-R i import --replace site.outside t").fails(1)
    };
    let bad: [&[u8]; 6] = [
        b"name;version;location\ny;1;/y\n\nz;1,5;/z\n",
        b"name,verison,location\n",
        b"name,location\nz,/a,b\n",
        b"name,location\nz,/caf\xe9\n",
        b"name,location\nz,\"/a\ny,/b\n",
        b"z,1,/z\n",
    ];
    assert_snapshot!(bad.map(refusal).concat(), @"
    fatpkg: t:4: `1,5` is not a version; in a spreadsheet, format the column as text
    fatpkg: t:1: `verison` is not a column: expected name, location, version; did you mean `version`?
    fatpkg: t:2: `b` is under no heading; quote a value that holds the delimiter
    fatpkg: t:2:7: byte 0xE9 is not UTF-8; the file seems to be in a legacy code page, so save it as UTF-8
    fatpkg: t:2: a value has a line break; is a quote left open?
    fatpkg: t:1: there is no header row that has the columns name, location
    ");
    assert_eq!(rows(&site, "'select name from site.outside'"), "z\n");
}

#[test]
fn a_recipe_can_be_made_of_imported_tables() {
    let site = site_with_image("shared");
    site.write("packages", "name,version\nmotd,1.0rc1\n");
    site.write("options", "package,name,is default\nmotd,polite,Yes\n");
    site.write("knobs", "package,condition,name,value\nmotd@1.0rc1,polite,TEXT,it's $5 #1\n");
    site.write("scripts", "package\tphase\tcommand\nmotd\tinstall\techo \"$TEXT\" >$DESTDIR/motd\n");
    site.shell("for t in packages options knobs scripts; do pkg -R i import src.$t $t; done; pkg -R i build motd").ok();
    assert_eq!(site.read("i/motd"), "it's $5 #1\n");
    site.run("-R i build motd").fails(4);
}

#[test]
fn outside_packages_meet_dependencies_without_being_installed() {
    let site = populated();
    site.shell("pkg -R i uninstall '*'; pkg -R i set-outside libxml2@2.8rc1 /usr; pkg -R i install xslt xmlto").ok();
    assert_eq!(rows(&site, "'select name from bin.packages order by 1'"), "xmlto\nxslt\n");
    site.run("-R i verify").ok();
    assert_snapshot!(site.run("-R i unset-outside libxml2"), @"
    ! fatpkg: xslt@1 requires libxml2; install that first
    [1]
    ");
    site.shell("pkg -R i uninstall '*'; pkg -R i set-outside libxml2@2.6 /usr; pkg -R i install xslt").ok();
    assert_eq!(rows(&site, "'select name from bin.packages order by 1'"), "libxml2\nxslt\n");
    site.run("-R i unset-outside libxml2").ok();
}

#[test]
fn canover_is_a_command_too() {
    let sorted =
        Site::new().shell("printf '%s\\n' 1.10 1.0nb2 1.0 1.9 1.0rc1 | fatpkg canover | LC_ALL=C sort | cut -f 2");
    assert_eq!(sorted.ok(), "1.0rc1\n1.0\n1.0nb2\n1.9\n1.10\n");
}
