//! Describing an SVR4 package, from its `pkginfo` and `pkgmap`.

use std::io::{self, Read};
use std::path::Path;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, ImagePath, Kind, Manifest, Origin, Problem, Problems, text};
use indexmap::IndexMap;

use crate::archive;
use crate::datastream::Datastream;
use crate::error::{SourceError, unreadable};
use crate::importer::{Importer, link};

const FILES: [&str; 2] = ["pkginfo", "pkgmap"];
/// The parameters that a `legacy` action keeps.
const LEGACY: [&str; 8] = ["ARCH", "CATEGORY", "DESC", "HOTLINE", "NAME", "PKG", "VENDOR", "VERSION"];
/// Those that only steer `pkgadd`.
const UNUSED: [&str; 10] =
    ["BASEDIR", "CLASSES", "INTONLY", "ISTATES", "MAXINST", "ORDER", "PKGINST", "PSTAMP", "RSTATES", "ULIMIT"];

pub(crate) fn is_package(directory: &Path) -> bool {
    FILES.iter().all(|name| directory.join(name).is_file())
}

fn read_text(reader: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(text::MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
}

/// The lines that say something, trimmed, each with its place.
fn statements<'t>(file: &str, text: &'t str) -> Vec<(Origin, &'t str)> {
    let lines = text.lines().map(str::trim).zip(1..).filter(|(it, _)| !it.is_empty() && !it.starts_with(['#', ':']));
    lines.map(|(text, line)| (Origin { file: file.into(), line, column: 1 }, text)).collect()
}

struct Converter<'a> {
    importer: &'a Importer,
    parameters: IndexMap<&'a str, &'a str>,
    /// What `pkgadd` would have run.
    scripts: Vec<String>,
}

pub(crate) fn describe_directory(importer: &Importer, root: &Path) -> Result<Manifest, SourceError> {
    let read = |name| std::fs::File::open(root.join(name)).and_then(read_text).map_err(unreadable(&root.join(name)));
    convert(importer, root, &read(FILES[0])?, &read(FILES[1])?)
}

pub(crate) fn describe_datastream(
    importer: &Importer,
    source: &Path,
    stream: Datastream,
) -> Result<Manifest, SourceError> {
    let mut found = [None, None];
    let walked = stream.walk(|name, _, content| {
        if let Some(at) = FILES.iter().position(|file| name.rsplit('/').next() == Some(file)) {
            found[at] = Some(read_text(content)?);
        }
        Ok(found.contains(&None))
    });
    walked.map_err(archive::damaged(source))?;
    let [Some(info), Some(map)] = found else {
        return Err(archive::damaged(source)(io::ErrorKind::InvalidData.into()));
    };
    convert(importer, source, &info, &map)
}

fn convert(importer: &Importer, source: &Path, info: &[u8], map: &[u8]) -> Result<Manifest, SourceError> {
    let [info_file, map_file] = FILES.map(|name| source.join(name).display().to_string());
    let decode = |file, bytes| text::decode(file, bytes).map_err(Problems::from);
    let (info, map) = (decode(&info_file, info)?, decode(&map_file, map)?);
    let mut converter = Converter { importer, parameters: IndexMap::new(), scripts: Vec::new() };
    let mut problems = Vec::new();
    for (origin, line) in statements(&info_file, &info) {
        match line.split_once('=').map(|(name, value)| (name.trim(), value.trim())) {
            Some((name, value)) if !name.contains(char::is_whitespace) => {
                converter.parameters.insert(name, value.trim_matches('"'));
            }
            _ => problems.push(Problem { origin: Some(origin), message: "expected NAME=VALUE".into() }),
        }
    }
    if converter.parameter("PKG").is_empty() {
        problems.push(Problem { origin: None, message: format!("`{info_file}` does not set PKG") });
    }
    let mut actions = converter.settings();
    for (origin, line) in statements(&map_file, &map) {
        match converter.entry(line) {
            Ok(action) => actions.extend(action),
            Err(error) => problems.push(Problem { origin: Some(origin), message: error.to_string() }),
        }
    }
    if converter.parameter("SUNW_PKG_HOLLOW").eq_ignore_ascii_case("true") {
        for action in &mut actions {
            action.add("pkg.send.convert.sunw-pkg-hollow", "true");
        }
    }
    let manifest = Problems(problems).or(Manifest { actions })?;
    if converter.scripts.is_empty() {
        Ok(manifest)
    } else {
        Err(SourceError::Scripted { path: source.to_owned(), scripts: converter.scripts, manifest })
    }
}

