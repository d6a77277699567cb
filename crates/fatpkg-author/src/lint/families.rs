//! pkglint's Python names, which configurations use.

/// The module and class in which pkglint has each family of checks.
pub(super) const FAMILIES: [(&str, &str, &str); 4] = [
    ("opensolaris.manifest", "pkg.lint.opensolaris", "OpenSolarisManifestChecker"),
    ("pkglint.action", "pkg.lint.pkglint_action", "PkgActionChecker"),
    ("pkglint.dupaction", "pkg.lint.pkglint_action", "PkgDupActionChecker"),
    ("pkglint.manifest", "pkg.lint.pkglint_manifest", "PkgManifestChecker"),
];
