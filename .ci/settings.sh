# shellcheck shell=bash disable=SC2034
# What CI checks against, and with which tools.

# The last release. Every public Rust item of this commit must keep working.
RELEASED_COMMIT=b4c5b31a8e756ad02c4b3806c03b59ffe96e1d3f

# The folders of tests/conformance that must pass.
CONFORMANCE_FOLDERS=(core install authoring network specified rules safety combined pkg5)

SEMVER_CHECKS_VERSION=0.51.0
SEAWEEDFS_VERSION=4.18
MINIO_VERSION=2025.01.20.14.49.07
PYTHON_LINTERS=(ruff==0.17.8 mypy==2.5.0)

# Tools that CI installs for itself are kept here between runs.
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/fatpkg-ci
