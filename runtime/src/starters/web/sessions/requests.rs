//! What a request does with its session: finding, making, renewing and ending it.

use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{Contents, Session, random_bytes};
use crate::context::{Principal, lock};
use crate::starters::web::exchange::cookies::Cookie;
use crate::starters::web::exchange::{Exchange, State};
use crate::starters::web::settings::limit;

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

    pub fn has_lost_its_login(&self) -> bool {
        let is_logged_in = self.state().is_logged_in;
        is_logged_in && self.session().and_then(|session| session.principal()).is_none()
    }

    pub fn make_session(&self) -> Result<Arc<Session>, String> {
        self.need_session()?;
        let (mut state, sessions) = (self.state(), &self.site.sessions);
        if let Some(session) = self.session_in(&mut state) {
            return Ok(session);
        }
        let id = self.new_id(&mut state)?;
        let session = Arc::new(Session {
            life: sessions.life_of(fastrand::u64(..), &self.site),
            max_size: self.site.settings.session.max_size.0,
            contents: Mutex::new(Contents::new(&id)),
        });
        if self.site.shared_sessions.is_none() {
            sessions.insert(id, session.clone(), self.site.most_sessions());
        }
        Ok(state.session.insert(session).clone())
    }

    pub fn renew_session(&self) -> Result<(), String> {
        self.need_session()?;
        let mut state = self.state();
        if let Some(session) = self.session_in(&mut state) {
            let id = self.new_id(&mut state)?;
            let old = std::mem::replace(&mut lock(&session.contents).id, id.clone());
            let mut all = lock(&self.site.sessions.by_id);
            all.remove(&old).map(|session| all.insert(id, session));
        }
        Ok(())
    }

    /// The session gets a new id, and one of another user is not taken over.
    pub fn log_in(&self, principal: Arc<Principal>) -> Result<(), String> {
        let earlier = self.session().and_then(|session| session.principal());
        if earlier.is_some_and(|earlier| earlier.name != principal.name) {
            self.end_session();
        }
        self.renew_session()?;
        let session = self.make_session()?;
        // So it outlasts a flood of new sessions, as one that has come back does.
        let mut contents = lock(&session.contents);
        (contents.principal, contents.has_returned) = (Some(principal), true);
        Ok(())
    }

    pub fn end_session(&self) {
        _ = self.need_session();
        let mut state = self.state();
        if let Some(session) = self.session_in(&mut state) {
            let id = lock(&session.contents).id.clone();
            lock(&self.site.sessions.by_id).remove(&id);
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
