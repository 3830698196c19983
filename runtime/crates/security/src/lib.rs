//! Who is calling, and whether they may: `roles` on functions, passwords and tokens. The web starter asks this
//! who sent a request.

mod deadlines;
mod hash_attempts;
mod hashing;
mod kept_secret;
mod key_set;
mod password_check;
mod password_imports;
mod passwords;
mod requester;
mod roles;
mod settings;
mod shared_secret;
mod tokens;
mod users;
mod wrong_logins;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
pub use hash_attempts::HashAttempts;
pub use password_check::PasswordCheck;
pub use requester::{Refusal as PasswordRefusal, Requester};
pub use roles::{has_any, may_call};
use serde_json::json;
pub use settings::{FormSettings, SecuritySettings};
pub use shared_secret::{SeedInRedis, SeedStore};
pub use tokens::{Rejection, Tokens};
pub use wrong_logins::Account;

use wasmboot_config::diagnostics::{BoxError, Problem, Problems, Severity};
use wasmboot_config::environment::Properties;
use wasmboot_config::files::format_1;
use wasmboot_config::tenancy::run_blocking;
use wasmboot_core::context::{
    Bean, Bootstrap, Extensions, HostCall, HostInterface, Initializer, Position, Principal, Round, Service,
};
use wasmboot_core::context::{Context, Occasion, Replication, lock};
use wasmboot_core::plan::interfaces::{IDENTITY, PASSWORDS, TOKENS};
use wasmboot_sandbox::Values;
use wasmboot_starters::redis::Redis;

#[derive(Clone)]
pub struct Security {
    pub settings: Arc<SecuritySettings>,
    /// `None` if their settings are wrong.
    tokens: Option<Arc<Tokens>>,
    /// For a secret that is not set. A test has none.
    secret_file: Option<PathBuf>,
    /// Where replicas agree on that secret instead. A test has none.
    seed_store: Option<Arc<dyn SeedStore>>,
    /// A database that cannot hold the seed, and has the fingerprint of the file instead.
    fingerprint_store: Option<Arc<dyn SeedStore>>,
    is_format_1: Arc<AtomicBool>,
    /// The beans that sign tokens. They tell an application without a name from others in its database.
    signers_if_unnamed: Option<Arc<Mutex<BTreeSet<String>>>>,
    pub users: Arc<users::Users>,
    pub wrong_logins: Arc<wrong_logins::WrongLogins>,
}

/// Where the starter keeps what must last, or what replicas share.
pub struct Stores {
    /// `None` in a test.
    pub data_folder: Option<PathBuf>,
    pub seed: Option<Arc<dyn SeedStore>>,
    pub redis: Option<Arc<Redis>>,
    /// Whether it has an `app.name` to be known by there.
    pub is_named: bool,
}

impl Security {
    pub fn new(settings: &SecuritySettings, stores: Stores, problems: &mut Problems) -> Self {
        let is_lasting = stores.data_folder.is_some();
        let redis = stores.redis.filter(|_| is_lasting);
        let store = stores.seed.filter(|_| is_lasting);
        let holds_seed = store.as_deref().is_some_and(shared_secret::can_hold_seed);
        Self {
            settings: Arc::new(settings.clone()),
            tokens: problems.keep(Tokens::new(&settings.jwt)).map(Arc::new),
            signers_if_unnamed: (!stores.is_named).then(Arc::default),
            seed_store: store.clone().filter(|_| holds_seed),
            fingerprint_store: store.filter(|_| !holds_seed),
            is_format_1: Arc::default(),
            wrong_logins: Arc::new(wrong_logins::WrongLogins::new(&settings.wrong_logins, redis)),
            secret_file: stores.data_folder.map(|folder| folder.join("jwt-secret")),
            users: Arc::new(users::Users::new(&settings.users, problems)),
        }
    }

    /// If it takes any. That is known once the beans are planned.
    pub fn tokens(&self) -> Option<&Tokens> {
        self.tokens.as_deref().filter(|tokens| tokens.are_on())
    }

    fn with_a_kept_secret(&self) -> Option<&Tokens> {
        self.tokens
            .as_deref()
            .filter(|tokens| tokens.needs_a_kept_secret.load(Ordering::Relaxed))
    }

    fn scope_of_secret(&self) -> String {
        let signers = self.signers_if_unnamed.iter().flat_map(|names| lock(names).clone());
        Vec::from_iter(signers).join(" ")
    }

    /// Who the application is in its own calls.
    pub fn system(&self) -> Option<Arc<Principal>> {
        let roles = &self.settings.system_roles;
        (!roles.is_empty()).then(|| Principal::new("system", roles))
    }

    fn missing_grants(&self, bean: &Bean) -> Vec<Problem> {
        let mut problems = Vec::new();
        let (name, grants) = (bean.name(), &bean.definition.grants);
        let imports = |interface| bean.host_imports().any(|import| import == interface);
        for (interface, key, is_granted) in [
            (PASSWORDS, "passwords", grants.passwords),
            (TOKENS, "tokens", grants.tokens),
        ] {
            if imports(interface) && !is_granted {
                let problem = Problem::error(
                    "not-granted",
                    format!("`{name}` imports {interface}, and is not granted that"),
                );
                problems.push(problem.fix(format!("if you trust it, add to [beans.{name}]: allow.{key} = true")));
            }
        }

        problems
    }
}

