//! What happens to things on disk, for people and as JSON.

use fatpkg_image::{Effect, EffectKind, Permissions};
use serde_json::{Value, json};

use crate::ui::Ui;

fn verb(kind: &EffectKind) -> &'static str {
    match kind {
        EffectKind::Displaced => "displace",
        EffectKind::Adopted => "adopt",
        EffectKind::Kept | EffectKind::KeptBeside(_) => "keep",
        EffectKind::Renamed(_) => "rename",
        EffectKind::Restored => "restore",
        EffectKind::Removed => "remove",
        EffectKind::Edited => "edit",
        _ => "change",
    }
}

fn sentence(Effect { path, kind, .. }: &Effect) -> String {
    let detail = match kind {
        EffectKind::Displaced => " to lost+found".to_owned(),
        EffectKind::KeptBeside(companion) => format!(", with the new content in {companion}"),
        EffectKind::Renamed(to) => format!(" to {to}"),
        EffectKind::PermissionsChanged { from, to } => format!(" from {from} to {to}"),
        _ => String::new(),
    };
    format!("{} {path}{detail}", verb(kind))
}

pub(super) fn show(effects: &[Effect], ui: &Ui) {
    for effect in effects {
        ui.line(format_args!("  {}", sentence(effect)));
    }
}

/// Who may use an existing path does not change without a word, even under `-q`.
pub(super) fn note_permissions(effects: &[Effect], ui: &Ui) {
    for Effect { path, kind, .. } in effects {
        if let EffectKind::PermissionsChanged { from, to } = kind {
            ui.note(format_args!("{path} had the mode and owner {from}, and now has {to}"));
        }
    }
}

pub(super) fn to_json(Effect { path, kind, .. }: &Effect) -> Value {
    let permissions = |it: &Permissions| json!({"mode": format!("{:04o}", it.mode), "uid": it.uid, "gid": it.gid});
    let mut object = json!({"path": path, "effect": verb(kind)});
    match kind {
        EffectKind::KeptBeside(companion) => object["beside"] = json!(companion),
        EffectKind::Renamed(to) => object["to"] = json!(to),
        EffectKind::PermissionsChanged { from, to } => {
            (object["before"], object["after"]) = (permissions(from), permissions(to));
        }
        _ => {}
    }
    object
}
