//! The layered system flavor, affinity, and slots.

use fatpkg_test::Site;
use insta::assert_snapshot;

#[test]
fn later_layers_override_earlier_ones() {
    let site = Site::with_image("--flavor '~qt'");
    site.write("i/etc/fatpkg/use/10-base", "\u{feff}# defaults\r\nssl, gtk  # both\r\n\r\n!qt\r\n");
    site.write("i/etc/fatpkg/use/20-more", "~!gtk");
    site.write("i/etc/fatpkg/distro/use/all", "~ssl");
    assert_snapshot!(site.transcript(&["flavor", "change-flavor '!ssl'", "flavor", "change-flavor --reset", "flavor"]), @"
    $ flavor
    ~!gtk,~qt,~ssl is: x86 x86_64
    $ change-flavor '!ssl'
    flavor: ~qt -> ~qt,!ssl
    $ flavor
    ~!gtk,~qt,!ssl is: x86 x86_64
    $ change-flavor --reset
    flavor: ~qt,!ssl -> (unset)
    $ flavor
    ~!gtk,!qt,~ssl is: x86 x86_64
    ");
    site.write("i/etc/fatpkg/use/30-bad", "ssl\ngtk qt\n");
    assert!(site.pkg("flavor").fails(1).contains("etc/fatpkg/use/30-bad:2"));
}

#[test]
fn only_an_image_for_this_machine_has_its_processor() {
    let site = Site::new();
    site.run("image-create i").ok();
    let machine = rustix::system::uname().machine().to_str().unwrap().to_owned();
    assert_eq!(site.pkg("variant -H -F tsv arch").ok(), format!("variant.arch\t{machine}\n"));
    assert!(machine != "x86_64" || site.pkg("flavor").ok().contains("~sse2"));
    site.pkg("change-variant arch=riscv64").ok();
    assert_eq!(site.pkg("flavor").ok(), "is: riscv64\n");
}

#[test]
fn two_flavors_are_updated_each_on_its_own() {
    let site = Site::with_image("");
    for version in 1..=2 {
        let file = |bits, set| format!("file data/{bits}-v{version} path=lib{bits}/c flavor=\"is: {set}\"");
        site.add_package(
            &format!("libc@{version}"),
            &[&file(32, "x86"), &file(64, "x86_64"), "file data/doc path=doc"],
        );
    }
    let commands = [
        "install libc@1",
        "install --keep-existing 'libc@1[is: x86]'",
        "update 'libc[is: x86]'",
        "list",
        "update",
        "verify",
    ];
    assert_snapshot!(site.transcript(&commands), @"
    $ install libc@1
    + libc 1[is: x86_64]
    $ install --keep-existing 'libc@1[is: x86]'
    + libc 1[is: x86]
    $ update 'libc[is: x86]'
    ~ libc 1[is: x86] -> 2[is: x86]
    $ list
    NAME (PUBLISHER)                                  VERSION                    IFO FLAVOR
    libc                                              2                          im- [is: x86]
    libc                                              1                          im- [is: x86_64]
    $ update
    ~ libc 1[is: x86_64] -> 2[is: x86_64]
    $ verify
    ");
    assert_snapshot!(site.tree("i"), @"
    doc 644 doc
    lib32/ 755
    lib32/c 644 32-v2
    lib64/ 755
    lib64/c 644 64-v2
    ");
}

#[test]
fn a_flavor_brings_its_own_dependencies() {
    let site = Site::with_image("--flavor '~!gtk'");
    site.add_package("gtk@1", &[]);
    site.add_package("app@1", &["set name=pkg.flavor value=gtk value=!gtk", "depend type=require fmri=gtk flavor=gtk"]);
    site.add_package("fast@1", &["set name=pkg.flavor value=\"is: x86_64(avx512f)\""]);
    assert_snapshot!(site.transcript(&["install app", "change-flavor gtk", "install fast"]), @"
    $ install app
    + app 1[!gtk]
    $ change-flavor gtk
    flavor: ~!gtk -> gtk
    ~ app 1[!gtk] -> 1[gtk]
    + gtk 1
    $ install fast
    ! fatpkg: fast was asked for, but fast@1 is ruled out: none of its flavors fits [gtk is: x86 x86_64]: [is: x86_64(avx512f)] has is: x86_64(avx512f)
    !   help: ask for a flavor, as in 'fast[FLAVOR]', or change the image's with `change-flavor`
    !   help: `-v` shows the whole chain
    [1]
    ");
}

#[test]
fn a_32_bit_program_brings_its_own_libraries_and_autoremove_takes_them() {
    let site = Site::with_image("");
    let file = |bits, set| format!("file data/{bits} path=lib{bits}/c flavor=\"is: {set}\"");
    site.add_package("libc@1", &[&file(32, "x86"), &file(64, "x86_64"), "file data/doc path=doc"]);
    site.add_package("old@1", &["set name=pkg.flavor value=\"is: x86\"", "depend type=require fmri=libc"]);
    assert_snapshot!(site.transcript(&["install old", "install libc", "uninstall old", "autoremove", "verify"]), @"
    $ install old
    + libc 1[is: x86]
    + old 1[is: x86]
    $ install libc
    + libc 1[is: x86_64]
    $ uninstall old
    - old 1[is: x86]
    $ autoremove
    - libc 1[is: x86]
    $ verify
    ");
}

#[test]
fn a_copy_thinned_by_flavor_still_has_other_word_sizes_and_components() {
    let site = Site::with_image("");
    let file = |bits, set| format!("file data/{bits} path=lib{bits}/c flavor=\"is: {set}\"");
    site.add_package("libc@1", &[&file(32, "x86"), &file(64, "x86_64")]);
    site.add_package(
        "z@1",
        &["set name=pkg.flavor value=~gtk value=~!gtk", "file data/gui path=gui component=gui flavor=~gtk"],
    );
    site.add_package("old@1", &["set name=pkg.flavor value=\"is: x86\"", "depend type=require fmri=libc"]);
    site.run("repo create thin").ok();
    site.run("thin -s r -d thin --variant arch=i386 --flavor '~ssl'").ok();
    site.run("image-create -p thin --variant arch=i386 --flavor '~ssl' j").ok();
    site.run("-R j install old z:gui").ok();
    assert_eq!([site.read("j/lib32/c"), site.read("j/gui")], ["32\n", "gui\n"]);
}
