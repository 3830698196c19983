//! Accounts, profiles and follows.

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::security::{self, Principal};

bindings!();

struct Users;

#[bean(scope = "pooled", prefix = "/api")]
#[validate(user.username, not_blank, max = 64, pattern = r"\w[\w .@-]*")]
#[validate(user.email, not_blank, max = 254, email)]
#[validate(user.password, not_blank, min = 8, max = 1024)]
impl users::Guest for Users {
    /// Makes an account.
    #[post("/users", status = 201, envelope = "user")]
    fn register(user: NewUser) -> Result<User, Error> {
        let hash = security::hash_password(&user.password)?;
        signed_in(user_store::add(&user.username, &user.email, &hash)?)
    }

    /// Gives a token for an e-mail address and its password.
    #[post("/users/login", envelope = "user")]
    #[validate(login.email, not_blank, email)]
    #[validate(login.password, not_blank)]
    fn log_in(login: Credentials) -> Result<User, Error> {
        let account = user_store::find(&login.email);
        let hash = account.as_ref().map(|account| account.password_hash.as_str());
        let is_right = security::verify_password(&login.password, hash)?;
        let account = account.filter(|_| is_right);
        signed_in(account.ok_or(Error::Unauthorized("credentials".into()))?)
    }

    /// Shows the caller's account.
    #[get("/user", envelope = "user")]
    fn current(#[param(from = "principal")] caller: i64) -> Result<User, Error> {
        signed_in(user_store::get(caller)?)
    }

    /// Changes the fields that are given. A `bio` or an `image` that is null or empty is removed.
    #[put("/user", envelope = "user")]
    #[validate(user.bio, max = 2000)]
    #[validate(user.image, max = 2000)]
    fn update(#[param(from = "principal")] caller: i64, user: UserChanges) -> Result<User, Error> {
        let password = user.password.clone().flatten();
        let hash = password.as_deref().map(security::hash_password).transpose()?;
        signed_in(user_store::change(caller, &user, hash.as_deref())?)
    }

    /// Shows a user's profile.
    #[get("/profiles/{username}", envelope = "profile")]
    fn show(username: String, #[param(from = "principal")] caller: Option<i64>) -> Result<Profile, Error> {
        user_store::find_profile(&username, caller).ok_or(Error::NotFound("profile".into()))
    }

    /// Puts a user's articles in the caller's feed.
    #[post("/profiles/{username}/follow", envelope = "profile")]
    #[transactional]
    fn follow(username: String, #[param(from = "principal")] caller: i64) -> Result<Profile, Error> {
        user_store::follow(&username, caller);
        Self::show(username, Some(caller))
    }

    /// Takes them out again.
    #[delete("/profiles/{username}/follow", envelope = "profile")]
    #[transactional]
    fn unfollow(username: String, #[param(from = "principal")] caller: i64) -> Result<Profile, Error> {
        user_store::unfollow(&username, caller);
        Self::show(username, Some(caller))
    }
}

/// The token names the account's id, so it outlasts a change of name.
fn signed_in(account: Account) -> Result<User, Error> {
    Ok(User {
        token: security::sign_token(&Principal::new(account.id.to_string(), ["user"]), None)?,
        username: account.username,
        email: account.email,
        bio: account.bio,
        image: account.image,
    })
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Duplicate(index) if index.contains("email") => Self::Conflict("email".into()),
            Refusal::Duplicate(_) => Self::Conflict("username".into()),
            Refusal::NotFound => Self::Unauthorized("token".into()),
        }
    }
}