impl Initializer for Security {
    fn initialize(&self, extensions: &mut Extensions, _: &Properties<'_>, _: &Bootstrap) -> Result<(), BoxError> {
        let security = Arc::new(self.clone());
        extensions
            .host_interfaces
            .extend([IDENTITY, PASSWORDS, TOKENS].map(|name| (name, security.clone() as _)));
        extensions.services.push(security);
        Ok(())
    }
}

#[async_trait]
impl Service for Security {
    async fn open(&self, occasion: Occasion, problems: &mut Problems) {
        let Some(tokens) = self.with_a_kept_secret().filter(|_| occasion != Occasion::Check) else {
            return;
        };
        if let Some(store) = self.seed_store.clone().filter(|_| tokens.shared_secret.get().is_none())
            && let Some(shared) = problems.keep(shared_secret::SharedSecret::open(store, self.scope_of_secret()).await)
        {
            _ = tokens.shared_secret.set(shared);
        }
        let file = self.secret_file.clone();
        let needs_own = self.seed_store.is_none() || file.as_ref().is_some_and(|file| file.exists());
        if needs_own && tokens.secret.get().is_none() {
            let secret = run_blocking(move || kept_secret::read_or_make(file.as_deref())).await;
            let Some(secret) = problems.keep(secret) else { return };
            if let Some(store) = &self.fingerprint_store
                && let Err(problem) = shared_secret::check_fingerprint(&**store, &self.scope_of_secret(), &secret).await
            {
                // In format 1, each replica had a secret of its own.
                let is_excused = self.is_format_1.load(Ordering::Relaxed);
                problems.push(if is_excused {
                    problem.with_severity(Severity::Warning)
                } else {
                    problem
                });
            }
            _ = tokens.secret.set(secret);
        }
    }

    fn written_files(&self) -> Vec<PathBuf> {
        let is_written = self.with_a_kept_secret().is_some() && self.seed_store.is_none();
        Vec::from_iter(self.secret_file.clone().filter(|_| is_written))
    }

    fn replicate(&self, _: &Context, replication: &mut Replication) {
        if self.with_a_kept_secret().is_some() && self.seed_store.is_none() {
            let what = "secret for tokens, since `app.security.jwt.secret` is not set";
            replication.local.push(what.to_owned());
        }
    }

    fn plan(&self, round: &mut Round<'_>) {
        let mut signs = false;
        for bean in round.beans {
            if bean.host_imports().any(|import| import == TOKENS) {
                signs = true;
                if let Some(signers) = &self.signers_if_unnamed {
                    lock(signers).insert(bean.name().to_owned());
                }
            }
        }
        if let Some(tokens) = self
            .tokens
            .as_ref()
            .filter(|_| signs && self.settings.jwt.secret.is_none())
        {
            tokens.needs_a_kept_secret.store(true, Ordering::Relaxed);
        }
        for bean in round.beans {
            round.problems.extend(
                self.missing_grants(bean)
                    .into_iter()
                    .map(|problem| problem.at(&bean.definition.place)),
            );
        }
        self.is_format_1
            .store(format_1::holds(round.context.folder()), Ordering::Relaxed);
        for function in round
            .functions()
            .filter(|function| !function.settings.required_roles.is_empty())
        {
            if let Some(role) = function
                .settings
                .required_roles
                .iter()
                .flatten()
                .find(|role| role.contains('('))
            {
                let problem = Problem::error(
                    "invalid-value",
                    format!("{function} has `{role}` as a role, and roles are no expressions"),
                );
                round.problems.push(
                    problem
                        .at(&function.bean.definition.place)
                        .fix("write just their names: roles = [\"admin\"]"),
                );
            }
            let advice = roles::Roles(function.settings.required_roles.clone());
            round.advise(
                function.bean,
                function.id,
                Position::Roles,
                format!("roles {advice}"),
                Arc::new(advice),
            );
        }
    }
}

#[async_trait]
impl HostInterface for Security {
    async fn call(&self, call: HostCall<'_>) -> Result<Values, String> {
        let types = call.signature.results();
        let outcome = match call.name {
            "current" => {
                return Values::from_json(types, &[json!(call.caller.principal().map(|principal| &**principal))])
                    .map_err(|error| error.to_string());
            }
            "hash" => {
                let (password,) = call.read()?;
                password_imports::hash(&call.caller, password)
                    .await
                    .map(|hash| json!(hash))
            }
            "verify" => {
                let (password, hash) = call.read()?;
                let verifying = password_imports::verify(&self.wrong_logins, &call.caller, password, hash);
                verifying.await.map(|is_right| json!(is_right))
            }
            _ => {
                let ((principal, lifetime), tokens) = (call.read()?, self.tokens.as_ref().ok_or("there is no secret")?);
                tokens.sign(&principal, lifetime).await.map(|token| json!(token))
            }
        };
        Values::from_json(
            types,
            &[outcome.map_or_else(|error| json!({ "err": error }), |value| json!({ "ok": value }))],
        )
        .map_err(|error| error.to_string())
    }
}
