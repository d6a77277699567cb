# shellcheck shell=bash
# What every step starts with: the settings, the top of the checkout as its directory, and ways to install tools.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source .ci/settings.sh

TARGET=$(realpath -m "${CARGO_TARGET_DIR:-target}")
# The `install` step leaves its binary here, for the steps that use the product.
# shellcheck disable=SC2034
INSTALLED=$TARGET/ci/bin/fatpkg

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

apt_install() {
  as_root apt-get update -q
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "$@"
}

# need PROGRAM=PACKAGE...: installs the Debian packages of the programs that are missing.
need() {
  local pair missing=()
  for pair; do
    command -v "${pair%=*}" >/dev/null || missing+=("${pair#*=}")
  done
  if ((${#missing[@]})); then apt_install "${missing[@]}"; fi
}

# The compiler for aarch64, with its C library, which it only recommends.
need_cross_compiler() {
  need aarch64-linux-gnu-gcc=gcc-aarch64-linux-gnu
  [[ -e /usr/aarch64-linux-gnu/include/stdio.h ]] || apt_install libc6-dev-arm64-cross
}

# python_tools NAME REQUIREMENT...: installs them in the virtual environment $CACHE/NAME.
python_tools() {
  need python3=python3
  python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
  [[ -x $CACHE/$1/bin/pip ]] || python3 -m venv --clear "$CACHE/$1"
  "$CACHE/$1/bin/pip" install -q --disable-pip-version-check "${@:2}"
}
