//! A build is for the image's machine, its directory in the image, and the images that install it.

use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::dependencies::{write_cmake_program, write_library};
use crate::{site_with_image, write_recipe};

fn site_for(arch: &str) -> Site {
    let site = Site::new();
    site.run(&format!("image-create --variant arch={arch} i")).ok();
    site
}

#[test]
fn recipes_are_told_the_target() {
    let told = |arch: &str, knobs: &str, variables: &[(&str, &str)]| {
        let site = site_for(arch);
        write_recipe(&site, "a", knobs, "echo $CHOST $CC $CXX $AR $host_alias >$DESTDIR$PREFIX/told");
        site.run_with(variables, "-R i build -r r a").ok();
        site.read("i/usr/told")
    };
    let all = [
        told("amd64", "", &[]),
        told("i386", "", &[("CC", "clang")]),
        told("arm64", "", &[]),
        told("riscv64", "knobs = { CHOST = 'riscv64-linux-musl', AR = 'llvm-ar' }", &[("AR", "ar")]),
    ];
    assert_snapshot!(all.concat(), @"
    x86_64-linux-gnu cc c++
    x86_64-linux-gnu clang c++
    aarch64-linux-gnu aarch64-linux-gnu-gcc aarch64-linux-gnu-g++ aarch64-linux-gnu-ar aarch64-linux-gnu
    riscv64-linux-musl riscv64-linux-musl-gcc riscv64-linux-musl-g++ llvm-ar riscv64-linux-musl
    ");
}

#[test]
fn code_for_another_machine_is_refused_unless_the_recipe_lists_it() {
    let site = site_for("s390x");
    let command = "cc -c -x c /dev/null -o a.o && mkdir $DESTDIR$PREFIX/lib && ar rc $DESTDIR$PREFIX/lib/liba.a a.o";
    write_recipe(&site, "a", "", command);
    let message = site.run("-R i build --work w -r r a").fails(1);
    assert!(message.contains("a@1 installed `usr/lib/liba.a`, which is for x86_64, but the image is for s390x"));
    assert_eq!(site.run("repo list -H -s w/repo").out, "");
    write_recipe(&site, "a", "knobs.FOREIGN_FILES = 'share/* lib/*.a'", command);
    site.run("-R i build -r r a").ok();

    let site = site_for("board");
    write_recipe(&site, "a", "", command);
    assert!(site.run("-R i build -r r a").err.contains("it is not known whether board runs that"));
}

#[test]
fn a_cross_build_takes_programs_from_the_builder_and_libraries_from_its_dependencies() {
    let site = site_for("s390x");
    let tool = "install -D /bin/false $DESTDIR$PREFIX/bin/sed";
    write_recipe(&site, "tool", "knobs.FOREIGN_FILES = 'bin/sed'", tool);
    write_recipe(&site, "a", "depends = ['tool']", "pkg-config --list-all | sed p >$DESTDIR$PREFIX/packages");
    site.run("-R i build -r r a").ok();
    assert_eq!(site.read("i/usr/packages"), "");
}

#[test]
#[ignore = "needs cmake, a compiler for aarch64 and qemu-user"]
fn toolchain_a_cross_build_needs_nothing_by_hand() {
    let site = site_for("aarch64");
    write_library(&site, "lib/aarch64-linux-gnu");
    write_cmake_program(&site);
    site.run("-R r/../i build -r r app").ok();
    assert_eq!(site.shell("rm -r i/var/pkg/build; qemu-aarch64 -L /usr/aarch64-linux-gnu i/usr/bin/app").ok(), "42\n");
}

#[test]
fn default_options_fit_an_image_that_has_chosen_nothing() {
    let site = site_with_image("shared");
    let options = "options = { ssl = { default = true, implies = ['zip'] }, zip = {}, gtk = {} }";
    write_recipe(&site, "a", options, "touch $DESTDIR$PREFIX/a");
    site.run("-R i build --work w -r r a").ok();
    site.run("-R i build 'a[!gtk,~ssl,~zip]'").fails(4);
    let install = |name: &str, flavor: &str| {
        site.run(&format!("image-create --variant arch=x86_64 {flavor} -p w/repo {name}")).ok();
        site.run(&format!("-R {name} install a"))
    };
    install("plain", "").ok();
    install("with", "--flavor ssl").ok();
    assert!(install("without", "--flavor '!ssl'").fails(1).contains("[!gtk,~ssl,~zip] has ~ssl"));
}

#[test]
fn prefix_is_the_directory_that_the_package_gets() {
    let site = site_with_image("isolated");
    write_recipe(&site, "a", "options = { loud = {}, fast = {} }", "echo $PREFIX >$DESTDIR$PREFIX/prefix");
    let homes = |arguments: &str| {
        site.shell(&format!("pkg -R i build -r r {arguments} >&2; cd i; grep . pkg/*/prefix -H")).ok()
    };
    let (one, two) = ("pkg/a-1/prefix:/pkg/a-1\n", "pkg/a-1~2/prefix:/pkg/a-1~2\n");
    assert_eq!(homes("a"), one);
    assert_eq!(homes("-f a"), one);
    for arguments in ["--keep-existing 'a[loud]'", "-f 'a[loud]'", "-f a", "'a[fast]'"] {
        assert_eq!(homes(arguments), format!("{one}{two}"), "{arguments}");
    }
    assert!(site.run("-R i build -n --keep-existing 'a[loud,fast]'").ok().contains("PREFIX='/pkg/a-1~3'"));
    assert!(site.run("-R i build -n --no-install 'a[loud,fast]'").ok().contains("PREFIX=/pkg/a-1;"));
}
