-- What the administrator has chosen.

CREATE TABLE variants (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE facets (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;

-- One row.
CREATE TABLE flavor (
    setting         TEXT NOT NULL,
    detected_arch   TEXT,  -- where the image was made for the machine that it was made on
    detected_flavor TEXT
);

-- One row: shared or isolated.
CREATE TABLE layout (name TEXT NOT NULL);

CREATE TABLE mediators (name TEXT PRIMARY KEY, version TEXT, implementation TEXT) WITHOUT ROWID;
CREATE TABLE avoided (name TEXT PRIMARY KEY) WITHOUT ROWID;

CREATE TABLE frozen (
    name    TEXT PRIMARY KEY,
    version TEXT NOT NULL,
    reason  TEXT NOT NULL,
    since   TEXT NOT NULL
) WITHOUT ROWID;

CREATE TABLE publishers (
    rank        INTEGER PRIMARY KEY,  -- the search order
    name        TEXT NOT NULL UNIQUE,
    enabled     INTEGER NOT NULL,
    sticky      INTEGER NOT NULL,
    certificate TEXT,
    key         TEXT
);

CREATE TABLE origins (
    publisher TEXT NOT NULL,
    uri       TEXT NOT NULL,
    is_mirror INTEGER NOT NULL,
    enabled   INTEGER NOT NULL,
    proxy     TEXT
);

-- Authorities for a publisher's signatures: approved ones have their PEM, revoked ones have none.
CREATE TABLE authorities (publisher TEXT NOT NULL, hash TEXT NOT NULL, pem TEXT);

-- A row for each value. The image's own have an empty publisher.
CREATE TABLE properties (publisher TEXT NOT NULL, name TEXT NOT NULL, value TEXT NOT NULL);

-- Build options. A site-wide one has an empty package.
CREATE TABLE options (
    package TEXT NOT NULL DEFAULT '',
    name    TEXT NOT NULL,
    value   INTEGER NOT NULL,
    PRIMARY KEY (package, name)
) WITHOUT ROWID;

-- Packages that meet dependencies without being installed. With no version, one meets any.
CREATE TABLE outside (name TEXT PRIMARY KEY, version TEXT, location TEXT NOT NULL) WITHOUT ROWID;

CREATE TABLE queries (name TEXT PRIMARY KEY, sql TEXT NOT NULL) WITHOUT ROWID;
