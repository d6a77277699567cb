# shellcheck shell=bash
# Commands that cases use beside the tools under test. They print only what every correct
# implementation agrees on: no progress lines, no compressed sizes or hashes.
set -o pipefail
# shellcheck disable=SC2034 # The cases use it.
own='owner=root group=bin'

# repo DIR [PUBLISHER]: an empty repository with a default publisher.
repo() { pkgrepo create "$1" && pkgrepo -s "$1" set "publisher/prefix=${2:-test}"; }

# publish REPO [OPTION ...] <MANIFEST: each payload named data/WORD is a file that holds WORD.
publish() {
  local to=$1 word
  shift
  [[ $to == *://* || -d $to ]] || repo "$to" >&2
  mkdir -p data
  cat >.manifest
  # shellcheck disable=SC2013 # The pattern matches single words.
  for word in $(grep -o 'data/[A-Za-z0-9_.-]*' .manifest); do echo "${word#data/}" >"$word"; done
  pkgsend -s "$to" publish -d . "$@" .manifest >/dev/null
}

# meta REPO NAME@VERSION [ACTION ...]: publish a package given one action an argument.
meta() { printf '%s\n' "set name=pkg.fmri value=$2" "${@:3}" | publish "$1"; }

# quiet COMMAND ...: keep only the exit status.
quiet() { "$@" >&2; }

# names WORD COMMAND ...: COMMAND's exit status, and whether its messages contain WORD.
names() {
  local word=$1 status=0
  shift
  "$@" >.said 2>&1 || status=$?
  if grep -qF -- "$word" .said; then echo "names $word"; else echo "does not name $word"; fi
  return $status
}

# stored REPO NAME: the newest manifest as it lies in the repository, sorted, hashes shortened.
stored() {
  # shellcheck disable=SC2002,SC2012 # The names are percent-encoded.
  cat "$(ls "$1"/publisher/*/pkg/"${2//\//%2F}"/* | sort -V | tail -n 1)" |
    sed -E 's/ (chash=|pkg\.csize=|pkg\.content-hash=gzip:)[^ ]*//g; s/([0-9a-f]{8})[0-9a-f]{32,56}/\1/g' |
    sed -E 's/[0-9]{8}T[0-9]{6}Z/TIME/' |
    LC_ALL=C sort
}

# listed REPO: every package version in the repository's catalog.
listed() { pkgrepo list -H -F tsv -s "$1" | awk -F '\t' '{print $NF}' | LC_ALL=C sort; }

# image DIR REPO ARCH [OPTION ...]
image() { quiet pkg image-create -F -p "$2" --variant "arch=$3" "${@:4}" "$1"; }

# installed IMAGE
installed() { { pkg -R "$1" list -Hv || true; } | awk '{print $1}' | LC_ALL=C sort; }

# files IMAGE: all that was delivered, with modes, first lines and link targets.
files() {
  (cd "$1" && find . -mindepth 1 -path ./var/pkg -prune -o ! -path ./var -printf '%P\n' | LC_ALL=C sort |
    while IFS= read -r path; do
      if [[ -L $path ]]; then echo "$path -> $(readlink "$path")"
      elif [[ -d $path ]]; then echo "$path/ $(stat -c %a "$path")"
      else echo "$path $(stat -c '%a links=%h' "$path") $(head -n 1 "$path")"; fi
    done)
}

# serve REPO [OPTION ...]: a depot on a free loopback port, at $depot until the case ends.
serve() {
  local port
  port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
  PKGDEPOT_CONTROLLER=1 pkg.depotd -a 127.0.0.1 -p "$port" -d "$PWD/$1" "${@:2}" >&2 &
  servers+=($!)
  depot=http://127.0.0.1:$port
  for _ in {1..100}; do curl -sf --noproxy '*' "$depot/versions/0/" >/dev/null && return; sleep 0.1; done
  return 1
}
servers=()
trap '((${#servers[@]})) && kill "${servers[@]}"' EXIT

# program FILE x86_64|aarch64: a small ELF program that says it is for that machine.
program() {
  local machine='\x3e\x00'
  [[ $2 == aarch64 ]] && machine='\xb7\x00'
  mkdir -p "$(dirname "$1")"
  echo 'int main(void) { return 0; }' | cc -x c - -o "$1"
  printf '%b' "$machine" | dd of="$1" bs=1 seek=18 conv=notrunc status=none
}

# static DIR: a plain web server for DIR, at $site, which logs its requests to .requests.
static() {
  local port
  port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
  python3 -m http.server -b 127.0.0.1 -d "$1" "$port" >/dev/null 2>>.requests &
  servers+=($!)
  site=http://127.0.0.1:$port
  for _ in {1..100}; do curl -sf --noproxy '*' "$site/" >/dev/null && return; sleep 0.1; done
  return 1
}
