//! Who is calling, and whether they may: `roles` on functions, passwords and tokens. The web starter asks this
//! who sent a request.

mod kept_secret;
mod key_set;
pub(crate) mod passwords;
mod roles;
mod settings;
mod tokens;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use async_trait::async_trait;
pub(crate) use roles::{has_any, may_call};
use serde_json::json;
pub(crate) use settings::{FormSettings, SecuritySettings};
pub(crate) use tokens::{Rejection, Tokens};

use crate::context::{
    Bean, Bootstrap, Extensions, HostCall, HostInterface, Initializer, Position, Principal, Round, Service,
};
use crate::context::{Context, Occasion, Replication};
use crate::diagnostics::{BoxError, Problem, Problems};
use crate::environment::Properties;
use crate::plan::interfaces::{IDENTITY, PASSWORDS, TOKENS};
use crate::sandbox::Values;
use crate::tenancy::run_blocking;

#[derive(Clone)]
pub(crate) struct Security {
    pub settings: Arc<SecuritySettings>,
    /// `None` if their settings are wrong.
    tokens: Option<Arc<Tokens>>,
    /// For a secret that is not set. A test has none.
    secret_file: Option<PathBuf>,
    pub users: Arc<passwords::Users>,
}

impl Security {
    pub fn new(settings: &SecuritySettings, data_folder: Option<PathBuf>, problems: &mut Problems) -> Self {
        Self {
            settings: Arc::new(settings.clone()),
            tokens: problems.keep(Tokens::new(&settings.jwt)).map(Arc::new),
            secret_file: data_folder.map(|folder| folder.join("jwt-secret")),
            users: Arc::new(passwords::Users::new(&settings.users, problems)),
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
        if let Some(tokens) = self
            .with_a_kept_secret()
            .filter(|tokens| occasion != Occasion::Check && tokens.secret.get().is_none())
        {
            let file = self.secret_file.clone();
            let secret = run_blocking(move || kept_secret::read_or_make(file.as_deref())).await;
            _ = problems.keep(secret).map(|secret| tokens.secret.set(secret));
        }
    }

    fn written_files(&self) -> Vec<PathBuf> {
        Vec::from_iter(self.with_a_kept_secret().and(self.secret_file.clone()))
    }

    fn replicate(&self, _: &Context, replication: &mut Replication) {
        let what = "secret for tokens, since `app.security.jwt.secret` is not set";
        replication
            .local
            .extend(self.with_a_kept_secret().map(|_| what.to_owned()));
    }

    fn plan(&self, round: &mut Round<'_>) {
        let signs = round
            .beans
            .iter()
            .any(|bean| bean.host_imports().any(|import| import == TOKENS));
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
                return Values::from_json(types, &[json!(call.caller.principal().map(|principal| &**principal))]);
            }
            "hash" => {
                let (password,) = call.read()?;
                passwords::hash(password).await.map(|hash| json!(hash))
            }
            "verify" => {
                let (password, hash) = call.read()?;
                passwords::verify(password, hash).await.map(|is_right| json!(is_right))
            }
            _ => {
                let ((principal, lifetime), tokens) = (call.read()?, self.tokens.as_ref().ok_or("there is no secret")?);
                tokens.sign(&principal, lifetime).map(|token| json!(token))
            }
        };
        Values::from_json(
            types,
            &[outcome.map_or_else(|error| json!({ "err": error }), |value| json!({ "ok": value }))],
        )
    }
}
