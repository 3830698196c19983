//! Works out the active profiles, and whether a document applies under them.

use super::ProfileSettings;
use crate::diagnostics::{Problem, Problems};
use crate::environment::profiles::{ProfileName, expand_groups};
use crate::environment::{ProfileExpression, Profiles, Source, View};
use crate::files::format_1;

pub(super) fn activate(view: View<'_>, problems: &mut Problems) -> Profiles {
    let names = |names: &[ProfileName]| -> Vec<String> { names.iter().map(|name| name.0.clone()).collect() };
    let settings: ProfileSettings = view.bind(&view.at("app.profiles"), problems);
    let mut active = Vec::new();
    for source in view.sources() {
        let included: Vec<ProfileName> = view.bind(&source.at("app.profiles.include"), problems);
        active.extend(names(&included));
    }
    active.extend(names(&settings.active));
    let members = |name: &str| settings.group.get(name).map_or(Vec::new(), |members| names(members));
    Profiles {
        active: expand_groups(active, members),
        default: expand_groups(names(&settings.default), members),
    }
}

/// The profiles that a document requires. If there are none, it always applies.
pub(super) fn condition<'a>(view: View<'a>, document: &'a Source, problems: &mut Problems) -> Vec<ProfileExpression> {
    check_unsupported_conditions(document, problems);
    view.bind(&document.at("app.config.activate.on-profile"), problems)
}

/// A document with a condition that is not read would apply everywhere.
pub(super) fn check_unsupported_conditions(document: &Source, problems: &mut Problems) {
    let own = document.at("app.config.activate");
    let has_own = own.child("on-profile").exists();
    let conditions = own
        .leaves()
        .into_iter()
        .chain(document.at("spring.config.activate").leaves());
    let unread = conditions.filter(|(key, _)| !(has_own && key.squashed().starts_with("onprofile")));
    // Before Spring Boot 2.4, a document named its profiles here.
    let older = document.at("spring.profiles");
    let older = older.value().or(older.child("0").value()).filter(|_| !has_own);
    for found in unread.map(|(_, found)| found).chain(older) {
        let message = format!(
            "wasmboot does not read `{}`, so this document would apply everywhere",
            found.property.name
        );
        let problem = Problem::error("unsupported-setting", message)
            .at(&found.property.key_place)
            .fix(
                "write `app.config.activate.on-profile` in its place, or move the document to application-PROFILE.toml",
            );
        problems.push(format_1::downgrade_to_warning(problem));
    }
}

/// A document that depends on the profiles cannot also decide them.
pub(super) fn check_profile_keys(document: &Source, problems: &mut Problems) {
    for key in ["active", "default", "include", "group"] {
        let cursor = document.at("app.profiles").child(key);
        if let Some((place, _)) = cursor.key_place() {
            let message = format!("`{}` cannot be set where a profile is already required", cursor.key);
            let fix = "set it in a file or document without a profile; `app.profiles.group.NAME` lets one profile bring others";
            problems.push(Problem::error("key-not-allowed-here", message).at(place).fix(fix));
        }
    }
}
