-- name: dependents
-- The packages and recipes that depend on NAME.
SELECT DISTINCT p.name, d.type, d.first, d.beyond
FROM src.dependencies d JOIN src.packages p ON p.id = d.package_id
WHERE d.name = ?1 ORDER BY 1, 2

-- name: options
-- The options of the package NAME, and what the site has chosen.
SELECT DISTINCT o.name, o.is_default, coalesce(own.value, global.value) AS chosen, o.description
FROM src.packages p JOIN src.options o ON o.package_id = p.id
LEFT JOIN site.options own ON own.package = p.name AND own.name = o.name
LEFT JOIN site.options global ON global.package = '' AND global.name = o.name AND o.is_global
WHERE p.name = ?1 AND (p.publisher = '' OR NOT EXISTS (SELECT 1 FROM src.packages WHERE name = ?1 AND publisher = ''))
ORDER BY 1

-- name: affected
-- The recipes that a site-wide choice of OPTION reaches.
SELECT p.name, p.version
FROM src.options o JOIN src.packages p ON p.id = o.package_id
WHERE o.name = ?1 AND o.is_global
AND NOT EXISTS (SELECT 1 FROM site.options own WHERE own.package = p.name AND own.name = o.name)
ORDER BY 1, canover(p.version)

-- name: owner
-- The installed packages that deliver PATH.
SELECT p.name, p.version, f.kind
FROM bin.files f JOIN bin.packages p ON p.id = f.package_id
WHERE f.path = trim(?1, '/') ORDER BY 1, canover(p.version)

-- name: recipes
-- The recipes that are loaded.
SELECT p.name, p.version, d.summary
FROM src.packages p LEFT JOIN src.descriptions d ON d.package_id = p.id
WHERE p.publisher = '' ORDER BY 1, canover(p.version)
