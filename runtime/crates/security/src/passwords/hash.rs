//! Hashes passwords with Argon2id, and verifies them against Argon2 and bcrypt.

use std::sync::Arc;

use argon2::password_hash::phc::{Output, ParamsString, PasswordHash, Salt};
use argon2::{Algorithm, Argon2, Params, Version};

use super::mapped_blocks::MappedBlocks;
use super::{PasswordError, PasswordRefusal, Requester, queue};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::policy::Policy;

pub(super) const MAX_PASSWORD_BYTES: usize = 1024;

// A hash states its own cost, and one that comes from a bean must not be able to ask for any amount of work.
const MAX_MEMORY_KIB: u32 = 256 << 10;
const MAX_PASSES: u32 = 16;
const MAX_BCRYPT_COST: u32 = 14;

/// A hash whose cost is within the limits.
#[derive(Clone)]
pub(crate) enum StoredHash {
    Argon2(Box<PasswordHash>),
    Bcrypt(String),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum InvalidHash {
    #[error("the hash is neither Argon2's nor bcrypt's")]
    UnknownFormat,
    #[error("the hash asks for more than {memory_mib} MiB, {passes} passes or bcrypt's cost {bcrypt_cost}")]
    TooCostly {
        memory_mib: u32,
        passes: u32,
        bcrypt_cost: u32,
    },
}

impl StoredHash {
    /// The text may have the prefix that Spring Security stores.
    pub fn parse(text: &str, policy: &Policy) -> Result<Self, InvalidHash> {
        let text = text.trim_start_matches("{argon2}").trim_start_matches("{bcrypt}");
        let memory_kib = MAX_MEMORY_KIB.min(policy.caps.hash_memory_kib);
        let passes = MAX_PASSES.min(policy.caps.hash_passes);
        let bcrypt_cost = MAX_BCRYPT_COST.min(policy.caps.bcrypt_cost);

        if text.starts_with("$argon2")
            && let Ok(hash) = PasswordHash::new(text)
            && hash.hash.is_some()
        {
            if Params::try_from(&hash).is_ok_and(|params| params.m_cost() <= memory_kib && params.t_cost() <= passes) {
                return Ok(Self::Argon2(Box::new(hash)));
            }
        } else {
            let parts: bcrypt::HashParts = text.parse().map_err(|_| InvalidHash::UnknownFormat)?;
            if parts.get_cost() <= bcrypt_cost {
                return Ok(Self::Bcrypt(text.to_owned()));
            }
        }
        Err(InvalidHash::TooCostly {
            memory_mib: memory_kib >> 10,
            passes,
            bcrypt_cost,
        })
    }

    fn memory_kib(&self) -> u32 {
        match self {
            Self::Argon2(hash) => Params::try_from(&**hash).map_or(0, |params| params.m_cost()),
            Self::Bcrypt(_) => 0,
        }
    }

    fn matches(&self, password: &str) -> Result<bool, PasswordRefusal> {
        match self {
            Self::Argon2(hash) => {
                let mut memory = allocate(Params::try_from(&**hash).unwrap_or_default())?;
                // `Output` compares in constant time.
                Ok(argon2_output(password, hash, &mut memory).is_ok_and(|output| Some(output) == hash.hash))
            }
            Self::Bcrypt(hash) => Ok(bcrypt::verify(password, hash).unwrap_or(false)),
        }
    }
}

fn allocate(params: Params) -> Result<MappedBlocks, PasswordRefusal> {
    MappedBlocks::new(params.block_count())
        .map_err(|error| PasswordRefusal::Overloaded(format!("there is no memory for it: {error}")))
}

/// Runs Argon2 with the variant, the parameters and the salt of `template`.
fn argon2_output(password: &str, template: &PasswordHash, memory: &mut MappedBlocks) -> Result<Output, BoxError> {
    let algorithm = Algorithm::try_from(template.algorithm.as_str())?;
    let version = template.version.map(Version::try_from).transpose()?.unwrap_or_default();
    let params = Params::try_from(template)?;
    let salt = template.salt.as_ref().ok_or("the hash has no salt")?;
    let mut output = vec![0; params.output_len().unwrap_or(Params::DEFAULT_OUTPUT_LEN)];
    let argon2 = Argon2::new(algorithm, version, params);
    argon2.hash_password_into_with_memory(password.as_bytes(), salt, &mut output, memory)?;
    Ok(Output::new(&output)?)
}

fn hash_with_new_salt(password: &str, memory: &mut MappedBlocks) -> Result<String, BoxError> {
    let mut salt = [0; Salt::RECOMMENDED_LENGTH];
    getrandom::fill(&mut salt).map_err(|error| error.to_string())?;
    let mut hash = PasswordHash {
        algorithm: Algorithm::Argon2id.ident(),
        version: Some(Version::default().into()),
        params: ParamsString::try_from(&Params::DEFAULT)?,
        salt: Some(Salt::new(&salt)?),
        hash: None,
    };
    hash.hash = Some(argon2_output(password, &hash, memory)?);
    Ok(hash.to_string())
}

/// Returns a new hash in the PHC string format.
pub(super) async fn hash(
    password: &str,
    policy: &Arc<Policy>,
    requester: Option<&Requester>,
) -> Result<String, PasswordError> {
    if password.len() > MAX_PASSWORD_BYTES {
        return Err(PasswordError::TooLong);
    }
    let password = password.to_owned();
    let work = move || {
        let mut memory = allocate(Params::DEFAULT)?;
        hash_with_new_salt(&password, &mut memory).map_err(PasswordError::Hashing)
    };
    queue::run(policy, Params::DEFAULT_M_COST, requester, work).await?
}

/// Without a stored hash it still computes one, so that its duration does not show whether a user exists.
pub(crate) async fn verify(
    password: &str,
    stored: Option<StoredHash>,
    policy: &Arc<Policy>,
    requester: Option<&Requester>,
) -> Result<bool, PasswordRefusal> {
    if password.len() > MAX_PASSWORD_BYTES {
        return Ok(false);
    }
    let Some(stored) = stored else {
        return match hash(password, policy, requester).await {
            Err(PasswordError::Refused(refusal)) => Err(refusal),
            _ => Ok(false),
        };
    };
    let password = password.to_owned();
    queue::run(policy, stored.memory_kib(), requester, move || {
        stored.matches(&password)
    })
    .await?
}
