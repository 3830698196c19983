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

const LONGEST: usize = 1024;
/// A hash says how much work it takes, and one from a bean must not ask for any amount.
const MOST_KIB: u32 = 256 << 10;
const MOST_PASSES: u32 = 16;
const MOST_BCRYPT_COST: u32 = 14;

/// Each takes a core and 19 MiB. Half of the cores stay free for all else.
static TURNS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2))));

async fn in_turn<T: Send + 'static>(work: impl FnOnce() -> Result<T, String> + Send + 'static) -> Result<T, String> {
    let turn = TURNS.acquire().await;
    let working = tokio::task::spawn_blocking(move || (work(), turn).0);
    working.await.map_err(|error| error.to_string())?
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
        let (hash, is_bearable) = match (argon2, text.parse::<bcrypt::HashParts>()) {
            (Some(hash), _) => {
                let is_bearable = Params::try_from(&hash)
                    .is_ok_and(|params| params.m_cost() <= MOST_KIB && params.t_cost() <= MOST_PASSES);
                (Self::Argon2(Box::new(hash)), is_bearable)
            }
            (_, Ok(parts)) => (Self::Bcrypt(text.to_owned()), parts.get_cost() <= MOST_BCRYPT_COST),
            _ => return Err("the hash is neither Argon2's nor bcrypt's".to_owned()),
        };
        is_bearable.then_some(hash).ok_or(format!(
            "the hash asks for more than 256 MiB, {MOST_PASSES} passes or bcrypt's cost {MOST_BCRYPT_COST}"
        ))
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
    in_turn(move || {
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
        Some(stored) => in_turn(move || Ok(stored.fits(&password))).await,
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
        let fits = password.len() <= LONGEST && in_turn(move || Ok(hash.fits(&password))).await == Ok(true);
        let user = user.filter(|user| fits && user.hash.is_some())?;
        *lock(&user.digest) = Some(digest);
        Some(user.principal.clone())
    }
}
