//! The version tree, through the real binary.
#![allow(clippy::unwrap_used)]

mod collections;
mod committing;
mod installing;
mod merging;

use fatpkg_test::{Ran, Site};

/// Labels, and `commit REPO LABEL NAME@VERSION [--OPTION | PATH=CONTENT | ACTION]...`, which prints the full version.
const PRELUDE: &str = r#"
trunk=v@x:trunk mine=s@x:mine devel=c@x:devel
commit() {
    local repository=$1 label=$2 options=() number=0 word
    [[ $repository == *://* || -d $repository ]] || fatpkg repo create $repository
    local work=$(mktemp -d -p .)
    echo "set name=pkg.fmri value=$3" >$work/m
    for word in "${@:4}"; do
        case $word in
        --*) options+=("$word") ;;
        set\ * | depend\ * | link\ *) echo "$word" >>$work/m ;;
        *) printf "${word#*=}\n" >$work/$((++number))
           path=${word%%=*}
           echo "file $number path=${path//:/ preserve=} mode=0644 owner=root group=bin" >>$work/m ;;
        esac
    done
    fatpkg publish -s $repository --label $label -d $work "${options[@]}" <$work/m | grep ^/
}
fails() { ! "$@" 2>&1 || { echo "succeeded: $*"; exit 1; }; }
pkg() { command pkg -R image "$@"; }
"#;

trait Script {
    /// Runs a script after the prelude.
    fn script(&self, script: &str) -> Ran;
}

impl Script for Site {
    fn script(&self, script: &str) -> Ran {
        self.shell(&format!("{PRELUDE}{script}"))
    }
}

#[test]
fn the_guide_works_as_written() {
    Site::new().run_guide(include_str!("../../docs/shadow-guide.md"));
}
