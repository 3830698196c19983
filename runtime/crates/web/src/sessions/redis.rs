//! Sessions in Redis. A request reads its session as it begins, and writes only its changes before its response begins.
//! So concurrent requests overwrite each other's values only where they set the same name.
//!
//! A session is a hash. Its key holds a digest of its id, so a copy of the data lets nobody log in.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::session::Contents;
use super::table::Priority;
use super::{LoginProof, Session, SessionError, SessionLogin, SessionStatus};
use crate::exchange::Exchange;
use wasmboot_core::context::Principal;
use wasmboot_starters::redis::{Redis, script};

/// The stored format. Whatever else changes, every format is a hash with a field `version`.
const VERSION: &str = "1";

/// Roughly the bytes that a session takes in Redis besides the text of its fields.
const OVERHEAD: usize = 700;

/// The keys are the session's and the set of anonymous sessions. The arguments are the time-out and `VERSION`.
///
/// A session of another format is left to expire. Otherwise its client, which is refused, would keep it alive by retrying.
const LOAD: &str = "
if ARGV[1] ~= '0' and redis.call('hget', KEYS[1], 'version') == ARGV[2] then redis.call('pexpire', KEYS[1], ARGV[1]) end
redis.pcall('zadd', KEYS[2], 'xx', redis.call('time')[1], KEYS[1])
return redis.call('hgetall', KEYS[1])";

/// The keys are the session's old one, its new one, and the two of `anonymous.lua`. The arguments are the time-out, whether
/// the old session is replaced, the size or 0 if the session has ended, and then the changes, with the removals last.
///
/// A session that has ended meanwhile stays ended. One that has got a new id meanwhile is followed there, but only by a
/// request that was already in flight, and not to give it yet another id.
///
/// A server that is full judges a script by its first write, and would allow all writes after `del` or `rename`. So the
/// script first asks for room with a write that changes nothing. A session can end even if there is no room.
const SAVE: &str = concat!(
    include_str!("anonymous.lua"),
    "
local old, new = KEYS[1], KEYS[2]
for _ = 1, 8 do
  local moved = redis.call('get', old .. ':moved')
  if not moved then break elseif old == new then old, new = moved, moved
  elseif ARGV[2] == '1' then old = moved
  else return redis.error_reply('another request has given the session a new id') end
end
local is_renamed = ARGV[2] == '0' and old ~= new
local refusal = (is_renamed or ARGV[4] == '1') and redis.pcall('set', new .. ':room', '', 'xx')
if ARGV[2] == '1' then redis.call('del', old) forget(old)
elseif redis.call('exists', old) == 0 then return 0 end
if refusal then return refusal end
if is_renamed then
  redis.call('rename', old, new)
  redis.call('set', old .. ':moved', new, 'ex', 300)
end
for at = 4, #ARGV, 3 do
  if ARGV[at] == '1' then redis.call('hset', new, ARGV[at + 1], ARGV[at + 2])
  else redis.call('hdel', new, ARGV[at + 1]) end
end
if ARGV[1] ~= '0' then redis.call('pexpire', new, ARGV[1]) end
forget(old)
local has_login = redis.call('hexists', new, 'principal') + redis.call('hexists', new, 'own-login') > 0
if ARGV[3] ~= '0' and not has_login then remember(new, ARGV[3]) end
return 1"
);

type Fields = BTreeMap<String, String>;

/// A session in its stored form.
#[derive(Clone, PartialEq)]
pub(super) struct Snapshot {
    id: String,
    fields: Fields,
}

fn session_key(redis: &Redis, id: &str) -> String {
    redis.key(format_args!("session:{}", blake3::hash(id.as_bytes())))
}

fn anonymous_sessions_key(redis: &Redis) -> String {
    redis.key(format_args!("visitors"))
}

fn parse_principal(json: Option<&String>) -> Option<Arc<Principal>> {
    serde_json::from_str(json?).ok().map(Arc::new)
}

fn unavailable(error: impl ToString) -> SessionError {
    SessionError::Unavailable(error.to_string())
}

pub(super) async fn status(redis: &Redis, id: String) -> Result<SessionStatus, SessionError> {
    let source = "return redis.call('hmget', KEYS[1], 'key', 'principal', 'proof')";
    let command = script(source, &[&session_key(redis, &id)]);
    let (key, principal, proof): (Option<String>, Option<String>, Option<String>) =
        redis.run(&command).await.map_err(unavailable)?;
    if key.is_none() {
        return Ok(SessionStatus::Ended);
    }
    let login = parse_principal(principal.as_ref()).map(|principal| SessionLogin {
        principal,
        proof: proof.map(LoginProof::from_json),
        session_id: id,
    });
    Ok(SessionStatus::Active(login))
}

impl Session {
    fn snapshot(&self) -> Snapshot {
        let contents = self.contents.lock();
        let mut fields = Fields::from([
            ("version".to_owned(), VERSION.to_owned()),
            ("key".to_owned(), self.lifetime.key.to_string()),
        ]);
        for (kind, entries) in [("value", &contents.values), ("flash", &contents.flash)] {
            for (name, text) in entries {
                fields.insert(format!("{kind}:{name}"), text.clone());
            }
        }
        if let Some(principal) = &contents.principal {
            fields.insert("principal".to_owned(), serde_json::json!(**principal).to_string());
        }
        if let Some(proof) = &contents.proof {
            fields.insert("proof".to_owned(), proof.json().to_owned());
        }
        if contents.has_custom_login {
            fields.insert("own-login".to_owned(), "1".to_owned());
        }
        let id = contents.id.clone();
        Snapshot { id, fields }
    }
}

