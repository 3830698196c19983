//! Works out the active profiles, and whether a document applies under them.

use super::ProfileSettings;
use crate::diagnostics::{Problem, Problems};
use crate::environment::profiles::{ProfileName, with_groups};
use crate::environment::{ProfileExpression, Profiles, Source, View};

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
        active: with_groups(active, members),
        default: with_groups(names(&settings.default), members),
    }
}

/// The profiles that a document asks for. None means that it always applies.
pub(super) fn condition<'a>(view: View<'a>, document: &'a Source, problems: &mut Problems) -> Vec<ProfileExpression> {
    view.bind(&document.at("app.config.activate.on-profile"), problems)
}

/// A document that depends on the profiles cannot also decide them.
pub(super) fn refuse_profile_keys(document: &Source, problems: &mut Problems) {
    for key in ["active", "default", "include", "group"] {
        let cursor = document.at("app.profiles").child(key);
        if let Some((place, _)) = cursor.key_place() {
            let message = format!("`{}` cannot be set where a profile is already required", cursor.key);
            let fix = "set it in a file or document without a profile; `app.profiles.group.NAME` lets one profile bring others";
            problems.push(Problem::error("key-not-allowed-here", message).at(place).fix(fix));
        }
    }
}
