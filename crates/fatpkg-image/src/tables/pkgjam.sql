-- The tables with pkgjam's names for their columns, after their own. These views exist only while a query runs, and
-- hide the tables whose names they have.

CREATE TEMP VIEW packages AS SELECT *, name AS pkgname, canover(version) AS canover FROM src.packages;

-- Every key is above '' and below '~', so a range with an open end needs no test of its own.
CREATE TEMP VIEW dependencies AS
SELECT *, package_id AS id, name AS pkgname, condition AS optname,
    ifnull(canover(first), '') AS canover_min, ifnull(canover(beyond), '~') AS canover_max
FROM src.dependencies;

CREATE TEMP VIEW alternatives AS
SELECT package_id, choice, name, first, beyond, id, choice AS altname, pkgname, optname
FROM dependencies WHERE choice IS NOT NULL;

CREATE TEMP VIEW descriptions AS
SELECT *, package_id AS id, 1 AS iline, ifnull(description, summary) AS text FROM src.descriptions;

CREATE TEMP VIEW options AS
SELECT *, package_id AS id, name AS optname, iif(is_default, 'recommended', 'optional') AS status FROM src.options;

CREATE TEMP VIEW implications AS SELECT *, package_id AS id, option AS optname FROM src.implications;
CREATE TEMP VIEW knobs AS SELECT *, package_id AS id, condition AS optname FROM src.knobs;
CREATE TEMP VIEW distfiles AS SELECT *, package_id AS id, name AS localname, NULL AS optname FROM src.distfiles;
CREATE TEMP VIEW scripts AS SELECT *, package_id AS id FROM src.scripts;

CREATE TEMP VIEW "bin.packages" AS SELECT *, name AS pkgname, canover(version) AS canover FROM bin.packages;
CREATE TEMP VIEW files AS SELECT *, package_id AS id FROM bin.files;

CREATE TEMP VIEW "site.options" AS
SELECT *, package AS pkgname, name AS optname,
    iif(package = '', 0, (
        SELECT p.id FROM src.packages p WHERE p.name = package AND p.publisher = '' ORDER BY canover(p.version) DESC
    )) AS id
FROM site.options;

CREATE TEMP VIEW outside AS SELECT *, name AS pkgname, canover(version) AS canover FROM site.outside;
