//! Repositories and images that released versions wrote. `tests/formats/make-sample` says what is in each sample.

use fatpkg_test::Site;
use insta::{allow_duplicates, assert_snapshot};

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/formats");

fn with_each_sample(check: impl Fn(&Site)) {
    let files = fs_err::read_dir(SAMPLES).unwrap();
    let samples: Vec<_> =
        files.map(|it| it.unwrap().path()).filter(|it| it.extension() == Some("gz".as_ref())).collect();
    assert!(!samples.is_empty());
    for sample in samples {
        let site = Site::new();
        site.shell(&format!("tar -xpzf '{}'", sample.display())).ok();
        check(&site);
    }
}

#[test]
fn old_repositories_are_whole_and_take_more() {
    with_each_sample(|site| {
        for repository in ["v3", "v4", "labels"] {
            site.run(&format!("repo verify -s {repository}")).ok();
        }
        site.publish("v3", "more@1", &[]);
        site.publish("late", "pkg://sample/tide@2", &["file data/tide path=usr/bin/tide"]);
        site.run("merge --append -d v4 -s arch=aarch64,late").ok();
        let script = "pkgrepo list -s v3 -H | cut -d, -f1 | tr -s ' '; fatpkg versions -s labels -F list tide
            pkg image-create -p v4 --variant arch=aarch64 i; pkg -R i install -q tide; ls i/usr/bin";
        // The links were blended, which only the merge's own record says.
        allow_duplicates!(assert_snapshot!(site.shell(script).ok(), @"
        sample more 1:TIME
        sample tide 1:TIME
        tide=/example.org@sample:trunk/1-1-1
        for-i386
        for-sparc
        tide
        "));
    });
}

#[test]
fn old_images_keep_their_choices_and_can_roll_back_and_update() {
    for (image, program) in [("shared", "usr/bin/tide"), ("isolated", "bin/tide")] {
        with_each_sample(|site| {
            let script = format!(
                "export PKG_IMAGE={image}; pkg verify; pkg flavor; pkg facet -HF tsv; pkg query -H installed
                pkg query -HF tsv 'select * from site.outside'; pkg history -Ho operation; cat {image}/{program}
                pkg set-publisher -O v4 sample; pkg rollback -q; pkg verify; cat {image}/{program}
                pkg update -q; pkg verify; cat {image}/{program}"
            );
            allow_duplicates!(assert_snapshot!(site.shell(&script).ok(), @"
            ~ssl is: sparc sparc64
            facet.doc	False	local
            tide
            openssl	3	/usr
            image-create
            install
            update
            tide 2 for sparc
            tide 1 for sparc
            tide 2 for sparc
            "));
        });
    }
}

#[test]
fn old_images_learn_to_give_files_back_and_still_roll_back() {
    with_each_sample(|site| {
        site.edit("shared/etc/motd", "the host's");
        site.publish("late", "pkg://sample/motd@1", &["file data/motd path=etc/motd"]);
        site.run("-R shared install --no-refresh -g late motd").ok();
        assert_eq!(site.read("shared/etc/motd"), "motd\n");
        site.run("-R shared uninstall motd").ok();
        assert_eq!(site.read("shared/etc/motd"), "the host's");
        // The last of these is the sample's own update.
        for _ in 0..3 {
            site.run("-R shared rollback").ok();
            site.run("-R shared verify").ok();
        }
        assert_eq!(site.read("shared/usr/bin/tide"), "tide 1 for sparc\n");
        assert_eq!(site.read("shared/etc/motd"), "the host's");
    });
}

#[test]
fn an_old_image_gives_back_what_it_has_kept_for_the_host() {
    let site = Site::new();
    site.shell(&format!("tar -xpzf '{SAMPLES}/bin-2.tar.gz'; pkg -R shared uninstall tide")).ok();
    assert_eq!(site.read("shared/etc/tide.conf"), "the host's\n");
}
