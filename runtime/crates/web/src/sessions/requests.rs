//! What a request does with its session: finding, making, renewing and ending it.

use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{Contents, Peek, Session, Standing, random_bytes};
use crate::access::Proof;
use crate::exchange::cookies::Cookie;
use crate::exchange::{Exchange, State};
use crate::settings::limit;
use wasmboot_core::context::{Principal, lock};

impl Exchange {
    /// The client's session, if it has one. An id that the server did not give out is never taken up.
    pub fn session(&self) -> Option<Arc<Session>> {
        self.session_in(&mut self.state())
    }

    /// For what must not take a session that cannot be read for none. The request then ends as unavailable.
    pub fn need_session(&self) -> Result<(), String> {
        let stored = &mut self.state().stored;
        stored.was_missed = stored.trouble.is_some();
        stored.trouble.clone().map_or(Ok(()), Err)
    }

    fn session_in(&self, state: &mut State) -> Option<Arc<Session>> {
        if !std::mem::replace(&mut state.has_sought_session, true) && self.site.shared_sessions.is_none() {
            let timeout = limit(self.site.settings.session.timeout);
            state.session = state
                .session_id
                .as_ref()
                .and_then(|id| self.site.sessions.find(id, timeout));
        }
        state.session.clone()
    }

    /// A WebSocket outlasts other requests, and loses a session that one of them ends or gives a new id.
    pub async fn doubt_session(&self) {
        self.state().has_sought_session = false;
        self.load_session().await;
    }

    /// Whether the request has used a session that a bean has logged in.
    pub fn has_own_login(&self) -> bool {
        let session = self.state().session.clone();
        session.is_some_and(|session| lock(&session.contents).has_own_login)
    }

    /// The session as it is now. Looking does not count as using it.
    pub async fn peek_at_session(&self) -> Result<Peek, String> {
        let Some(id) = self.state().session_id.clone() else {
            return Ok(Peek::Ended);
        };
        if let Some(redis) = &self.site.shared_sessions {
            return super::shared::peek(redis, id).await;
        }
        let mut all = lock(&self.site.sessions.by_id);
        let Some(session) = all.get(id.as_str()) else {
            return Ok(Peek::Ended);
        };
        if session.is_overdue(limit(self.site.settings.session.timeout)) {
            all.remove(id.as_str());
            return Ok(Peek::Ended);
        }
        Ok(Peek::Alive(session.login()))
    }

    pub fn make_session(&self) -> Result<Arc<Session>, String> {
        self.need_session()?;
        let (mut state, sessions) = (self.state(), &self.site.sessions);
        if let Some(session) = self.session_in(&mut state) {
            return Ok(session);
        }
        let id = self.new_id(&mut state)?;
        let mut contents = Contents::new(&id);
        contents.has_own_login = state.has_own_login;
        sessions.charge(&mut contents);
        let session = Arc::new(Session {
            life: sessions.life_of(fastrand::u64(..), contents.standing(Standing::New), &self.site),
            max_size: self.site.settings.session.max_size.0,
            contents: Mutex::new(contents),
        });
        if self.site.shared_sessions.is_none() {
            sessions.insert(session.clone(), Standing::New, self.site.most_sessions());
        }
        Ok(state.session.insert(session).clone())
    }

    /// `session.renew`. Where there is no login form, that marks a login of the application's own.
    pub fn renew_session(&self) -> Result<(), String> {
        self.need_session()?;
        let mut state = self.state();
        state.has_own_login = self.site.access.login.is_none();
        let Some(session) = self.session_in(&mut state) else {
            return Ok(());
        };
        let id = self.new_id(&mut state)?;
        let old_id = {
            let contents = &mut *lock(&session.contents);
            contents.has_own_login |= state.has_own_login;
            if let (Some(principal), Some(proof)) = (&contents.principal, &mut contents.proof) {
                self.site.access.restamp(proof, &principal.name, &contents.id, &id);
            }
            std::mem::replace(&mut contents.id, id)
        };
        let kept = lock(&self.site.sessions.by_id).remove(old_id.as_str());
        if let Some(session) = kept {
            self.site
                .sessions
                .insert(session, Standing::Returned, self.site.most_sessions());
        }
        Ok(())
    }

    /// The session gets a new id, and one of another user is not taken over. A user of the settings brings no proof.
    pub fn log_in(&self, principal: Arc<Principal>, proof: Option<Proof>) -> Result<(), String> {
        let earlier = self.session().and_then(|session| session.login());
        if earlier.is_some_and(|earlier| earlier.principal.name != principal.name) {
            self.end_session();
        }
        self.renew_session()?;
        let session = self.make_session()?;
        let (site, sessions) = (&self.site, &self.site.sessions);
        let standing = {
            let mut contents = lock(&session.contents);
            contents.proof = proof.or_else(|| site.access.proof_of_user(&principal.name, &contents.id));
            contents.principal = Some(principal);
            contents.standing(Standing::Returned)
        };
        if site.shared_sessions.is_some() {
            sessions.life_of(session.life.key, standing, site);
        } else {
            sessions.insert(session, standing, site.most_sessions());
        }
        Ok(())
    }

    pub fn end_session(&self) {
        _ = self.need_session();
        let mut state = self.state();
        if let Some(session) = self.session_in(&mut state) {
            let id = lock(&session.contents).id.clone();
            lock(&self.site.sessions.by_id).remove(id.as_str());
            lock(&self.site.sessions.lives).remove(&session.life.key);
            _ = self.set_cookie(
                &mut state,
                &Cookie {
                    max_age: Some(0),
                    ..self.session_cookie("")
                },
            );
            (state.session, state.ended_session) = (None, Some(session));
        }
    }

    fn new_id(&self, state: &mut State) -> Result<String, String> {
        let id = URL_SAFE_NO_PAD.encode(random_bytes()?);
        self.set_cookie(state, &self.session_cookie(&id))?;
        Ok(state.session_id.insert(id).clone())
    }

    fn session_cookie(&self, id: &str) -> Cookie {
        let settings = &self.site.settings.session.cookie;
        Cookie {
            same_site: settings.same_site,
            ..Cookie::new(&settings.name, id)
        }
    }
}
