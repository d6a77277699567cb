//! How a mediator's choice is shown, in listings and in plans.

use fatpkg_plan::Settings;

/// A mediator's version and its implementation, each with who decided it.
pub(super) fn sources<'a>(settings: &'a Settings, mediator: &str) -> [(Option<&'a str>, Option<&'a str>); 2] {
    let (choice, mediation) = (settings.mediators.get(mediator), settings.mediations.get(mediator));
    let is_known = choice.is_some() || mediation.is_some();
    let by_packages = is_known.then(|| mediation.and_then(|it| it.priority.as_deref()).unwrap_or("system"));
    let part =
        |chosen: Option<&'a str>, actual: Option<&'a str>| (actual.or(chosen), chosen.map(|_| "local").or(by_packages));
    [
        part(choice.and_then(|it| it.version.as_deref()), mediation.and_then(|it| it.version.as_deref())),
        part(choice.and_then(|it| it.implementation.as_deref()), mediation.and_then(|it| it.implementation.as_deref())),
    ]
}
