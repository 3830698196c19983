//! The settings that decide what is loaded.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::environment::profiles::ProfileName;
use crate::environment::{Located, ProfileExpression};

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ConfigSettings {
    /// The base names of the files that are looked for in folders.
    pub name: Vec<String>,
    /// Files and folders to load in place of the usual ones.
    pub(super) location: Vec<Located<String>>,
    /// Files and folders to load as well, which override the usual ones.
    pub(super) additional_location: Vec<Located<String>>,
    /// Files, folders and `configtree:` folders that override the file that imports them. Each may
    /// start with `optional:`.
    pub(super) import: Vec<Located<String>>,
    pub(super) activate: Activation,
}

impl Default for ConfigSettings {
    fn default() -> Self {
        Self {
            name: vec!["application".into()],
            location: Vec::new(),
            additional_location: Vec::new(),
            import: Vec::new(),
            activate: Activation::default(),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Activation {
    /// In a document of a configuration file: it applies only if one of these expressions holds.
    pub on_profile: Vec<ProfileExpression>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ProfileSettings {
    /// The active profiles. A later one overrides an earlier one.
    pub(super) active: Vec<ProfileName>,
    /// The profiles in force while none is active.
    pub(super) default: Vec<ProfileName>,
    /// Profiles that are active as well, before the others. Every source's are added up.
    pub(super) include: Vec<ProfileName>,
    /// The profiles that the profile of this name brings with it.
    pub(super) group: IndexMap<String, Vec<ProfileName>>,
}

impl Default for ProfileSettings {
    fn default() -> Self {
        Self {
            active: Vec::new(),
            default: vec![ProfileName("default".into())],
            include: Vec::new(),
            group: IndexMap::new(),
        }
    }
}
