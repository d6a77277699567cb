//! The version tree, through the real binary.
#![allow(clippy::unwrap_used)]

#[allow(dead_code, reason = "only its depot is needed")]
#[path = "../transport/rig.rs"]
mod rig;
#[path = "../site.rs"]
mod site;

mod committing;
mod installing;
mod merging;

use site::{Ran, Site};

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

impl Site {
    fn script(&self, script: &str) -> Ran {
        self.shell(&format!("{PRELUDE}{script}"))
    }
}

#[test]
fn the_guide_works_as_written() {
    let (site, mut last_output, mut compared) = (Site::new(), None, 0);
    let blocks = include_str!("../../docs/shadow-guide.md").split("```").skip(1).step_by(2);
    for (language, content) in blocks.map(|block| block.split_once('\n').unwrap()) {
        if language == "sh" {
            last_output = Some(site.shell(content).ok());
        } else {
            assert_eq!(last_output.take().unwrap(), content);
            compared += 1;
        }
    }
    assert!(compared > 0);
}
