-- What is available. It can always be derived again from the publishers' catalogs.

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
