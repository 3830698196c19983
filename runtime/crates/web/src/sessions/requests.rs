//! What a request does with its session: finding, creating, renewing and ending it.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::redis::Snapshot;
use super::session::Contents;
use super::table::Priority;
use super::{LoginProof, Session, SessionError, SessionStatus, random_bytes};
use crate::exchange::cookies::Cookie;
use crate::exchange::{Exchange, ExchangeState};
use wasmboot_core::context::Principal;

/// What one request knows of its session.
#[derive(Default)]
pub(crate) struct SessionState {
    /// The id that the client has, or is about to get.
    pub(super) id: Option<String>,
    /// The session is looked up in the store when it is first needed.
    has_looked_up: bool,
    /// Set when a bean has called `session.renew`, perhaps before there was a session.
    has_custom_login: bool,
    pub(super) current: Option<Arc<Session>>,
    /// A session that this request has ended is held until the request ends, since its beans may be running.
    ended: Option<Arc<Session>>,
    /// The session as Redis has it.
    pub(super) saved: Option<Snapshot>,
    /// Why the session could not be read from Redis or written there.
    pub(super) failure: Option<String>,
    /// Set when something has needed the session despite `failure`. The request then fails.
    pub(super) was_missed: bool,
}

impl SessionState {
    pub fn was_used(&self) -> bool {
        self.current.is_some() || self.ended.is_some()
    }
}

impl Exchange {
    /// Returns the client's session, if it has one. An id that the server did not issue is never adopted.
    pub fn session(&self) -> Option<Arc<Session>> {
        self.find_session(&mut self.state().session)
    }

    /// Whether the sessions are in Redis, so that each look at one takes a round trip.
    pub fn has_shared_sessions(&self) -> bool {
        self.site.sessions.is_shared()
    }

    /// Fails if the session could not be loaded, and makes the request end with a 503. Call this wherever an unreadable
    /// session must not be mistaken for none.
    pub fn require_session(&self) -> Result<(), SessionError> {
        let session = &mut self.state().session;
        session.was_missed = session.failure.is_some();
        match &session.failure {
            Some(reason) => Err(SessionError::Unavailable(reason.clone())),
            None => Ok(()),
        }
    }

    fn find_session(&self, state: &mut SessionState) -> Option<Arc<Session>> {
        let sessions = &self.site.sessions;
        if !state.has_looked_up && !sessions.is_shared() {
            state.current = state
                .id
                .as_ref()
                .and_then(|id| sessions.store.find(id, sessions.timeout));
        }
        state.has_looked_up = true;
        state.current.clone()
    }

    /// Looks the session up again. A WebSocket outlasts other requests, and loses a session that one of them ends or renews.
    pub(crate) async fn reload_session(&self) {
        self.state().session.has_looked_up = false;
        self.load_session().await;
    }

    /// Whether the request has used a session in which a bean has logged a user in by itself.
    pub fn has_custom_login(&self) -> bool {
        let session = self.state().session.current.clone();
        session.is_some_and(|session| session.contents.lock().has_custom_login)
    }

    /// Returns the session's present status. This does not count as a use, so it keeps no session alive.
    pub async fn session_status(&self) -> Result<SessionStatus, SessionError> {
        let Some(id) = self.state().session.id.clone() else {
            return Ok(SessionStatus::Ended);
        };
        let sessions = &self.site.sessions;
        match &sessions.redis {
            Some(redis) => super::redis::status(redis, id).await,
            None => Ok(sessions.store.status(&id, sessions.timeout)),
        }
    }

    pub(crate) fn get_or_create_session(&self) -> Result<Arc<Session>, SessionError> {
        self.require_session()?;
        let sessions = &self.site.sessions;
        let mut state = self.state();
        if let Some(session) = self.find_session(&mut state.session) {
            return Ok(session);
        }
        let mut contents = Contents::new(&self.issue_session_id(&mut state)?);
        contents.has_custom_login = state.session.has_custom_login;
        sessions.store.charge_new(&mut contents);
        let lifetime = sessions.lifetime(fastrand::u64(..), contents.priority(Priority::New));
        let session = Session::new(contents, lifetime, self.settings().session.max_size.0);
        if !sessions.is_shared() {
            sessions
                .store
                .insert(session.clone(), Priority::New, sessions.capacity());
        }
        state.session.current = Some(session.clone());
        Ok(session)
    }

    /// Gives the session a new id. Unless the access control stores logins in sessions, that marks a custom login.
    pub(crate) fn renew_session(&self) -> Result<(), SessionError> {
        self.require_session()?;
        let access = &self.site.access;
        let sessions = &self.site.sessions;
        let mut state = self.state();
        state.session.has_custom_login = !access.logs_in_with_sessions();
        let Some(session) = self.find_session(&mut state.session) else {
            return Ok(());
        };
        let new_id = self.issue_session_id(&mut state)?;

        let mut contents = session.contents.lock();
        contents.has_custom_login |= state.session.has_custom_login;
        if let Some(login) = contents.login()
            && let Some(proof) = access.on_session_id_change(&login, &new_id)
        {
            contents.proof = Some(proof);
        }
        let old_id = std::mem::replace(&mut contents.id, new_id);
        drop(contents);

        if let Some(session) = sessions.store.remove(&old_id) {
            sessions.store.insert(session, Priority::Returning, sessions.capacity());
        }
        Ok(())
    }

    /// Stores a login in the session, under a new id that `make_proof` is given. Another user's session is ended first.
    pub fn log_in(
        &self,
        principal: Arc<Principal>,
        make_proof: impl FnOnce(&str) -> Option<LoginProof>,
    ) -> Result<(), SessionError> {
        let previous = self.session().and_then(|session| session.login());
        if previous.is_some_and(|previous| previous.principal.name != principal.name) {
            self.end_session();
        }
        self.renew_session()?;
        let session = self.get_or_create_session()?;

        let mut contents = session.contents.lock();
        contents.proof = make_proof(&contents.id);
        contents.principal = Some(principal);
        let priority = contents.priority(Priority::Returning);
        drop(contents);

        // Both branches raise the session's priority to that of a login.
        let sessions = &self.site.sessions;
        if sessions.is_shared() {
            sessions.lifetime(session.lifetime.key, priority);
        } else {
            sessions.store.insert(session, priority, sessions.capacity());
        }
        Ok(())
    }

    /// Ends the session, if there is one, and deletes its cookie.
    pub fn end_session(&self) {
        _ = self.require_session();
        let mut state = self.state();
        let Some(session) = self.find_session(&mut state.session) else {
            return;
        };
        let id = session.contents.lock().id.clone();
        let store = &self.site.sessions.store;
        store.remove(&id);
        store.remove_shared_lifetime(session.lifetime.key);
        _ = self.set_cookie_in(&mut state, &self.session_cookie("").with_max_age(0));
        state.session.current = None;
        state.session.ended = Some(session);
    }

    fn issue_session_id(&self, state: &mut ExchangeState) -> Result<String, SessionError> {
        let id = URL_SAFE_NO_PAD.encode(random_bytes()?);
        self.set_cookie_in(state, &self.session_cookie(&id))?;
        state.session.id = Some(id.clone());
        Ok(id)
    }

    fn session_cookie(&self, id: &str) -> Cookie {
        let settings = &self.settings().session.cookie;
        Cookie {
            same_site: settings.same_site,
            ..Cookie::new(&settings.name, id)
        }
    }
}
