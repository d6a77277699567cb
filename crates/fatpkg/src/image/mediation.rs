//! How a mediator's choice is shown, in listings and in plans.

use fatpkg_plan::{MediatorChoice, Settings};

/// A mediator's version and its implementation, each with who decided it.
pub(super) fn sources<'a>(settings: &'a Settings, mediator: &str) -> [(Option<&'a str>, Option<&'a str>); 2] {
    let (choice, mediation) = (settings.mediators.get(mediator), settings.mediations.get(mediator));
    let is_known = choice.is_some() || mediation.is_some();
    let by_packages = is_known.then(|| mediation.and_then(|it| it.priority.as_deref()).unwrap_or("system"));
    let part = |chosen: Option<&'a str>, actual: Option<&'a str>| match chosen {
        Some(MediatorChoice::NONE) => (None, Some("local")),
        Some(_) => (chosen, Some("local")),
        None => (actual, by_packages),
    };
    [
        part(choice.and_then(|it| it.version.as_deref()), mediation.and_then(|it| it.version.as_deref())),
        part(choice.and_then(|it| it.implementation.as_deref()), mediation.and_then(|it| it.implementation.as_deref())),
    ]
}

/// The version of the implementation in effect, where the administrator has chosen only its name.
pub(super) fn implied_version<'a>(settings: &'a Settings, mediator: &str) -> Option<&'a str> {
    let chosen = settings.mediators.get(mediator)?.implementation.as_deref()?;
    settings.mediations.get(mediator)?.implementation.as_deref()?.strip_prefix(chosen)?.strip_prefix('@')
}
