//! Accounts, profiles and follows.

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::security::{self, Principal};

bindings!();

struct Users;

#[bean(scope = "pooled", prefix = "/api")]
impl users::Guest for Users {
    /// Makes an account.
    #[post("/users", status = 201)]
    #[validate(user.username, not_blank, max = 64, pattern = r"\w[\w .@-]*")]
    #[validate(user.email, not_blank, max = 254, email)]
    #[validate(user.password, not_blank)]
    #[validate(user.password, min = 8, max = 1024)]
    fn register(#[param(from = "field")] user: NewUser) -> Result<UserReply, Error> {
        let hash = security::hash_password(&user.password)?;
        signed_in(user_store::add(&user.username, &user.email, &hash).map_err(|_| taken(Some(&user.email), None))?)
    }

    /// Gives a token for an e-mail address and its password.
    #[post("/users/login")]
    #[validate(user.email, not_blank, email)]
    #[validate(user.password, not_blank)]
    fn log_in(#[param(from = "field")] user: Credentials) -> Result<UserReply, Error> {
        let account = user_store::find(&user.email);
        let hash = account.as_ref().map(|account| account.password_hash.as_str());
        let is_right = security::verify_password(&user.password, hash)?;
        signed_in(
            account
                .filter(|_| is_right)
                .ok_or(Error::Unauthorized("credentials".into()))?,
        )
    }

    /// Shows the caller's account.
    #[get("/user")]
    fn current() -> Result<UserReply, Error> {
        signed_in(user_store::get(caller()?).ok_or(Error::Unauthorized("token".into()))?)
    }

    /// Changes the fields that are given. An empty `bio` or `image` is removed.
    #[put("/user")]
    #[validate(user.username, not_blank, max = 64, pattern = r"\w[\w .@-]*")]
    #[validate(user.email, not_blank, max = 254, email)]
    #[validate(user.password, not_blank)]
    #[validate(user.password, min = 8, max = 1024)]
    #[validate(user.bio, max = 2000)]
    #[validate(user.image, max = 2000)]
    fn update(#[param(from = "field")] user: UserChanges) -> Result<UserReply, Error> {
        let id = caller()?;
        let hash = user.password.as_deref().map(security::hash_password).transpose()?;
        signed_in(user_store::change(id, &user, hash.as_deref()).map_err(|_| taken(user.email.as_deref(), Some(id)))?)
    }

    /// Shows a user's profile.
    #[get("/profiles/{username}")]
    fn show(username: String) -> Result<ProfileReply, Error> {
        let profile = user_store::find_profile(&username, caller().ok()).ok_or(Error::NotFound("profile".into()))?;
        Ok(ProfileReply { profile })
    }

    /// Puts a user's articles in the caller's feed.
    #[post("/profiles/{username}/follow")]
    #[transactional]
    fn follow(username: String) -> Result<ProfileReply, Error> {
        user_store::follow(&username, caller()?);
        Self::show(username)
    }

    /// Takes them out again.
    #[delete("/profiles/{username}/follow")]
    #[transactional]
    fn unfollow(username: String) -> Result<ProfileReply, Error> {
        user_store::unfollow(&username, caller()?);
        Self::show(username)
    }
}

fn caller() -> Result<i64, Error> {
    security::principal()
        .and_then(|principal| principal.name.parse().ok())
        .ok_or(Error::Unauthorized("token".into()))
}

/// The token names the account's id, so it outlasts a change of name.
fn signed_in(
    Account {
        id,
        username,
        email,
        bio,
        image,
        ..
    }: Account,
) -> Result<UserReply, Error> {
    let token = security::sign_token(&Principal::new(id.to_string(), ["user"]), None)?;
    Ok(UserReply {
        user: User {
            username,
            email,
            bio,
            image,
            token,
        },
    })
}

/// Names the field that another account than `own` has already.
fn taken(email: Option<&str>, own: Option<i64>) -> Error {
    let is_email = email
        .and_then(user_store::find)
        .is_some_and(|holder| Some(holder.id) != own);
    Error::Conflict(if is_email { "email" } else { "username" }.into())
}
