-- What is available. It can always be derived again from the publishers' catalogs and the recipes.

CREATE TABLE catalogs (
    publisher TEXT PRIMARY KEY,
    revision  TEXT NOT NULL,  -- changes whenever a catalog at one of the origins does
    updated   TEXT NOT NULL
) WITHOUT ROWID;

CREATE TABLE packages (
    id            INTEGER PRIMARY KEY,
    name          TEXT NOT NULL,
    basename      TEXT NOT NULL,  -- the name's last part
    publisher     TEXT NOT NULL,
    version       TEXT NOT NULL,
    manifest_hash TEXT,
    actions       TEXT NOT NULL   -- its set and depend actions, one a line
);
CREATE INDEX packages_by_name ON packages (basename, name);

-- The tables below describe packages. A recipe is a row of packages with an empty publisher, and its rows are written
-- with it. Those of published packages are derived from their actions when a query first needs them.
CREATE TABLE described (last_id INTEGER NOT NULL);  -- one row: how far that has got
INSERT INTO described VALUES (0);

CREATE TABLE descriptions (
    package_id  INTEGER PRIMARY KEY,
    version     TEXT,  -- as its authors spell it
    summary     TEXT,
    description TEXT
);

CREATE TABLE dependencies (
    package_id INTEGER NOT NULL,
    name       TEXT NOT NULL,
    type       TEXT NOT NULL DEFAULT 'require',  -- an IPS type, or build
    first      TEXT,     -- the first version that will do
    beyond     TEXT,     -- the last, plus one
    choice     INTEGER,  -- of a package's rows with the same number, any one will do
    condition  TEXT      -- in a recipe, ssl or !ssl; in a conditional dependency, the predicate
);
CREATE INDEX dependencies_by_name ON dependencies (name, package_id, type, first, beyond);
CREATE INDEX dependencies_by_package ON dependencies (package_id);
CREATE VIEW alternatives AS SELECT package_id, choice, name, first, beyond FROM dependencies WHERE choice IS NOT NULL;

CREATE TABLE options (
    package_id  INTEGER NOT NULL,
    name        TEXT NOT NULL,
    is_default  INTEGER NOT NULL DEFAULT 0,
    is_global   INTEGER NOT NULL DEFAULT 0,  -- whether a site-wide choice reaches it
    description TEXT,
    PRIMARY KEY (package_id, name)
) WITHOUT ROWID;

-- What an option that is on brings with it: zlib, !zlib, or @name for a set of knobs.
CREATE TABLE implications (package_id INTEGER NOT NULL, option TEXT NOT NULL, implies TEXT NOT NULL);
CREATE INDEX implications_by_package ON implications (package_id);

-- Variables for a build's commands. The condition is null, ssl, !ssl, or @name for a member of a set.
CREATE TABLE knobs (package_id INTEGER NOT NULL, condition TEXT, name TEXT NOT NULL, value TEXT NOT NULL);
CREATE INDEX knobs_by_package ON knobs (package_id);

-- A row for each place that a file can be had from. Only a local directory has no hash.
CREATE TABLE distfiles (package_id INTEGER NOT NULL, name TEXT NOT NULL, sha256 TEXT, url TEXT NOT NULL);
CREATE INDEX distfiles_by_package ON distfiles (package_id);

-- A row for each command, in order. The phase is configure, build or install.
CREATE TABLE scripts (package_id INTEGER NOT NULL, phase TEXT NOT NULL, command TEXT NOT NULL);
CREATE INDEX scripts_by_package ON scripts (package_id);

CREATE TRIGGER forget_package AFTER DELETE ON packages BEGIN
    DELETE FROM descriptions WHERE package_id = old.id;
    DELETE FROM dependencies WHERE package_id = old.id;
    DELETE FROM options WHERE package_id = old.id;
    DELETE FROM implications WHERE package_id = old.id;
    DELETE FROM knobs WHERE package_id = old.id;
    DELETE FROM distfiles WHERE package_id = old.id;
    DELETE FROM scripts WHERE package_id = old.id;
    -- The highest ids are used again.
    UPDATE described SET last_id = min(last_id, (SELECT ifnull(max(id), 0) FROM packages));
END;
