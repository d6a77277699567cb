-- What is installed. A transaction here is the commit point of every operation.

-- A row for each slot: a name can have several.
CREATE TABLE packages (
    id               INTEGER PRIMARY KEY,
    name             TEXT NOT NULL,
    publisher        TEXT NOT NULL,
    version          TEXT NOT NULL,
    flavor           TEXT NOT NULL,
    fmri             TEXT NOT NULL,
    requested_flavor TEXT NOT NULL,
    manual           INTEGER NOT NULL,
    installed_at     INTEGER NOT NULL,  -- seconds since 1970
    updated_at       INTEGER,
    home             TEXT,  -- in an isolated image, as JSON: its directory, and the packages in its so/
    components       TEXT NOT NULL DEFAULT '*',  -- all but some, as in '* -docs', or just some, as in 'devel runtime'
    UNIQUE (fmri, flavor)
);

-- The files, directories, links, users and groups that each slot delivers to this image.
CREATE TABLE actions (
    id         INTEGER PRIMARY KEY,
    package_id INTEGER NOT NULL,
    kind       TEXT NOT NULL,
    path       TEXT,              -- null for users and groups
    is_global  INTEGER NOT NULL,  -- hard links, mediated links, users and groups: every plan must know them
    text       TEXT NOT NULL
);
CREATE INDEX actions_by_path ON actions (path, package_id);
CREATE INDEX actions_by_package ON actions (package_id);
CREATE INDEX global_actions ON actions (package_id) WHERE is_global;
CREATE VIEW files AS SELECT package_id, kind, path FROM actions WHERE path IS NOT NULL;

CREATE TABLE mediations (mediator TEXT PRIMARY KEY, version TEXT, implementation TEXT, priority TEXT) WITHOUT ROWID;

-- The dynamic tags of each slot's files.
CREATE TABLE tagged (
    fmri   TEXT NOT NULL,
    flavor TEXT NOT NULL,
    tag    TEXT NOT NULL,
    path   TEXT NOT NULL,
    PRIMARY KEY (fmri, flavor, tag, path)
) WITHOUT ROWID;

-- The calls to tag handlers that have yet to succeed.
CREATE TABLE tag_calls (
    id     INTEGER PRIMARY KEY,
    batch  INTEGER NOT NULL,  -- the same for the calls of one operation
    action TEXT NOT NULL,
    tag    TEXT NOT NULL,
    paths  TEXT NOT NULL,     -- one a line
    state  TEXT NOT NULL      -- waiting, failed, or provisional: due only if the operation under way is not committed
);

-- What was there before any package had its path. Format 2 adds a column: see originals.rs.
CREATE TABLE adopted (path TEXT PRIMARY KEY) WITHOUT ROWID;

-- Manifests and licences of what is installed, and of what a rollback would install.
CREATE TABLE manifests (
    fmri    TEXT PRIMARY KEY,
    actions TEXT NOT NULL,  -- its set and depend actions, one a line
    content BLOB NOT NULL
);
CREATE TABLE licenses (fmri TEXT NOT NULL, hash TEXT NOT NULL, content BLOB NOT NULL, PRIMARY KEY (fmri, hash));

-- The operations that can be rolled back, and the packages that each replaced.
CREATE TABLE operations (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
CREATE TABLE replaced (operation_id INTEGER NOT NULL, fmri TEXT NOT NULL);

-- One row: the last operation that was committed, and as JSON what it has yet to write to site.
CREATE TABLE journal (operation_id INTEGER NOT NULL, pending TEXT);
INSERT INTO journal VALUES (0, NULL);

CREATE TABLE history (
    id            INTEGER PRIMARY KEY,
    operation     TEXT NOT NULL,
    command       TEXT NOT NULL,
    client        TEXT NOT NULL,
    version       TEXT NOT NULL,
    user          TEXT NOT NULL,
    uid           INTEGER NOT NULL,
    started_at    INTEGER NOT NULL,
    finished_at   INTEGER NOT NULL,
    failure       TEXT,
    changes       TEXT NOT NULL,
    release_notes TEXT NOT NULL
);
