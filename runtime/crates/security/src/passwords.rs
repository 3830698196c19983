//! Hashes and verifies passwords.

use argon2::password_hash::phc::{Output, ParamsString, PasswordHash, Salt};
use argon2::{Algorithm, Argon2, Params, Version};

use super::hashing::{self, Blocks};
use super::requester::{Refusal, Requester};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::tenancy;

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

#[derive(Clone)]
pub(super) enum Hash {
    Argon2(Box<PasswordHash>),
    Bcrypt(String),
}

impl Hash {
    /// It may have the prefix that Spring Security stores.
    pub fn parse(text: &str) -> Result<Self, String> {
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

    fn fits(&self, password: &str) -> Result<bool, Refusal> {
        match self {
            Self::Argon2(hash) => {
                let mut memory = blocks(Params::try_from(&**hash).unwrap_or_default())?;
                // `Output`'s comparison takes the same time whatever differs.
                Ok(output(password, hash, &mut memory).is_ok_and(|output| Some(output) == hash.hash))
            }
            Self::Bcrypt(hash) => Ok(bcrypt::verify(password, hash).unwrap_or(false)),
        }
    }
}

fn blocks(params: Params) -> Result<Blocks, Refusal> {
    Blocks::new(params.block_count())
        .map_err(|error| Refusal::Overloaded(format!("there is no memory for it: {error}")))
}

/// What Argon2 gives for a password, with the variant, the parameters and the salt of `recipe`.
fn output(password: &str, recipe: &PasswordHash, memory: &mut Blocks) -> Result<Output, BoxError> {
    let algorithm = Algorithm::try_from(recipe.algorithm.as_str())?;
    let version = recipe.version.map(Version::try_from).transpose()?.unwrap_or_default();
    let params = Params::try_from(recipe)?;
    let salt = recipe.salt.as_ref().ok_or("the hash has no salt")?;
    let mut bytes = vec![0; params.output_len().unwrap_or(Params::DEFAULT_OUTPUT_LEN)];
    Argon2::new(algorithm, version, params).hash_password_into_with_memory(
        password.as_bytes(),
        salt,
        &mut bytes,
        memory,
    )?;
    Ok(Output::new(&bytes)?)
}

fn new_hash(password: &str, memory: &mut Blocks) -> Result<String, BoxError> {
    let mut salt = [0; Salt::RECOMMENDED_LENGTH];
    getrandom::fill(&mut salt).map_err(|error| error.to_string())?;
    let mut hash = PasswordHash {
        algorithm: Algorithm::Argon2id.ident(),
        version: Some(Version::default().into()),
        params: ParamsString::try_from(&Params::DEFAULT)?,
        salt: Some(Salt::new(&salt)?),
        hash: None,
    };
    hash.hash = Some(output(password, &hash, memory)?);
    Ok(hash.to_string())
}

/// The inner error is about this password, and the outer one about the moment.
pub(super) async fn hash(password: &str, requester: Option<&Requester>) -> Result<Result<String, String>, Refusal> {
    if password.len() > LONGEST {
        return Ok(Err(format!("a password may have at most {LONGEST} bytes")));
    }
    let password = password.to_owned();
    let work = move || {
        let mut memory = blocks(Params::DEFAULT)?;
        Ok(new_hash(&password, &mut memory).map_err(|error| error.to_string()))
    };
    hashing::run(Params::DEFAULT_M_COST, requester, work).await?
}

/// Without a hash, it takes as long.
pub(super) async fn verify(
    password: &str,
    stored: Option<Hash>,
    requester: Option<&Requester>,
) -> Result<bool, Refusal> {
    match stored {
        _ if password.len() > LONGEST => Ok(false),
        Some(stored) => {
            let password = password.to_owned();
            hashing::run(stored.kib(), requester, move || stored.fits(&password)).await?
        }
        None => hash(password, requester).await.map(|_| false),
    }
}