impl Converter<'_> {
    fn parameter(&self, name: &str) -> &str {
        self.parameters.get(name).copied().unwrap_or_default()
    }

    fn settings(&self) -> Vec<Action> {
        let (mut actions, mut legacy) = (Vec::new(), Action::new(Kind::Legacy));
        for (name, value) in &self.parameters {
            let lower = name.to_lowercase().replace('_', "-");
            if LEGACY.contains(name) {
                legacy.add(&lower, value);
            } else if !value.is_empty() && !UNUSED.contains(name) && !name.contains("SUNW_") {
                actions.push(Action::setting(&format!("pkg.send.convert.{lower}"), [value]));
            }
        }
        actions.push(legacy);
        for (parameter, setting) in [("DESC", setting::DESCRIPTION), ("NAME", setting::SUMMARY)] {
            if let Some(value) = self.parameters.get(parameter) {
                actions.push(Action::setting(setting, [value]));
            }
        }
        actions
    }

    /// Where a path of `pkgmap` is installed, and where its content is in the package.
    fn place(&self, path: &str) -> (String, String) {
        let base = self.parameter("BASEDIR").trim_end_matches('/');
        match path.strip_prefix("$BASEDIR") {
            None if path.starts_with('/') => (path.to_owned(), format!("root{path}")),
            relative => (format!("{base}/{}", relative.unwrap_or(path)), format!("reloc/{path}")),
        }
    }

    fn entry(&mut self, line: &str) -> Result<Option<Action>, Box<dyn std::error::Error>> {
        let fields: Vec<&str> = line.split_whitespace().skip_while(|part| part.parse::<u32>().is_ok()).collect();
        let (kind, class, path, details) = match fields[..] {
            ["i", name, ..] => return Ok(self.information(name)),
            [kind, class, path, ref details @ ..] => (kind, class, path, details),
            _ => return Err("expected a type, a class and a path".into()),
        };
        let (path, target) = path.split_once('=').filter(|_| matches!(kind, "s" | "l")).unwrap_or((path, ""));
        let (installed, payload) = self.place(path.trim_matches('\''));
        if installed.split('/').all(|part| matches!(part, "" | ".")) {
            return Ok(None);
        }
        let path: ImagePath = installed.parse()?;
        if !matches!(class, "none" | "manifest") {
            self.scripts.push(format!("`{path}` is installed by the script of the class `{class}`"));
        }
        let owned = |kind, mode: &str, owner, group, modified| -> Result<_, Box<dyn std::error::Error>> {
            let bits = u32::from_str_radix(mode, 8).map_err(|_| format!("`{mode}` is not a mode"))?;
            Ok(self.importer.entry(kind, &path, bits, modified).with(attr::OWNER, owner).with(attr::GROUP, group))
        };
        Ok(Some(match (kind, details) {
            // Another package owns what has a `?`, and IPS has no action for devices and pipes.
            ("b" | "c" | "p", _) => return Ok(None),
            _ if details.contains(&"?") => return Ok(None),
            ("s" | "l", []) if !target.is_empty() => {
                let target = target.replace("$BASEDIR", self.parameter("BASEDIR").trim_end_matches('/'));
                link(if kind == "s" { Kind::Link } else { Kind::Hardlink }, &path, &target)
            }
            ("d" | "x", [mode, owner, group]) => {
                let mut directory = owned(Kind::Dir, mode, owner, group, 0)?;
                directory.remove(attr::TIMESTAMP);
                directory
            }
            ("f" | "e" | "v", [mode, owner, group, _size, _checksum, modified]) => {
                let modified = modified.parse().map_err(|_| format!("`{modified}` is not a time"))?;
                let mut file = owned(Kind::File, mode, owner, group, modified)?;
                file.set_payload(&payload);
                match class {
                    "renameold" | "renamenew" => file.with(attr::PRESERVE, class),
                    _ if kind != "f" || matches!(class, "preserve" | "svmpreserve") => {
                        file.with(attr::PRESERVE, "true")
                    }
                    _ => file,
                }
            }
            _ => return Err(format!("these are not the fields of an entry of the type `{kind}`").into()),
        }))
    }

    fn information(&mut self, name: &str) -> Option<Action> {
        let is_class_script = name.starts_with("i.") || name.starts_with("r.");
        if !is_class_script && !matches!(name, "copyright" | "depend" | "pkginfo" | "compver" | "space") {
            self.scripts.push(format!("it has the script `{name}`"));
        }
        if name != "copyright" {
            return None;
        }
        let mut license =
            Action::new(Kind::License).with(attr::LICENSE, &format!("{}.copyright", self.parameter("PKG")));
        license.set_payload("install/copyright");
        Some(license)
    }
}
