//! Hashes and verifies passwords, a few at a time, and knows the users of the settings.

use std::sync::{Arc, LazyLock, Mutex};

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use argon2::{Argon2, Params};
use indexmap::IndexMap;
use tokio::sync::Semaphore;

use super::settings::UserSettings;
use crate::context::{Principal, lock};
use crate::diagnostics::{Problem, Problems};
use crate::environment::Located;
use crate::tenancy;

const LONGEST: usize = 1024;

/// A hash says how much work it takes, and one from a bean must not ask for any amount.
struct Effort {
    kib: u32,
    passes: u32,
    bcrypt_cost: u32,
}

const MOST: Effort = Effort {
    kib: 256 << 10,
    passes: 16,
    bcrypt_cost: 14,
};
const MOST_OF_A_TENANT: Effort = Effort {
    kib: 64 << 10,
    passes: 4,
    bcrypt_cost: 12,
};

/// Each takes a core and 19 MiB. Half of the cores stay free for all else.
static TURNS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2))));

/// A part of an account. In the host's queue, a tenant could keep all others from logging in.
struct OwnTurn(Arc<Semaphore>);

async fn in_turn<T: Send + 'static>(
    kib: u32,
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    let Some(tenancy) = tenancy::current() else {
        let turn = TURNS.acquire().await;
        return tenancy::run_blocking(move || (work(), turn).0).await;
    };
    let own = tenancy.account.parts.get_or(|| OwnTurn(Arc::new(Semaphore::new(1))));
    let turn = own.0.clone().acquire_owned().await;
    let held = tenancy
        .memory
        .charge(u64::from(kib) << 10)
        .map_err(|exceeded| exceeded.to_string())
        .inspect_err(|reason| tracing::warn!("A password cannot be hashed, since {reason}"))?;
    tenancy::run_blocking(move || (work(), held, turn).0).await
}

#[derive(Clone)]
enum Hash {
    Argon2(Box<PasswordHash>),
    Bcrypt(String),
}

impl Hash {
    /// It may have the prefix that Spring Security stores.
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim_start_matches("{argon2}").trim_start_matches("{bcrypt}");
        let argon2 = PasswordHash::new(text)
            .ok()
            .filter(|hash| text.starts_with("$argon2") && hash.hash.is_some());
        let Effort {
            kib,
            passes,
            bcrypt_cost,
        } = tenancy::current().map_or(MOST, |_| MOST_OF_A_TENANT);
        let (hash, is_bearable) = match (argon2, text.parse::<bcrypt::HashParts>()) {
            (Some(hash), _) => {
                let is_bearable =
                    Params::try_from(&hash).is_ok_and(|params| params.m_cost() <= kib && params.t_cost() <= passes);
                (Self::Argon2(Box::new(hash)), is_bearable)
            }
            (_, Ok(parts)) => (Self::Bcrypt(text.to_owned()), parts.get_cost() <= bcrypt_cost),
            _ => return Err("the hash is neither Argon2's nor bcrypt's".to_owned()),
        };
        is_bearable.then_some(hash).ok_or(format!(
            "the hash asks for more than {} MiB, {passes} passes or bcrypt's cost {bcrypt_cost}",
            kib >> 10
        ))
    }

    fn kib(&self) -> u32 {
        match self {
            Self::Argon2(hash) => Params::try_from(&**hash).map_or(0, |params| params.m_cost()),
            Self::Bcrypt(_) => 0,
        }
    }

    fn fits(&self, password: &str) -> bool {
        match self {
            Self::Argon2(hash) => Argon2::default().verify_password(password.as_bytes(), &**hash).is_ok(),
            Self::Bcrypt(hash) => bcrypt::verify(password, hash).unwrap_or(false),
        }
    }
}

pub(super) async fn hash(password: String) -> Result<String, String> {
    if password.len() > LONGEST {
        return Err(format!("a password may have at most {LONGEST} bytes"));
    }
    in_turn(Params::DEFAULT_M_COST, move || {
        Argon2::default()
            .hash_password(password.as_bytes())
            .map(|hash| hash.to_string())
            .map_err(|error| error.to_string())
    })
    .await
}

pub(super) async fn verify(password: String, stored: Option<String>) -> Result<bool, String> {
    match stored.as_deref().map(Hash::parse).transpose()? {
        _ if password.len() > LONGEST => Ok(false),
        Some(stored) => in_turn(stored.kib(), move || Ok(stored.fits(&password))).await,
        None => hash(password).await.map(|_| false),
    }
}

/// `app.security.users`.
pub(crate) struct Users(Vec<User>);

struct User {
    principal: Arc<Principal>,
    hash: Option<Hash>,
    /// A quick digest of the password, once that is known: Basic sends it with every request.
    digest: Mutex<Option<blake3::Hash>>,
}

impl Users {
    pub(super) fn new(settings: &IndexMap<String, Located<UserSettings>>, problems: &mut Problems) -> Self {
        let user = |(key, user): (&String, &Located<UserSettings>)| {
            let (name, password) = (user.name.as_ref().unwrap_or(key), &user.password);
            // Another kind of hash, or a whole line of htpasswd's, must not pass for the password itself.
            let is_hash = (["$2", "$argon2", "{"].iter().any(|start| password.starts_with(start))
                || password.contains(":$2")
                || (password.starts_with('$') && password.matches('$').count() > 2))
                && !password.starts_with("{noop}");
            let plain = password.strip_prefix("{noop}").unwrap_or(password);
            let hash = if plain.is_empty() {
                Err("it is empty".to_owned())
            } else {
                is_hash.then(|| Hash::parse(password)).transpose()
            };
            let hash = hash.map_err(|reason| {
                Problem::error(
                    "invalid-value",
                    format!("the password of the user `{name}` is not valid: {reason}"),
                )
                .at(&user.place)
                .fix("give a whole hash, or the password itself; put {noop} before one that looks like a hash")
            })?;
            Ok(User {
                principal: Principal::new(name, &user.roles),
                hash,
                digest: Mutex::new((!is_hash).then(|| blake3::hash(plain.as_bytes()))),
            })
        };
        Self(settings.iter().filter_map(|entry| problems.keep(user(entry))).collect())
    }

    pub fn knows(&self, name: &str) -> bool {
        self.0.iter().any(|user| user.principal.name == name)
    }

    /// A wrong name takes as long as a wrong password.
    pub async fn log_in(&self, name: &str, password: &str) -> Option<Arc<Principal>> {
        let (user, digest) = (
            self.0.iter().find(|user| user.principal.name == name),
            blake3::hash(password.as_bytes()),
        );
        // blake3's comparison takes the same time whatever differs.
        if let Some(user) = user.filter(|user| *lock(&user.digest) == Some(digest)) {
            return Some(user.principal.clone());
        }
        let (hash, password) = (
            user.into_iter().chain(&self.0).find_map(|user| user.hash.clone())?,
            password.to_owned(),
        );
        let fits = password.len() <= LONGEST && in_turn(hash.kib(), move || Ok(hash.fits(&password))).await == Ok(true);
        let user = user.filter(|user| fits && user.hash.is_some())?;
        *lock(&user.digest) = Some(digest);
        Some(user.principal.clone())
    }
}
