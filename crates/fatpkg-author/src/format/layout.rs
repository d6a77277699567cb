//! Writing one action within 80 columns. The breaks must fall just where pkgfmt's do, so no general wrapper serves.

use fatpkg_manifest::{Action, Kind, attr, quoted};

use super::options::{Format, Style};
use super::order;

const WIDTH: usize = 80;
const CONTINUATION: &str = " \\\n    ";

struct Word {
    text: String,
    starts_line: bool,
}

pub(super) fn write(out: &mut String, prefix: &str, action: &Action, format: &Format) {
    let is_v2 = format.style == Style::V2;
    let positional = action.payload().filter(|payload| !payload.contains(['=', ' ', '\t', '"', '\'']));
    let words = words(action, action.payload().filter(|_| positional.is_none()), format);
    let start = out.len();
    out.extend([prefix, action.kind().name()]);
    out.extend(positional.into_iter().flat_map(|payload| [" ", payload]));
    let mut column = out[start..].chars().count();
    if is_v2 && prefix.is_empty() && action.kind() == Kind::Dir {
        // This lines its path up with those of `file` and `link`, and takes none of the room.
        out.push(' ');
    }
    let has_one_word = words.len() == 1 && positional.is_none();
    for (index, word) in words.iter().enumerate() {
        let room = if is_v2 && index + 1 == words.len() { WIDTH } else { WIDTH - " \\".len() };
        let length = word.text.chars().count();
        if format.unwrap || is_v2 && has_one_word || !word.starts_line && column + length < room {
            out.push(' ');
            column += 1 + length;
        } else {
            out.push_str(CONTINUATION);
            // pkg5 counts the line break as a column.
            column = "\n    ".len() + length;
        }
        out.push_str(&word.text);
    }
    out.push('\n');
}

fn words(action: &Action, hash: Option<&str>, format: &Format) -> Vec<Word> {
    let attributes: Vec<(&str, &str)> = action.attributes().chain(hash.map(|hash| ("hash", hash))).collect();
    let mut runs: Vec<&[(&str, &str)]> = attributes.chunk_by(|a, b| a.0 == b.0).collect();
    runs.sort_by_key(|run| (order::attribute_rank(action.kind(), run[0].0, run.len() > 1, format.style), run[0].0));
    let mut words = Vec::with_capacity(attributes.len());
    for run in runs {
        let (name, is_v2) = (run[0].0, format.style == Style::V2);
        let starts_line = run.len() > 1 && (name == attr::ALIAS || is_v2 && name.starts_with("pkg.debug"));
        words.extend(run.iter().map(|(_, value)| Word { text: format!("{name}={}", quoted(value)), starts_line }));
    }
    words
}
