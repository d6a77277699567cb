use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::site_with;

const X86_64: u16 = 62;
const AARCH64: u16 = 183;
const SPARC: u16 = 2;
const NEEDED: u64 = 1;
const RUN_PATH: u64 = 29;
const ILLUMOS_MARK: u64 = 0x6000_0019;

/// A shared object with only a dynamic table. SPARC's is 32-bit and big-endian, the others 64-bit and little-endian.
fn elf(machine: u16, entries: &[(u64, &str)]) -> Vec<u8> {
    let (word, is_big) = if machine == SPARC { (4, true) } else { (8, false) };
    let mut bytes = vec![0x7f, b'E', b'L', b'F', word as u8 / 4, 1 + u8::from(is_big), 1, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut put = |value: u64, size: u64| match is_big {
        true => bytes.extend(&value.to_be_bytes()[8 - size as usize..]),
        false => bytes.extend(&value.to_le_bytes()[..size as usize]),
    };
    let (header, segment, table) = (40 + 3 * word, 8 + 6 * word, (entries.len() as u64 + 3) * 2 * word);
    let strings: String = entries.iter().map(|(_, text)| format!("{text}\0")).collect();
    let (table_at, strings_at) = (header + 2 * segment, header + 2 * segment + table);
    let fields = [(3, 2), (machine.into(), 2), (1, 4), (0, word), (header, word), (0, word), (0, 4), (header, 2)];
    fields.into_iter().chain([(segment, 2), (2, 2), (0, 6)]).for_each(|(value, size)| put(value, size));
    for (kind, at, size) in [(1, 0, strings_at + strings.len() as u64), (2, table_at, table)] {
        put(kind, 4);
        put(0, word - 4);
        [at, at, at, size, size].into_iter().for_each(|value| put(value, word));
        put(0, 8);
    }
    let offsets =
        entries.iter().scan(0, |at, (tag, text)| Some((*tag, std::mem::replace(at, *at + text.len() as u64 + 1))));
    let all = offsets.chain([(5, strings_at), (10, strings.len() as u64), (0, 0)]);
    all.for_each(|(tag, value)| [tag, value].into_iter().for_each(|it| put(it, word)));
    [bytes, strings.into()].concat()
}

/// The output of `generate`, less what every line has.
fn generated(site: &Site, flags: &str, manifest: &str) -> String {
    site.write("m", manifest);
    let ran = site.run(&format!("depend generate -d . {flags} m")).to_string();
    ran.replace("pkg.debug.depend.", "").replace("depend fmri=__TBD ", "").replace(" type=require", "")
}

#[test]
fn libraries_are_searched_for_where_the_files_own_system_would() {
    let site = Site::new();
    site.write("arm", elf(AARCH64, &[(NEEDED, "libc.so.6"), (RUN_PATH, "${ORIGIN}/../x")]));
    site.write("sun", elf(X86_64, &[(ILLUMOS_MARK, ""), (NEEDED, "libc.so.1"), (NEEDED, "/opt/libz.so")]));
    site.write("old", elf(SPARC, &[(ILLUMOS_MARK, ""), (NEEDED, "libc.so.1"), (RUN_PATH, "/p/$PLATFORM")]));
    site.write("mod", elf(X86_64, &[(NEEDED, "misc/mac")]));
    let manifest =
        "file arm path=bin/arm\nfile sun path=bin/sun\nfile old path=bin/old\nfile mod path=kernel/drv/amd64/m";
    assert_snapshot!(generated(&site, "-D PLATFORM=u -D PLATFORM=v", manifest), @"
    file=libc.so.1 path=lib path=p/u path=p/v path=usr/lib reason=bin/old type=elf
    file=libc.so.1 path=lib/64 path=usr/lib/64 reason=bin/sun type=elf
    file=libc.so.6 path=bin/../x path=lib path=lib/aarch64-linux-gnu path=lib64 path=usr/lib path=usr/lib/aarch64-linux-gnu path=usr/lib64 reason=bin/arm type=elf
    file=libz.so path=opt reason=bin/sun type=elf
    file=mac path=kernel/misc/amd64 path=platform/u/kernel/misc/amd64 path=platform/v/kernel/misc/amd64 path=usr/kernel/misc/amd64 reason=kernel/drv/amd64/m type=elf
    ");
    assert_snapshot!(generated(&site, "", "file old path=bin/old"), @"
    file=libc.so.1 path=lib path=usr/lib reason=bin/old type=elf
    ! fatpkg: m:1:1: bin/old: the run path `/p/$PLATFORM` has the token $PLATFORM; give its values with -D
    [1]
    ");
    assert_snapshot!(generated(&site, "-D 'PLATFORM=$PLATFORM' -k '$PLATFORM' -k k", "file old path=bin/old"), @"
    file=libc.so.1 path=k reason=bin/old type=elf
    ! fatpkg: m:1:1: bin/old: the tokens in the run path `$PLATFORM` expand without end
    [1]
    ");
}

#[test]
fn a_damaged_elf_file_is_an_error_and_never_a_crash() {
    let (site, whole) = (Site::new(), elf(X86_64, &[(NEEDED, "libc.so.6")]));
    let mut manifest = String::new();
    for at in 4..whole.len() {
        site.write(&format!("cut{at}"), &whole[..at]);
        site.write(&format!("bad{at}"), [&whole[..at], &[0xff], &whole[at + 1..]].concat());
        manifest += &format!("file path=cut{at}\nfile path=bad{at}\n");
    }
    let output = generated(&site, "", &manifest);
    assert!(output.ends_with("[1]\n") && (4..whole.len()).all(|at| output.contains(&format!("cut{at}: it starts as"))));
}

#[test]
fn attributes_choose_the_run_path_and_bypass_files() {
    let site = Site::new();
    site.write("x", elf(X86_64, &[(ILLUMOS_MARK, ""), (NEEDED, "liba.so"), (NEEDED, "libb.so")]));
    let manifest = "set name=pkg.depend.runpath value=opt:$PKGDEPEND_RUNPATH\n\
        file x path=a pkg.depend.bypass-generate=liba.so pkg.depend.bypass-generate=usr/.*\n\
        file x path=b pkg.depend.runpath=/mine\nfile x path=c pkg.depend.bypass-generate=.*\nfile absent path=d";
    assert_snapshot!(generated(&site, "", manifest), @"
    file=liba.so path=mine reason=b type=elf
    file=libb.so path=mine reason=b type=elf
    fullpath=lib/64/libb.so fullpath=opt/libb.so reason=a type=elf
    set name=bypassed value=c:.* value=lib/64/liba.so value=opt/liba.so value=usr/lib/64/liba.so value=usr/lib/64/libb.so
    ! fatpkg: m:5:1: d: the file `absent` is not in `.`
    [1]
    ");
}

#[test]
fn what_the_package_delivers_itself_is_needed_only_where_it_does_not() {
    let site = site_with(&[("s", "#! /bin/sh -e\n"), ("relative", "#!sh\n"), ("data", "")]);
    let manifest = "set name=variant.arch value=i386 value=sparc\nfile s path=s mode=0755\nfile s path=sample mode=0644\n\
        link path=usr/bin/sh target=ksh\nfile data path=usr/bin/ksh variant.arch=i386\n\
        hardlink path=usr/bin/vi target=../lib/ex\nfile relative path=r mode=0555";
    assert_snapshot!(generated(&site, "-M", manifest), @"
    file=ex path=usr/lib reason=usr/bin/vi type=hardlink
    file=sh path=usr/bin reason=s type=script variant.arch=sparc
    ! empty file (such as usr/bin/ksh)
    ! fatpkg: m:7:1: r: its interpreter, `sh`, is not an absolute path
    [1]
    ");
    assert!(generated(&site, "-I", manifest).contains("reason=s type=script\n"));
}

#[test]
fn python_imports_resolve_without_python() {
    let site = site_with(&[
        ("tool", "#!/usr/bin/python3.11\nimport sys, os.path\nfrom yaml.fast import load\n"),
        ("app", "set name=pkg.fmri value=app@1\nfile tool path=usr/bin/tool mode=0755\n"),
        ("py", "set name=pkg.fmri value=py@3\nfile path=usr/bin/python3.11\nfile path=usr/lib/python3.11/os.py\n"),
        ("yaml", "set name=pkg.fmri value=yaml@6\nfile path=usr/lib/python3/dist-packages/yaml/__init__.py\n"),
        (
            "c",
            "set name=pkg.fmri value=c@6\nfile path=usr/lib/python3/dist-packages/yaml/fast.cpython-311-s390x-linux-gnu.so",
        ),
    ]);
    assert_snapshot!(site.shell("pkgdepend generate -md . app >dep; pkgdepend resolve -Sm dep py yaml c; cat dep.res"), @"
    set name=pkg.fmri value=app@1
    file tool path=usr/bin/tool mode=0755
    depend fmri=pkg:/c@6 type=require
    depend fmri=pkg:/py@3 type=require
    depend fmri=pkg:/yaml@6 type=require
    ");
    assert!(generated(&site, "", "file tool path=usr/lib/python3.9/t mode=0755").contains("installed for Python 3.9"));
}

#[test]
fn services_need_the_manifests_of_those_that_they_require() {
    let service = |name: &str, needs: &[(&str, &str)]| {
        let need = |(grouping, fmri): &(&str, &str)| {
            format!("<dependency type='service' grouping='{grouping}'><service_fmri value='svc:/{fmri}'/></dependency>")
        };
        let needs: String = needs.iter().map(need).collect();
        format!(
            "<!DOCTYPE service_bundle SYSTEM '/usr/share/lib/xml/dtd/service_bundle.dtd.1'><service_bundle>\
             <service name='{name}'><create_default_instance/>{needs}</service></service_bundle>"
        )
    };
    let web = service("web", &[("require_all", "net"), ("optional_all", "log"), ("require_all", "db:main")]);
    let site = site_with(&[("web", &web), ("var/svc/manifest/net.xml", &service("net", &[]))]);
    assert_snapshot!(generated(&site, "", "file web path=lib/svc/manifest/web.xml"), @"
    file=net.xml path=var/svc/manifest reason=lib/svc/manifest/web.xml type=smf_manifest
    set name=org.opensolaris.smf.fmri value=svc:/web value=svc:/web:default
    ! fatpkg: m:1:1: lib/svc/manifest/web.xml: it requires svc:/db:main, which no manifest under lib/svc/manifest or var/svc/manifest declares
    [1]
    ");
}

/// Resolves a package that needs `lib/x`, against packages given as a name and actions.
fn resolved(own: &str, others: &[(&str, &str)]) -> String {
    let site = Site::new();
    let need =
        "depend type=require fmri=__TBD pkg.debug.depend.file=x pkg.debug.depend.path=lib pkg.debug.depend.reason=app";
    site.write("app", format!("set name=pkg.fmri value=app@1\n{need}\n{own}"));
    others
        .iter()
        .for_each(|(name, actions)| site.write(name, format!("set name=pkg.fmri value={name}@1,5.11-2\n{actions}")));
    let names: Vec<&str> = others.iter().map(|(name, _)| *name).collect();
    let ran = site.run(&format!("depend resolve -S app {}", names.join(" ")));
    format!("{}{ran}", site.read("app.res"))
}

#[test]
fn links_on_the_way_add_their_packages() {
    let (directory, file) = (("d", "link path=lib target=/usr/lib"), ("f", "file path=usr/lib/x.1"));
    assert_snapshot!(resolved("", &[directory, ("l", "link path=usr/lib/x target=../lib/x.1"), file]), @"
    depend fmri=pkg:/d@1-2 type=require
    depend fmri=pkg:/f@1-2 type=require
    depend fmri=pkg:/l@1-2 type=require
    ");
    let mediated = [
        ("a", "link path=lib/x target=a\nfile path=lib/a"),
        ("b", "link path=lib/x target=b"),
        ("c", "file path=lib/b"),
    ];
    assert_snapshot!(resolved("", &mediated), @"
    depend fmri=pkg:/b@1-2 predicate=pkg:/c@1-2 type=conditional
    depend fmri=pkg:/a@1-2 fmri=pkg:/c@1-2 type=require-any
    ");
    assert_snapshot!(resolved("depend type=require fmri=a@2", &mediated), @"depend fmri=a@2 type=require");
    assert_snapshot!(resolved("", &[("l", "link path=lib/x target=y\nlink path=lib/y target=x\nlink path=lib/y target=./x")]), @"
    ! fatpkg: app:2:1: unresolved dependency: app needs x (in lib)
    [1]
    ");
}

#[test]
fn dependencies_are_tagged_only_where_variants_differ() {
    let arch = "set name=variant.arch value=arm value=i386 value=sparc\n";
    let both = format!("{arch}file path=lib/x variant.arch=i386\nfile path=lib/x variant.arch=arm");
    assert_snapshot!(resolved(arch, &[("a", &both)]), @"
    depend fmri=pkg:/a@1-2 type=require variant.arch=arm
    depend fmri=pkg:/a@1-2 type=require variant.arch=i386
    ! fatpkg: app:2:1: unresolved dependency under variant.arch=sparc: app needs x (in lib)
    [1]
    ");
    assert_snapshot!(resolved("set name=variant.arch value=i386 value=arm", &[("a", &both)]), @"depend fmri=pkg:/a@1-2 type=require");
    assert_snapshot!(resolved(arch, &[("a", &both), ("b", "set name=variant.arch value=sparc\nfile path=lib/x")]), @"
    depend fmri=pkg:/a@1-2 type=require variant.arch=arm
    depend fmri=pkg:/a@1-2 type=require variant.arch=i386
    depend fmri=pkg:/b@1-2 type=require variant.arch=sparc
    ");
}

#[test]
fn only_flavors_that_can_share_a_machine_count() {
    let own = "set name=pkg.flavor value=ssl value=!ssl";
    let builds = [
        ("a", "set name=pkg.flavor value=ssl\nfile path=lib/x"),
        ("b", "set name=pkg.flavor value=!ssl\nfile path=lib/x"),
    ];
    assert_snapshot!(resolved(own, &builds), @"
    depend flavor=ssl fmri=pkg:/a@1-2 type=require
    depend flavor=!ssl fmri=pkg:/b@1-2 type=require
    ");
    assert_snapshot!(resolved("", &[("a", &format!("{own}\nfile path=lib/x flavor=ssl"))]), @"
    depend fmri=pkg:/a@1-2 type=require
    ! fatpkg: warning: app: it needs lib/x, which the flavor [!ssl] of a lacks
    ");
    assert_snapshot!(resolved(&format!("{own}\nfile path=lib/x flavor=ssl"), &builds[1..]), @"depend flavor=!ssl fmri=pkg:/b@1-2 type=require");
}

#[test]
fn installed_packages_come_second_and_can_be_narrowed() {
    let site = site_with(&[
        ("s", "#!/bin/sh\n"),
        ("app", "set name=pkg.fmri value=app@1\nfile s path=s \\\n    mode=0755\n"),
        ("new", "set name=pkg.fmri value=new@1\nfile path=usr/bin/sh\n"),
        ("wanted", "# for -e\nshell\nother\nabsent\n"),
        ("few", "other\n"),
    ]);
    site.publish("repo", "shell@5", &["file data/sh path=bin/sh"]);
    site.publish("repo", "other@1", &[]);
    site.shell(
        "pkg image-create -p repo i; pkg -R i install shell other; pkgdepend generate -md . app >dep; mkdir out",
    )
    .ok();
    assert_snapshot!(site.run("-R i depend resolve -moE dep"), @r"
    # SITE/dep
    set name=pkg.fmri value=app@1
    file s path=s \
        mode=0755
    depend fmri=pkg:/shell@5 type=require

    Packages that are depended on, and were not given:
    	shell
    ");
    assert_snapshot!(site.shell("PKG_IMAGE=i pkgdepend resolve -E -e wanted -d out -s x dep; cat out/dep.x"), @"

    Packages that -e lists, and nothing depends on:
    	absent
    	other
    depend fmri=pkg:/shell@5 type=require
    ");
    assert_snapshot!(site.shell("pkgdepend -R i resolve -v dep new; cat dep.res"), @"depend fmri=pkg:/new@1 pkg.debug.depend.file=usr/bin/sh pkg.debug.depend.path-id=usr/bin/sh pkg.debug.depend.reason=s pkg.debug.depend.type=script type=require");
    site.run("depend -R i resolve -e few dep").fails(1);
    site.run("depend -R i resolve -S dep").fails(1);
    site.run("depend resolve -o -d out dep").fails(2);
}

#[test]
fn resolve_takes_the_old_name_and_tags_with_several_values_but_no_invalid_dependency() {
    let arch = "set name=variant.arch value=a value=b value=c";
    let need = "depend type=require fmri=__TBD pkg.debug.depend.file=bin/awk variant.arch=a variant.arch=b";
    let site = site_with(&[
        ("user", &format!("set name=pkg.fmri value=user@1\n{arch}\n{need}\n")),
        ("old", &format!("set name=fmri value=awk@1\n{arch}\nfile path=bin/awk variant.arch=b variant.arch=a\n")),
        ("broken", "set name=pkg.fmri value=broken@1\ndepend type=conditional fmri=other\n"),
    ]);
    site.run("depend resolve -S user old").ok();
    assert_snapshot!(site.read("user.res"), @"
    depend fmri=pkg:/awk@1 type=require variant.arch=a
    depend fmri=pkg:/awk@1 type=require variant.arch=b
    ");
    assert!(site.run("depend resolve -S -o broken").fails(1).contains("broken:2"));
}
