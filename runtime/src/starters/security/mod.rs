//! Who is calling, and whether they may: `roles` on functions, passwords and tokens. The web starter asks this
//! who sent a request.

mod key_set;
pub(crate) mod passwords;
mod roles;
mod settings;
mod tokens;

use std::sync::Arc;

use async_trait::async_trait;
pub(crate) use roles::{has_any, may_call};
use serde_json::json;
pub(crate) use settings::{FormSettings, SecuritySettings};
pub(crate) use tokens::{Rejection, Tokens};

use crate::context::{
    Bean, Bootstrap, Extensions, HostCall, HostInterface, Initializer, Position, Principal, Round, Service,
};
use crate::diagnostics::{BoxError, Problem, Problems};
use crate::environment::Properties;
use crate::plan::interfaces::{IDENTITY, PASSWORDS, TOKENS};
use crate::sandbox::Values;

#[derive(Clone)]
pub(crate) struct Security {
    pub settings: Arc<SecuritySettings>,
    pub tokens: Option<Arc<Tokens>>,
    pub users: Arc<passwords::Users>,
}

impl Security {
    pub fn new(settings: &SecuritySettings, problems: &mut Problems) -> Self {
        Self {
            settings: Arc::new(settings.clone()),
            tokens: problems.keep(Tokens::new(&settings.jwt)).flatten().map(Arc::new),
            users: Arc::new(passwords::Users::new(&settings.users, problems)),
        }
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
        if imports(TOKENS) && self.settings.jwt.secret.is_none() {
            let problem = Problem::error(
                "missing-value",
                format!("`{name}` signs tokens, and there is no secret to sign them with"),
            );
            problems
                .push(problem.fix("set `app.security.jwt.secret`, such as by the variable APP_SECURITY_JWT_SECRET"));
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

impl Service for Security {
    fn plan(&self, round: &mut Round<'_>) {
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
