//! `[app.security]`.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::{Duration, Located, Shorthand};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct SecuritySettings {
    /// The users that need no authenticator bean, by name.
    pub users: IndexMap<String, Located<UserSettings>>,
    /// Whether requests may use Basic. The default is yes if there are `users` and there is no `form`.
    pub basic: Option<bool>,
    /// Lets browsers log in with a form, for their session. It may be just `true`.
    pub form: Option<Located<Shorthand<FormSettings>>>,
    pub jwt: JwtSettings,
    pub logins: LoginSettings,
    pub wrong_logins: WrongLoginSettings,
    /// Who may ask for which paths. The first rule that matches decides, and without one anyone may.
    pub paths: Vec<Located<PathRule>>,
    /// The roles of the application's own calls: those of runners, schedules, `wasmboot call` and an embedder.
    pub system_roles: Vec<String>,
}

impl SecuritySettings {
    pub(crate) fn enabled_form(&self) -> Option<&Located<Shorthand<FormSettings>>> {
        self.form.as_ref().filter(|form| form.0.enabled)
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct UserSettings {
    /// Its name, for one that cannot be a key, such as an e-mail address.
    pub name: Option<String>,
    /// A hash from Argon2 or bcrypt, or else the password itself.
    pub password: String,
    /// Its roles.
    pub roles: Vec<String>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct FormSettings {
    /// `false` turns it off.
    pub enabled: bool,
    /// Where the form is, and where it posts `username` and `password` to.
    pub login_path: Located<String>,
    /// A POST here ends the session.
    pub logout_path: Located<String>,
    /// Where a login leads if no page was asked for before it.
    pub success_path: Located<String>,
}

impl Default for FormSettings {
    fn default() -> Self {
        let path = |path: &str| Located {
            value: path.to_owned(),
            place: None,
        };
        Self {
            enabled: true,
            login_path: path("/login"),
            logout_path: path("/logout"),
            success_path: path("/"),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct LoginSettings {
    /// Whether an authenticator is asked again about a session, a WebSocket or a stream of events that it has let in.
    pub recheck: bool,
    /// How long a login lasts that an authenticator cannot be asked about again. 0 is no limit.
    pub unchecked_lifetime: Duration,
}

impl Default for LoginSettings {
    fn default() -> Self {
        Self {
            recheck: true,
            unchecked_lifetime: Duration::seconds(3600),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct WrongLoginSettings {
    /// The wrong passwords that one account may get in a `period`, half of them from one client (429). 0 is no limit.
    pub per_account: u32,
    /// The wrong passwords that one client may send in a `period` (429). 0 is no limit.
    pub per_client: u32,
    /// The time in which that many are forgotten, one by one.
    pub period: Duration,
}

impl Default for WrongLoginSettings {
    fn default() -> Self {
        Self {
            per_account: 20,
            per_client: 30,
            period: Duration::seconds(600),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct JwtSettings {
    /// The key, of 32 bytes or more, that tokens are signed and verified with, by HMAC. If a bean signs tokens, the default is made once, and kept in PostgreSQL, in Redis, or else in `app.data.folder`.
    pub secret: Option<Located<String>>,
    /// The HTTPS URL or the file of an issuer's public keys.
    pub jwks: Option<Located<PathBuf>>,
    /// Lets `jwks` be plain HTTP to another machine. Whoever is on that network can then log in as anyone.
    pub allow_insecure_jwks: bool,
    /// What a token's `iss` must be.
    pub issuer: Option<String>,
    /// What a token's `aud` must hold. Without it, a token that has an audience is refused.
    pub audience: Option<String>,
    /// The claim with the roles, as a list or with spaces between them. Dots lead into objects: `realm_access.roles`.
    pub roles_claim: String,
    /// The word before a token in the header `Authorization`.
    pub scheme: Located<String>,
    /// How long a token that a bean has signed is good for.
    pub lifetime: Duration,
    /// How far the issuer's clock may be off.
    pub clock_skew: Duration,
}

impl Default for JwtSettings {
    fn default() -> Self {
        Self {
            secret: None,
            jwks: None,
            allow_insecure_jwks: false,
            issuer: None,
            audience: None,
            roles_claim: "roles".to_owned(),
            scheme: Located {
                value: "Bearer".to_owned(),
                place: None,
            },
            lifetime: Duration::seconds(3600),
            clock_skew: Duration::seconds(60),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct PathRule {
    /// A pattern, as in a route: `/admin/**`.
    pub path: Located<String>,
    /// The methods that it is for. The default is all, and GET includes HEAD.
    pub methods: Vec<Located<String>>,
    /// The caller needs one of these. `*` is anyone who has proved who they are, and `[]` is anyone at all.
    pub roles: Option<Vec<String>>,
}
