//! A build finds what its recipe names, and nothing of the build tree stays in the result.

use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::{site_with_image, write_recipe};

/// Writes a library that the builder has too, with a directory of headers and everything that describes it.
pub(crate) fn write_library(site: &Site, libdir: &str) {
    site.write("r/zlib/zlib.h", "int answer(void);\n");
    site.write("r/zlib/z.c", "int answer(void) { return 42; }\n");
    let pc = format!(
        "prefix=@\nplugins=${{prefix}}/share/plugins\nName: zlib\nDescription: -\nVersion: 1\n\
        Cflags: -I${{prefix}}/include/z-1\nLibs: -L@/{libdir} -lz\n"
    );
    site.write("r/zlib/zlib.pc", pc);
    site.write("r/zlib/z-config", "#!/bin/sh\necho -I@/include/z-1\n");
    let commands = format!(
        "mkdir -p $DESTDIR$PREFIX/{libdir}/pkgconfig $DESTDIR$PREFIX/bin
        $CC $LDFLAGS -shared -fPIC -Wl,-soname,libz.so.1 -o $DESTDIR$PREFIX/{libdir}/libz.so.1 z.c
        ln -s $PREFIX/{libdir}/libz.so.1 $DESTDIR$PREFIX/{libdir}/libz.so
        install -D -m 444 zlib.h $DESTDIR$PREFIX/include/z-1/zlib.h
        sed s,@,$PREFIX, zlib.pc >$DESTDIR$PREFIX/{libdir}/pkgconfig/zlib.pc
        sed s,@,$PREFIX, z-config >$DESTDIR$PREFIX/bin/z-config && chmod 555 $DESTDIR$PREFIX/bin/z-config"
    );
    write_recipe(site, "zlib", "", &commands);
}

/// Writes a program that prints that library's answer.
pub(crate) fn write_program(site: &Site, commands: &str) {
    let source = "#include <stdio.h>\n#include <zlib.h>\nint main(void) { printf(\"%d\\n\", answer()); }\n";
    site.write("r/app/app.c", source);
    write_recipe(site, "app", "depends = ['zlib']", &format!("mkdir -p $DESTDIR$PREFIX/bin\n{commands}"));
}

pub(crate) fn write_cmake_program(site: &Site) {
    site.write(
        "r/app/CMakeLists.txt",
        "cmake_minimum_required(VERSION 3.10)
        project(app C)
        find_path(HEADERS z-1/zlib.h REQUIRED)
        find_library(LIBRARY z REQUIRED)
        add_executable(app app.c)
        target_include_directories(app PRIVATE ${HEADERS}/z-1)
        target_link_libraries(app ${LIBRARY})
        install(TARGETS app)",
    );
    write_program(site, "cmake -DCMAKE_INSTALL_PREFIX=$PREFIX -DCMAKE_C_COMPILER_WORKS=1 .\nmake install");
}

/// The installed files that name the site, once the build directory has gone.
fn files_naming_the_build(site: &Site) -> String {
    site.shell("rm -r i/var/pkg/build; grep -rlF \"$PWD\" i --exclude-dir=var || true").ok()
}

#[test]
fn pkg_config_and_config_scripts_lead_to_staged_and_installed_dependencies() {
    for (layout, libdir, program, first) in [
        ("shared", "lib/x86_64-linux-gnu", "usr/bin/app", "app"),
        ("shared", "lib64", "usr/bin/app", "zlib"),
        ("isolated", "lib", "bin/app", "app"),
        ("isolated", "lib/x86_64-linux-gnu", "bin/app", "zlib"),
    ] {
        let site = site_with_image(layout);
        write_library(&site, libdir);
        let commands = "$CC -c $(z-config) app.c
            $CC -g $(pkg-config --cflags zlib) app.c $(pkg-config --libs zlib) -o app
            ./app && cp app $DESTDIR$PREFIX/bin";
        write_program(&site, commands);
        site.shell(&format!("pkg -R i build -r r {first}; test -e i/{program} || pkg -R i build app")).ok();
        assert_eq!(files_naming_the_build(&site), "");
        assert_eq!(site.shell(&format!("i/{program}")).ok(), "42\n", "{layout} {libdir}");
    }
}

#[test]
#[ignore = "needs cmake"]
fn toolchain_cmake_takes_the_dependency_before_the_builders_library() {
    let site = site_with_image("shared");
    write_library(&site, "lib/x86_64-linux-gnu");
    write_cmake_program(&site);
    site.run("-R i build -r r app").ok();
    assert_eq!(files_naming_the_build(&site), "");
    assert_eq!(site.shell("i/usr/bin/app").ok(), "42\n");
}

