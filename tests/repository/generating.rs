use fatpkg_test::Site;
use insta::assert_snapshot;

const PROTO: &str = "umask 022; mkdir -p proto/bin 'proto/odd name'; echo one >proto/bin/one; chmod 4755 proto/bin/one
    ln proto/bin/one 'proto/odd name/hard'; ln -s one proto/bin/sym; mkfifo proto/pipe
    touch -d '2020-02-03 04:05:06' proto/bin/one";

#[test]
fn a_directory_is_described_in_name_order() {
    let site = Site::new();
    site.shell(PROTO).ok();
    assert_snapshot!(site.run("generate -T 'o*e' proto/bin"), @"
    file one group=bin mode=04755 owner=root path=one timestamp=20200203T040506Z
    link path=sym target=one
    ");
    assert_snapshot!(site.run("generate --target 'odd name/hard' proto"), @r#"
    dir group=bin mode=0755 owner=root path=bin
    hardlink path=bin/one target="../odd name/hard"
    link path=bin/sym target=one
    dir group=bin mode=0755 owner=root path="odd name"
    file group=bin hash="odd name/hard" mode=04755 owner=root path="odd name/hard"
    "#);
}

#[test]
fn an_archive_is_described_and_published_like_its_directory() {
    let site = Site::new();
    site.shell(PROTO).ok();
    site.shell("pkgrepo create r; pkgrepo add-publisher -s r test
        for z in '' z; do
            tar -C proto --sort=name --owner=root:0 --group=bin:2 -c${z}f proto.tar .
            diff <(pkgsend generate proto) <(pkgsend generate proto.tar)
        done
        printf 'set name=pkg.fmri value=p@1\nlicense hash=\"odd name/hard\" license=l' | pkgsend -s r publish -b proto.tar
        gzip -dc r/publisher/test/file/*/* | cmp - proto/bin/one").ok();
}

#[test]
fn sources_that_cannot_be_packaged_are_named() {
    assert_snapshot!(Site::new().shell(r#"
        mkdir proto whole; touch proto/$'line\nbreak' empty; seq 999 >text; seq 9999 >whole/f
        tar -C whole -cf whole.tar f; head -c 9000 whole.tar >cut.tar
        for source in absent proto empty text cut.tar; do pkgsend generate $source || echo $?; done
        pkgrepo create r
        printf 'set name=pkg.fmri value=pkg://t/p@1\nlicense f license=l' | pkgsend -s r publish -b cut.tar"#), @r#"
    1
    1
    1
    1
    1
    ! pkgsend: cannot read `absent`: No such file or directory (os error 2)
    ! pkgsend: cannot package "line\nbreak": a manifest cannot express a line break
    ! pkgsend: cannot read `empty`: it is not a tar archive or SVR4 package (plain, gzip, bzip2 or xz), or it is damaged
    ! pkgsend: cannot read `text`: it is not a tar archive or SVR4 package (plain, gzip, bzip2 or xz), or it is damaged
    ! pkgsend: cannot read `cut.tar`: it is not a tar archive or SVR4 package (plain, gzip, bzip2 or xz), or it is damaged
    ! pkgsend: cannot read `cut.tar`: it is not a tar archive or SVR4 package (plain, gzip, bzip2 or xz), or it is damaged
    [1]
    "#);
}

const SVR4: [(&str, &str); 5] = [
    ("pkginfo", "PKG=EXtool\nNAME=A tool\nARCH=i386\nVERSION=1.0\nBASEDIR=/opt\nEMAIL=\"a@example.com\"\nPSTAMP=x\n"),
    (
        "pkgmap",
        ": 1 10\n1 d none /etc ? ? ?\n1 e none /etc/tool 0644 root sys 5 0 1580702706\n1 d none bin 0755 root bin
1 f none bin/tool 0555 root bin 5 0 1580702706\n1 s none bin/t=tool\n1 i copyright 5 0 0\n1 i pkginfo 5 0 0\n",
    ),
    ("reloc/bin/tool", "tool\n"),
    ("root/etc/tool", "conf\n"),
    ("install/copyright", "mine\n"),
];

fn cpio(members: impl Iterator<Item = (String, &'static str)>, portable: bool) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (name, content) in members.chain([("TRAILER!!!".into(), "")]) {
        let (name_size, size) = (name.len() + 1, content.len());
        let header = match portable {
            true => format!("070707{:012}100644{:035}{name_size:06o}{size:011o}", 0, 0),
            false => format!("070701{:08}000081a4{:032}{size:08x}{:032}{name_size:08x}{:08}", 0, 0, 0, 0),
        };
        for part in [format!("{header}{name}\0"), content.into()] {
            bytes.extend(part.bytes());
            bytes.resize(bytes.len().next_multiple_of(if portable { 1 } else { 4 }), 0);
        }
    }
    bytes.resize(bytes.len().next_multiple_of(512), 0);
    bytes
}

#[test]
fn svr4_packages_are_converted_in_each_of_their_forms() {
    let site = Site::new();
    SVR4.iter().for_each(|(name, content)| site.write(&format!("EXtool/{name}"), content));
    for (file, portable) in [("odc.pkg", true), ("new.pkg", false)] {
        let mut stream = b"# PaCkAgE DaTaStReAm\nEXtool 1 10\n# end of header\n".to_vec();
        stream.resize(512, 0);
        stream.extend(cpio(SVR4[..2].iter().map(|(name, content)| (format!("EXtool/{name}"), *content)), portable));
        stream.extend(cpio(SVR4.iter().map(|(name, content)| (name.to_string(), *content)), portable));
        site.write(file, stream);
    }
    assert_snapshot!(site.run("generate -T tool EXtool"), @r#"
    set name=pkg.send.convert.email value=a@example.com
    legacy arch=i386 name="A tool" pkg=EXtool version=1.0
    set name=pkg.summary value="A tool"
    file root/etc/tool group=sys mode=0644 owner=root path=etc/tool preserve=true timestamp=20200203T040506Z
    dir group=bin mode=0755 owner=root path=opt/bin
    file reloc/bin/tool group=bin mode=0555 owner=root path=opt/bin/tool timestamp=20200203T040506Z
    link path=opt/bin/t target=tool
    license install/copyright license=EXtool.copyright
    "#);
    for source in ["EXtool", "odc.pkg", "new.pkg"] {
        let published = site.shell(&format!(
            "rm -rf r; pkgrepo create r
            diff <(pkgsend generate EXtool) <(pkgsend generate {source})
            (echo set name=pkg.fmri value=pkg://t/p@1; pkgsend generate {source}) | pkgsend -s r publish -b {source} >&2
            gzip -dc r/publisher/t/file/*/* | sort"
        ));
        assert_eq!(published.ok(), "conf\nmine\ntool\n");
    }
    assert_snapshot!(site.shell("
        printf '1 i postinstall 1 0 0\n1 f sed x 0644 root bin 1 0 0\n' >>EXtool/pkgmap
        pkgsend generate EXtool | tail -n 1 || echo $?
        echo '1 f none short 0644' >>EXtool/pkgmap
        pkgsend generate EXtool"), @"
    file reloc/x group=bin mode=0644 owner=root path=opt/x
    1
    ! pkgsend: `EXtool` needs scripts, which a manifest cannot express:
    !   it has the script `postinstall`
    !   `opt/x` is installed by the script of the class `sed`
    ! pkgsend: EXtool/pkgmap:11:1: these are not the fields of an entry of the type `f`
    [1]
    ");
}
