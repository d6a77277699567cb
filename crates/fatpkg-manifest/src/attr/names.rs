//! The table of attributes.

use super::{Attribute, Occurs, Type};
use crate::Kind::{self, *};

/// Makes a constant of each name, and a row of `TABLE` for each `KINDS => TYPE OCCURS` after it.
macro_rules! table {
    ($($(#[$doc:meta])* $constant:ident = $name:literal: $($kinds:expr => $value:ident $occurs:ident),+;)+) => {
        $($(#[$doc])* pub const $constant: &str = $name;)+

        pub(super) static TABLE: &[Attribute] =
            &[$($(Attribute { name: $name, kinds: &$kinds, value: Type::$value, occurs: Occurs::$occurs },)+)+];
    };
}

const ANY: [Kind; Kind::ALL.len()] = Kind::ALL;
const LINKS: [Kind; 2] = [Link, Hardlink];
const WITH_PAYLOAD: [Kind; 3] = [File, License, Signature];

table! {
    /// Where it goes in the image.
    PATH = "path": [File, Dir, Link, Hardlink] => Text Many;
    /// Permissions, in octal.
    MODE = "mode": [File, Dir] => Mode Required;
    /// The owning user.
    OWNER = "owner": [File, Dir] => Text Required;
    /// The owning group, or a user's primary group.
    GROUP = "group": [File, Dir, User] => Text Required;
    /// The modification time.
    TIMESTAMP = "timestamp": [File] => Timestamp Once, [Dir] => Timestamp Many;
    /// What becomes of edits.
    PRESERVE = "preserve": [File] => Preserve Once;
    /// The version by which an editable file's downgrade is recognised.
    PRESERVE_VERSION = "preserve-version": [File] => Version Once;
    /// Whether it may be, or is, laid over by another package's file.
    OVERLAY = "overlay": [File] => Overlay Once;
    /// `deny` if an overlay must keep its owner, group and mode.
    OVERLAY_ATTRIBUTES = "overlay-attributes": [File] => Text Many;
    /// `PACKAGE:PATH` of an editable file before it moved.
    ORIGINAL_NAME = "original_name": [File] => Text Once;
    /// A name for `revert --tagged`.
    REVERT_TAG = "revert-tag": [File, Dir] => Text Many;
    /// A directory whose unpackaged content moves into this one.
    SALVAGE_FROM = "salvage-from": [Dir] => Text Many;
    /// The package version that the file is a release note for.
    RELEASE_NOTE = "release-note": [File] => Text Many;
    /// illumos's system attributes.
    SYSATTR = "sysattr": [File] => Text Many;
    /// Whether something is mounted over the file.
    MOUNTPOINT = "mountpoint": [File] => Boolean Many;

    /// The payload's size.
    SIZE = "pkg.size": WITH_PAYLOAD => Number Once;
    /// The payload's size as it is stored.
    CSIZE = "pkg.csize": WITH_PAYLOAD => Number Once;
    /// The SHA-1 of the payload as it is stored.
    CHASH = "chash": WITH_PAYLOAD => Text Once;
    /// Further hashes of the payload, as `FORM:ALGORITHM:HASH`.
    CONTENT_HASH = "pkg.content-hash": WITH_PAYLOAD => Text Many;
    /// An ELF file's family of machines.
    ELFARCH = "elfarch": [File] => Text Once;
    /// An ELF file's word size.
    ELFBITS = "elfbits": [File] => Text Once;
    /// pkg5's hash of an ELF file's loaded sections.
    ELFHASH = "elfhash": [File] => Text Once;

    /// Where a link leads.
    TARGET = "target": LINKS => Text Required;
    /// The name under which packages compete for a link.
    MEDIATOR = "mediator": LINKS => Text Once;
    /// The version that a mediated link offers.
    MEDIATOR_VERSION = "mediator-version": LINKS => Text Once;
    /// The implementation that a mediated link offers.
    MEDIATOR_IMPLEMENTATION = "mediator-implementation": LINKS => Text Once;
    /// `site` or `vendor`, for a mediated link that is preferred.
    MEDIATOR_PRIORITY = "mediator-priority": LINKS => Text Once;

    /// The package that is depended on.
    FMRI = "fmri": [Depend] => Text Many;
    /// The type of a dependency.
    TYPE = "type": [Depend] => Text Once;
    /// What a conditional dependency waits for.
    PREDICATE = "predicate": [Depend] => Text Once;
    /// Whether an origin dependency concerns the running system.
    ROOT_IMAGE = "root-image": [Depend] => Boolean Once;
    /// Why a repository may lack the package that is depended on: any word but `false`.
    IGNORE_CHECK = "ignore-check": [Depend] => Text Once;
    /// A component that a dependency needs of its target.
    NEEDS_COMPONENT = "needs-component": [Depend] => Text Many;

    /// The name of a [setting](super::setting), a driver or an SVR4 package.
    NAME = "name": [Set, Driver] => Text Many, [Legacy] => Text Once;
    /// The value of a setting or a signature.
    VALUE = "value": [Set] => Text Many, [Signature] => Text Required;

    /// The name of a licence.
    LICENSE = "license": [License] => Text Many;
    /// Whether a licence must be accepted.
    MUST_ACCEPT = "must-accept": [License] => Boolean Once;
    /// Whether a licence must be shown.
    MUST_DISPLAY = "must-display": [License] => Boolean Once;

    /// A user's name.
    USERNAME = "username": [User] => Text Many;
    /// A group's name.
    GROUPNAME = "groupname": [Group] => Text Many;
    /// A user's number.
    UID = "uid": [User] => Number Once;
    /// A group's number.
    GID = "gid": [Group] => Number Once, [User] => Text Many;
    /// A user's hashed password.
    PASSWORD = "password": [User] => Text Once;
    /// A user's full name.
    GCOS_FIELD = "gcos-field": [User] => Text Once;
    /// A user's home directory.
    HOME_DIR = "home-dir": [User] => Text Once;
    /// A user's shell.
    LOGIN_SHELL = "login-shell": [User] => Text Once;
    /// A further group of a user.
    GROUP_LIST = "group-list": [User] => Text Many;
    /// Whether a user may use FTP.
    FTPUSER = "ftpuser": [User] => Boolean Once;
    /// The field of that name in shadow(5).
    LASTCHG = "lastchg": [User] => Number Once;
    /// The field of that name in shadow(5).
    MIN = "min": [User] => Number Once;
    /// The field of that name in shadow(5).
    MAX = "max": [User] => Number Once;
    /// The field of that name in shadow(5).
    WARN = "warn": [User] => Number Once;
    /// The field of that name in shadow(5).
    INACTIVE = "inactive": [User] => Number Once;
    /// The field of that name in shadow(5).
    EXPIRE = "expire": [User] => Number Once;
    /// The field of that name in shadow(5).
    FLAG = "flag": [User] => Number Once;

    /// A device that a driver serves.
    ALIAS = "alias": [Driver] => Text Many;
    /// A driver's class.
    CLASS = "class": [Driver] => Text Many;
    /// Permissions of a driver's device nodes.
    PERMS = "perms": [Driver] => Text Many;
    /// Permissions of a driver's clone nodes.
    CLONE_PERMS = "clone_perms": [Driver] => Text Many;
    /// A driver's security policy.
    POLICY = "policy": [Driver] => Text Many;
    /// A driver's privileges.
    PRIVS = "privs": [Driver] => Text Many;
    /// A driver's entry in `devlink.tab`.
    DEVLINK = "devlink": [Driver] => Text Many;

    /// An SVR4 package's abbreviation.
    PKG = "pkg": [Legacy] => Text Many;
    /// An SVR4 package's architecture.
    ARCH = "arch": [Legacy] => Text Many;
    /// An SVR4 package's category.
    CATEGORY = "category": [Legacy] => Text Once;
    /// An SVR4 package's description.
    DESC = "desc": [Legacy] => Text Once;
    /// An SVR4 package's support contact.
    HOTLINE = "hotline": [Legacy] => Text Once;
    /// An SVR4 package's vendor.
    VENDOR = "vendor": [Legacy] => Text Once;
    /// The version of an SVR4 package, or of a signature's format.
    VERSION = "version": [Legacy] => Text Once, [Signature] => Text Many;

    /// How a signature was made.
    ALGORITHM = "algorithm": [Signature] => Text Once;
    /// The hashes of a signature's intermediate certificates.
    CHAIN = "chain": [Signature] => Text Many;
    /// Their sizes.
    CHAIN_SIZES = "chain.sizes": [Signature] => Text Many;
    /// Their sizes as they are stored.
    CHAIN_CSIZES = "chain.csizes": [Signature] => Text Many;
    /// Their hashes as they are stored.
    CHAIN_CHASHES = "chain.chashes": [Signature] => Text Many;

    /// Gives an action to some flavors only.
    FLAVOR = "flavor": ANY => Text Many;
    /// Marks an action outside the baseline flavor. pkg5 takes an unknown variant as false, and so leaves it out.
    NOT_BASELINE = "variant.pkg.flavored": ANY => Boolean Once;
    /// Puts an action in a component. An action without it comes with any.
    COMPONENT = "component": ANY => Text Many;
    /// A dynamic tag.
    TAG = "tag": ANY => Text Many;
    /// A variant into all of whose values a merge copies the action.
    BLEND = "pkg.merge.blend": ANY => Text Many;
    /// A service to restart.
    RESTART_FMRI = "restart_fmri": ANY => Text Many;
    /// A service to refresh.
    REFRESH_FMRI = "refresh_fmri": ANY => Text Many;
    /// A service to disable before the action is removed.
    DISABLE_FMRI = "disable_fmri": ANY => Text Many;
    /// A service to suspend while the action changes.
    SUSPEND_FMRI = "suspend_fmri": ANY => Text Many;
    /// Whether a change to the action needs a reboot.
    REBOOT_NEEDED = "reboot-needed": ANY => Boolean Once;
}