#[test]
fn a_dependencys_program_has_its_libraries_and_the_builders_tools_keep_theirs() {
    let site = site_with_image("isolated");
    write_library(&site, "lib");
    write_program(&site, "$CC $(z-config) app.c $LDFLAGS -lz -o $DESTDIR$PREFIX/bin/app");
    // The linker loads libz, and would not start with this one.
    write_recipe(&site, "user", "build-depends = ['app']", "ld --version\napp >$DESTDIR$PREFIX/answer");
    site.run("-R i build -r r user").ok();
    assert_eq!(site.read("i/pkg/user-1/answer"), "42\n");
}

#[test]
fn a_build_sees_what_its_dependencies_need_and_no_other_installed_package() {
    let site = site_with_image("shared");
    let header = |name: &str| format!("mkdir $DESTDIR$PREFIX/include && touch $DESTDIR$PREFIX/include/{name}.h");
    write_recipe(&site, "base", "", &header("base"));
    write_recipe(&site, "other", "", &header("other"));
    write_recipe(&site, "middle", "depends = ['base']\nbuild-depends = ['other']", &header("middle"));
    write_recipe(&site, "app", "depends = ['middle']", "ls ${CPPFLAGS#-I} >$DESTDIR$PREFIX/seen");
    for build in ["build -r r app", "build -f app"] {
        site.run(&format!("-R i {build}")).ok();
        assert_eq!(site.read("i/usr/seen"), "base.h\nmiddle.h\n");
    }
}

#[test]
fn paths_of_the_build_tree_become_those_of_the_image() {
    let site = site_with_image("shared");
    write_library(&site, "lib");
    let commands = "$CC $(z-config) -Wl,-rpath,$PWD:$(pkg-config --variable=prefix zlib)/lib app.c $LDFLAGS -lz
        install -m 555 a.out $DESTDIR$PREFIX/bin/app
        echo $(z-config) $DESTDIR$PREFIX/bin ${LDFLAGS##* } $PWD >$DESTDIR$PREFIX/flags
        ln -s $DESTDIR$PREFIX/bin/app $DESTDIR$PREFIX/link
        install -D app.c $DESTDIR$(pkg-config --variable=plugins zlib)/app.c";
    write_program(&site, commands);
    // The working directory has another spelling than DESTDIR.
    site.shell("mkdir real; ln -s real alias").ok();
    let ran = site.run("-R i build --work alias/w -r r app");
    assert!(ran.err.contains("warning: app@1: `usr/flags` named the build tree, and now names /usr/src"), "{ran}");
    let script = "rm -r real; grep -rlF \"$PWD\" i/usr || true; cd i/usr; cat flags; readlink link; ./link
        stat -c %a bin/app; ls . share/plugins; readelf -d bin/app | grep -o 'runpath: [^:]*:[^:]*'";
    assert_snapshot!(site.shell(script), @"
    -I/usr/include/z-1 /usr/bin  /usr/src/app-1/source
    bin/app
    42
    555
    .:
    bin
    flags
    include
    lib
    link
    share

    share/plugins:
    app.c
    runpath: [$ORIGIN/../lib:$ORIGIN/../so
    ");
}

#[test]
fn a_path_that_cannot_be_corrected_is_refused() {
    let site = site_with_image("shared");
    let refusal = |command: &str| {
        write_recipe(&site, "a", "", command);
        let message = site.run("-R i build --work w -r r a").fails(1);
        format!("{}\n", message.lines().find_map(|line| line.strip_prefix("fatpkg: ")).unwrap())
    };
    let commands =
        ["ln -s $PWD $DESTDIR$PREFIX/a", "tar -cPf $DESTDIR$PREFIX/a $PWD", "install -D /dev/null $DESTDIR$PWD/a"];
    assert_snapshot!(commands.map(refusal).concat().replace(&site.root().to_str().unwrap()[1..], "SITE"), @"
    a@1 installed `usr/a`, a link to `SITE/w/jobs/a-1/source`, which is in the build tree
    a@1 installed `usr/a`, which names the build tree, and is of no kind that can be corrected
    a@1 installed `SITE/w/jobs/a-1/source/a`, whose path repeats that of the build tree
    ");
}

#[test]
fn a_library_that_no_dependency_has_is_a_warning() {
    let site = site_with_image("shared");
    site.shell("mkdir -p host/lib; cc -shared -o host/lib/libhost.so -x c /dev/null").ok();
    site.write("r/a/a.c", "int main(void) { return 0; }\n");
    let command =
        format!("$CC a.c -Wl,--no-as-needed -L{} -lhost -o $DESTDIR$PREFIX/a", site.path("host/lib").display());
    write_recipe(&site, "a", "", &command);
    assert!(
        site.run("-R i build -r r a").err.contains("a@1: `usr/a` needs libhost.so, which none of its dependencies has")
    );
    write_recipe(&site, "a", "depends = ['host']", &command);
    let ran = site.shell("pkg -R i set-outside host host; pkg -R i build -f -r r a; i/usr/a");
    assert!(ran.status == Some(0) && !ran.err.contains("warning"), "{ran}");
}