impl Exchange {
    fn session_timeout_millis(&self) -> u64 {
        let timeout = self.settings().session.timeout.0;
        timeout.as_micros().div_ceil(1000).min(1 << 50) as u64
    }

    /// Reads the session from Redis, if the sessions are there. A failure counts only once the session is needed.
    pub(super) async fn load_session(&self) {
        let Some(redis) = &self.site.sessions.redis else { return };
        let Some(id) = self.state().session.id.clone() else {
            return;
        };
        let loaded = self.fetch_session(redis, id).await;
        let state = &mut self.state().session;
        state.was_missed = false;
        state.failure = loaded.as_ref().err().map(ToString::to_string);
        (state.current, state.saved) = loaded.ok().flatten().unzip();
    }

    async fn fetch_session(&self, redis: &Redis, id: String) -> Result<Option<(Arc<Session>, Snapshot)>, SessionError> {
        let mut command = script(LOAD, &[&session_key(redis, &id), &anonymous_sessions_key(redis)]);
        command.arg(self.session_timeout_millis()).arg(VERSION);
        let fields: Fields = redis.run(&command).await.map_err(unavailable)?;
        if let Some(version) = fields.get("version").filter(|version| *version != VERSION) {
            return Err(SessionError::Unavailable(format!(
                "a session in Redis is of the format {version}, and this wasmboot reads {VERSION}; run the later wasmboot that wrote it, or wait until it expires"
            )));
        }
        let Some(key) = fields.get("key").and_then(|key| key.parse().ok()) else {
            return Ok(None);
        };
        let with_prefix = |prefix: &str| {
            let strip =
                |(field, text): (&String, &String)| Some((field.strip_prefix(prefix)?.to_owned(), text.clone()));
            fields.iter().filter_map(strip).collect()
        };
        let contents = Contents {
            values: with_prefix("value:"),
            flash: with_prefix("flash:"),
            principal: parse_principal(fields.get("principal")),
            proof: fields.get("proof").cloned().map(LoginProof::from_json),
            has_custom_login: fields.contains_key("own-login"),
            ..Contents::new(&id)
        };
        let lifetime = self.site.sessions.lifetime(key, contents.priority(Priority::Returning));
        let session = Session::new(contents, lifetime, self.settings().session.max_size.0);
        Ok(Some((session, Snapshot { id, fields })))
    }

    /// Writes the session's changes to Redis, if the sessions are there. It also fails if the request has needed a session
    /// that could not be loaded.
    pub(crate) async fn save_session(&self) -> Result<(), SessionError> {
        let Some(redis) = &self.site.sessions.redis else {
            return Ok(());
        };
        let (old, new) = {
            let state = &self.state().session;
            match &state.failure {
                Some(reason) if state.was_missed => return Err(unavailable(reason)),
                Some(_) => return Ok(()),
                None => (
                    state.saved.clone(),
                    state.current.as_ref().map(|session| session.snapshot()),
                ),
            }
        };
        let Some(command) = self.save_command(redis, old.as_ref(), new.as_ref()) else {
            return Ok(());
        };
        let saved = redis.run::<()>(&command).await.map_err(unavailable);
        let state = &mut self.state().session;
        match &saved {
            Ok(()) => state.saved = new,
            Err(error) => {
                state.failure = Some(error.to_string());
                state.was_missed = true;
            }
        }
        saved
    }

    /// Returns `None` if nothing has changed.
    fn save_command(&self, redis: &Redis, old: Option<&Snapshot>, new: Option<&Snapshot>) -> Option<::redis::Cmd> {
        if old == new {
            return None;
        }
        let old_key = session_key(redis, &old.or(new)?.id);
        let new_key = session_key(redis, &new.or(old)?.id);
        let no_fields = Fields::new();
        let after = new.map_or(&no_fields, |new| &new.fields);
        // The request may have ended one session and begun another.
        let continued = old.filter(|old| new.is_some() && old.fields.get("key") == after.get("key"));
        let before = continued.map_or(&no_fields, |old| &old.fields);
        let text_size: usize = after.iter().map(|(name, text)| name.len() + text.len()).sum();
        let size = if after.is_empty() { 0 } else { text_size + OVERHEAD };

        let anonymous = anonymous_sessions_key(redis);
        let mut command = script(SAVE, &[&old_key, &new_key, &anonymous, &format!("{anonymous}:sizes")]);
        command
            .arg(self.session_timeout_millis())
            .arg(continued.is_none())
            .arg(size);
        for (name, text) in after.iter().filter(|(name, text)| before.get(*name) != Some(text)) {
            command.arg((true, name, text));
        }
        for name in before.keys().filter(|name| !after.contains_key(*name)) {
            command.arg((false, name, ""));
        }
        Some(command)
    }
}
