//! Sessions in Redis. A request reads its session as it begins, and writes what it has changed before its response does,
//! so requests that run side by side lose each other's values only where they set the same name.
//!
//! A session is a hash. Its key holds the digest of its id, so a copy of the data lets nobody in.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::{Contents, Peek, Session, SessionLogin, Standing};
use crate::access::Proof;
use crate::exchange::Exchange;
use wasmboot_core::context::{Principal, lock};
use wasmboot_starters::redis::{Redis, script};

/// Every format is a hash with this in its field `version`, whatever else changes.
const VERSION: &str = "1";

/// About what a session takes in Redis beside the text of its fields.
const OVERHEAD: usize = 700;

/// Takes its key and that of the visitors; then the time-out and `VERSION`. A session of another format is left to expire, or its client, which is refused,
/// would keep it alive by trying.
const LOAD: &str = "
if ARGV[1] ~= '0' and redis.call('hget', KEYS[1], 'version') == ARGV[2] then redis.call('pexpire', KEYS[1], ARGV[1]) end
redis.pcall('zadd', KEYS[2], 'xx', redis.call('time')[1], KEYS[1])
return redis.call('hgetall', KEYS[1])";

/// Takes the key that it had, the one that it has, and the two of the visitors; then its time-out, whether it is new, its size
/// or 0 if it has ended, and the changes, removals last.
/// One that has ended meanwhile stays ended. One that has a new id is followed there, though only by a request that is under
/// way, and not to give it yet another.
///
/// A server that is full judges a script by its first write, and would let all through after `del` or `rename`. So a write
/// that changes nothing asks for room first. A session ends even without room.
const SAVE: &str = concat!(
    include_str!("visitors.lua"),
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

/// A request's session as Redis has it.
#[derive(Default)]
pub(crate) struct Stored {
    /// Its id and its fields.
    known: Option<(String, Fields)>,
    /// Why it could not be read.
    pub trouble: Option<String>,
    /// Something has failed for want of it.
    pub was_missed: bool,
}

fn key(redis: &Redis, id: &str) -> String {
    redis.key(format_args!("session:{}", blake3::hash(id.as_bytes())))
}

fn visitors_key(redis: &Redis) -> String {
    redis.key(format_args!("visitors"))
}

fn principal_in(json: Option<&String>) -> Option<Arc<Principal>> {
    serde_json::from_str(json?).ok().map(Arc::new)
}

fn proof_in(json: Option<&String>) -> Option<Proof> {
    serde_json::from_str(json?).ok()
}

pub(super) async fn peek(redis: &Redis, id: String) -> Result<Peek, String> {
    let source = "return redis.call('hmget', KEYS[1], 'key', 'principal', 'proof')";
    let command = script(source, &[&key(redis, &id)]);
    let (life, principal, proof): (Option<String>, Option<String>, Option<String>) = redis.run(&command).await?;
    if life.is_none() {
        return Ok(Peek::Ended);
    }
    Ok(Peek::Alive(principal_in(principal.as_ref()).map(|principal| {
        SessionLogin {
            principal,
            proof: proof_in(proof.as_ref()),
            session_id: id,
        }
    })))
}

impl Session {
    fn to_fields(&self) -> (String, Fields) {
        let contents = lock(&self.contents);
        let mut fields = Fields::from([
            ("version".to_owned(), VERSION.to_owned()),
            ("key".to_owned(), self.life.key.to_string()),
        ]);
        for (kind, entries) in [("value", &contents.values), ("flash", &contents.flash)] {
            fields.extend(
                entries
                    .iter()
                    .map(|(name, text)| (format!("{kind}:{name}"), text.clone())),
            );
        }
        fields.extend(
            contents
                .principal
                .as_ref()
                .map(|principal| ("principal".to_owned(), serde_json::json!(**principal).to_string())),
        );
        if let Some(proof) = &contents.proof {
            fields.insert("proof".to_owned(), serde_json::json!(proof).to_string());
        }
        if contents.has_own_login {
            fields.insert("own-login".to_owned(), "1".to_owned());
        }
        (contents.id.clone(), fields)
    }
}

impl Exchange {
    fn timeout_in_ms(&self) -> u64 {
        self.site
            .settings
            .session
            .timeout
            .0
            .as_micros()
            .div_ceil(1000)
            .min(1 << 50) as u64
    }

    pub async fn load_session(&self) {
        let (Some(redis), Some(id)) = (&self.site.shared_sessions, self.state().session_id.clone()) else {
            return;
        };
        let mut command = script(LOAD, &[&key(redis, &id), &visitors_key(redis)]);
        command.arg(self.timeout_in_ms()).arg(VERSION);
        let fields = redis.run::<Fields>(&command).await;
        let found = fields.and_then(|fields| Ok(self.session_of(&id, &fields)?.map(|session| (session, fields))));
        let mut state = self.state();
        (state.session, state.stored) = match found {
            Ok(Some((session, fields))) => (
                Some(session),
                Stored {
                    known: Some((id, fields)),
                    ..Stored::default()
                },
            ),
            outcome => (
                None,
                Stored {
                    trouble: outcome.err(),
                    ..Stored::default()
                },
            ),
        };
    }

    fn session_of(&self, id: &str, fields: &Fields) -> Result<Option<Arc<Session>>, String> {
        if let Some(version) = fields.get("version").filter(|version| *version != VERSION) {
            return Err(format!(
                "a session in Redis is of the format {version}, and this wasmboot reads {VERSION}; run the later wasmboot that wrote it, or wait until it expires"
            ));
        }
        let Some(key) = fields.get("key").and_then(|key| key.parse().ok()) else {
            return Ok(None);
        };
        let entries = |kind: &str| {
            fields
                .iter()
                .filter_map(|(field, text)| Some((field.strip_prefix(kind)?.to_owned(), text.clone())))
                .collect()
        };
        let contents = Contents {
            values: entries("value:"),
            flash: entries("flash:"),
            principal: principal_in(fields.get("principal")),
            proof: proof_in(fields.get("proof")),
            has_own_login: fields.contains_key("own-login"),
            ..Contents::new(id)
        };
        Ok(Some(Arc::new(Session {
            life: self
                .site
                .sessions
                .life_of(key, contents.standing(Standing::Returned), &self.site),
            max_size: self.site.settings.session.max_size.0,
            contents: Mutex::new(contents),
        })))
    }

    /// It also fails if the request has missed its session.
    pub async fn save_session(&self) -> Result<(), String> {
        let Some(redis) = &self.site.shared_sessions else {
            return Ok(());
        };
        let (old, new) = {
            let state = self.state();
            if let Some(trouble) = state.stored.trouble.clone() {
                return if state.stored.was_missed { Err(trouble) } else { Ok(()) };
            }
            (
                state.stored.known.clone(),
                state.session.as_ref().map(|session| session.to_fields()),
            )
        };
        let Some((first, last)) = old
            .as_ref()
            .or(new.as_ref())
            .zip(new.as_ref().or(old.as_ref()))
            .filter(|_| old != new)
        else {
            return Ok(());
        };
        let (none, goes_on) = (
            Fields::new(),
            old.is_some() && new.is_some() && first.1.get("key") == last.1.get("key"),
        );
        let (before, after) = (
            if goes_on { &first.1 } else { &none },
            if new.is_some() { &last.1 } else { &none },
        );
        let size: usize = after.iter().map(|(name, text)| name.len() + text.len()).sum();
        let size = if after.is_empty() { 0 } else { size + OVERHEAD };
        let visitors = visitors_key(redis);
        let sizes = format!("{visitors}:sizes");
        let mut command = script(SAVE, &[&key(redis, &first.0), &key(redis, &last.0), &visitors, &sizes]);
        command.arg(self.timeout_in_ms()).arg(!goes_on).arg(size);
        for (name, text) in after.iter().filter(|(name, text)| before.get(*name) != Some(text)) {
            command.arg((true, name, text));
        }
        for name in before.keys().filter(|name| !after.contains_key(*name)) {
            command.arg((false, name, ""));
        }
        let saved = redis.run::<()>(&command).await;
        let mut state = self.state();
        match &saved {
            Ok(()) => state.stored.known = new,
            Err(reason) => (state.stored.trouble, state.stored.was_missed) = (Some(reason.clone()), true),
        }
        saved
    }
}
