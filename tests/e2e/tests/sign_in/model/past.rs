//! Everything that was ever handed out, and what presenting it again must do.

use postern_e2e::Reply;
use serde_json::{Value, json};

use super::rules::{Names, State};
use super::{CACHE_SECONDS, Run, names};
use crate::command_line::Tokens;
use crate::world::decide;

#[derive(Clone, Debug)]
pub enum Kept {
    ProviderJwt {
        person: usize,
        jwt: String,
        issued_at: i64,
        groups: Option<Names>,
    },
    /// From one of Postern's own sign-ins or rechecks.
    IdToken(String),
    Cookie {
        session: usize,
        cookie: String,
    },
    SessionJwt {
        session: usize,
        jwt: String,
        expires_at: i64,
    },
    SpentRefreshToken {
        session: usize,
        token: String,
        spent_at: i64,
    },
    AccessToken {
        token: usize,
        secret: String,
    },
    DeviceCode {
        session: usize,
        device: Value,
    },
    SpentCode {
        session: usize,
        answer: Value,
        expires_at: i64,
    },
    Callback(String),
}

impl Kept {
    pub fn kind(&self) -> String {
        format!("{self:?}").chars().take_while(char::is_ascii_alphabetic).collect()
    }
}

impl Run {
    /// Presents `kept` once no cache can know it, and says whether it was let in.
    pub async fn present(&mut self, kept: &Kept) -> bool {
        self.wait(CACHE_SECONDS);
        let now = self.model.now;
        let (outcome, expected) = match kept {
            Kept::ProviderJwt { person, jwt, issued_at, groups } => {
                // Only the instance that saw a token which changed nothing is sure to know of it.
                let outcome = decide(&self.instances[*person], "x-osmo-auth", jwt).await;
                let is_admitted = self.model.hear(*person, *issued_at, groups.as_ref());
                let answer = self.model.answer(*person, groups.is_some());
                (outcome, if is_admitted { answer } else { Names::new() })
            }
            Kept::IdToken(jwt) => (self.ask("x-osmo-auth", jwt).await, Names::new()),
            Kept::Cookie { session, cookie } => {
                (self.ask("cookie", cookie).await, self.model.session_answer(*session))
            }
            Kept::SessionJwt { session, jwt, expires_at } => {
                let answer = self.model.session_answer(*session);
                let answer = if now < *expires_at { answer } else { Names::new() };
                (self.ask("x-osmo-auth", jwt).await, answer)
            }
            Kept::AccessToken { token, secret } => {
                (self.ask("x-osmo-auth", secret).await, self.model.token_answer(*token))
            }
            Kept::SpentRefreshToken { session, token, spent_at } => {
                self.wait((spent_at + 31 - now).max(0));
                self.model.sessions[*session].state = State::Ended;
                return refused(&self.world.refresh(token).await);
            }
            Kept::SpentCode { session, answer, expires_at } => {
                if now < *expires_at {
                    self.model.sessions[*session].state = State::Ended;
                }
                return refused(&self.world.redeem(answer, json!({})).await);
            }
            Kept::DeviceCode { session, device } => return self.collect(*session, device).await,
            Kept::Callback(url) => return refused(&self.world.browser().step(url).await),
        };
        assert_eq!(names(&outcome), expected, "{}", kept.kind());
        !expected.is_empty()
    }

    async fn collect(&mut self, session: usize, device: &Value) -> bool {
        let reply = self.world.poll(device).await;
        match self.model.sessions[session].state {
            State::Waiting(until) if self.model.now < until => {
                self.model.sessions[session].state = State::Live;
                self.hold(session, Tokens::from(reply));
                true
            }
            _ => refused(&reply),
        }
    }
}

/// Asserts a refusal, and so says that nothing was let in.
#[track_caller]
fn refused(reply: &Reply) -> bool {
    assert_eq!(reply.status, 400, "something spent or ended was taken");
    false
}
