//! Plugs security into an application: its keys, its host interfaces, its advice and its part of the server.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::access::SecurityConfigurer;
use crate::imports::SecurityImports;
use crate::roles::{self, BeanRoles, FunctionRoles, RuleRoles};
use crate::throttle::LoginThrottle;
use crate::tokens::{RedisSeedStore, SecretStorage, Tokens};
use crate::users::Users;
use crate::{AUTHENTICATOR, GeneratedSecret, IDENTITY, PASSWORDS, Security, SecuritySettings, TOKENS};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_core::application::path_in_file;
use wasmboot_core::context::{Bean, Context, Principal};
use wasmboot_core::starter::{Declaration, Description, OpenFor, Planning, Setup, Starter};
use wasmboot_starters::redis::Redis;
use wasmboot_starters::seed_store::{DataFolder, SeedStore};
use wasmboot_web::WebRegistry;

#[async_trait]
impl Starter for Security {
    const NAME: &str = "security";
    const TABLE: &str = "app.security";

    type Settings = SecuritySettings;
    type BeanSettings = BeanRoles;
    type FunctionSettings = FunctionRoles;

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.rule_settings::<RuleRoles>();
        declaration.guarding_rule_keys(&["roles"]);
        declaration.privileged_exports(&[AUTHENTICATOR]);
        declaration.package(|settings, contents| {
            let security: &SecuritySettings = settings.get();
            contents.read.extend(path_in_file(&security.jwt.jwks));
        });
    }

    fn new(settings: &SecuritySettings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let application = setup.application;
        let policy = &application.environment.policy;
        let data_folder = match setup.service::<DataFolder>() {
            Some(folder) => folder.0.clone(),
            None => Some(application.folder.join("data")),
        };
        // An application whose data is temporary, as a test's is, shares nothing with other processes.
        let redis = setup.service::<Redis>().filter(|_| data_folder.is_some());
        let storage = match &data_folder {
            Some(folder) => secret_storage(folder, redis.clone(), setup),
            None => SecretStorage::default(),
        };
        let security = Arc::new(Self {
            settings: settings.clone(),
            policy: policy.clone(),
            tokens: setup.problems.capture(Tokens::new(&settings.jwt, policy)),
            users: Users::new(&settings.users, policy, setup.problems),
            throttle: Arc::new(LoginThrottle::new(&settings.wrong_logins, redis, policy)),
            generated_secret: GeneratedSecret {
                is_needed: AtomicBool::new(false),
                storage,
                signers: (!application.settings.is_named).then(Mutex::default),
                is_format_1: policy.is_format_1(application.folder),
            },
        });

        let imports = Arc::new(SecurityImports::new(security.clone()));
        for interface in [IDENTITY, PASSWORDS, TOKENS] {
            setup.host_interface(interface, imports.clone());
        }
        if !settings.system_roles.is_empty() {
            setup.extensions.principal = Some(Principal::new("system", &settings.system_roles));
        }
        if let Some(registry) = setup.service::<WebRegistry>() {
            registry.add(Arc::new(SecurityConfigurer(security.clone())));
        }
        Some(security)
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        for (bean, _) in plan.beans() {
            if imports(bean, TOKENS) && self.settings.jwt.secret.is_none() && self.tokens.is_some() {
                self.generated_secret.add_signer(bean.name());
            }
            let grants = &bean.definition.grants;
            plan.ok_or_report(bean, check_grant(bean, PASSWORDS, "passwords", grants.passwords));
            plan.ok_or_report(bean, check_grant(bean, TOKENS, "tokens", grants.tokens));
        }
        roles::plan(plan);
    }

    async fn open(&self, open_for: OpenFor, problems: &mut Problems) {
        let secret = &self.generated_secret;
        if let Some(tokens) = &self.tokens
            && tokens.secrets.get().is_none()
            && secret.is_needed()
            && open_for != OpenFor::Check
        {
            let scope = secret.scope();
            let loading = secret.storage.load(&scope, secret.is_format_1, &self.policy, problems);
            _ = tokens.secrets.set(loading.await);
        }
    }

    fn describe(&self, _: &Context, description: &mut Description) {
        let storage = &self.generated_secret.storage;
        if self.generated_secret.is_needed() && !storage.is_shared() {
            description.written_files.extend(storage.file().map(Path::to_owned));
            let state = "secret for tokens, since `app.security.jwt.secret` is not set";
            description.unshared_state.push(state.to_owned());
        }
    }
}

fn secret_storage(data_folder: &Path, redis: Option<Arc<Redis>>, setup: &mut Setup<'_>) -> SecretStorage {
    let database = setup.service::<dyn SeedStore>();
    let redis = redis.map(|redis| Arc::new(RedisSeedStore::new(redis, setup.settings())) as _);
    SecretStorage::new(data_folder, database, redis)
}

fn imports(bean: &Bean, interface: &str) -> bool {
    bean.host_imports().any(|import| import == interface)
}

fn check_grant(bean: &Bean, interface: &str, key: &str, is_granted: bool) -> Result<(), Problem> {
    if is_granted || !imports(bean, interface) {
        return Ok(());
    }
    let name = bean.name();
    let problem = Problem::error(
        "not-granted",
        format!("`{name}` imports {interface}, and is not granted that"),
    );
    Err(problem.fix(format!("if you trust it, add to [beans.{name}]: allow.{key} = true")))
}
