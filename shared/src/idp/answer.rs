//! What a provider says when we ask it ourselves, at a sign-in or a recheck: an ID token, filled
//! in from the other things that the provider sent or offers.

use serde_json::Value;

use super::fetched::Via;
use super::grant::Tokens;
use super::groups::Inquiry;
use super::keys::check_signature;
use super::person::{date_of, lacks};
use super::purpose::has_our_nonce;
use super::scopes::Scopes;
use super::verify::{Verified, verify_id_token};
use super::{DOCUMENT_BYTES, Issuers, Person, endpoints};
use crate::claims::{Claims, SKEW_SECONDS};
use crate::clock::Time;
use crate::config::{Preset, Provider};
use crate::crypto::{self, Id};
use crate::jws::Unverified;
use crate::store::{Session, Word};
use crate::{Error, Result, net};

/// It has no `Debug`, so it cannot be logged.
pub struct Answer {
    pub(crate) tokens: Tokens,
    claims: Claims,
    /// Only a sign-in may name a user. A recheck must not claim one who was unbound meanwhile.
    is_sign_in: bool,
    /// The ID token came, and so did whatever token the vendor puts roles in.
    has_all_tokens: bool,
    userinfo: Userinfo,
    /// Of the latest ID token that this session has been given.
    pub(crate) id_token_id: Option<Id>,
    id_token_has_groups: bool,
    /// The group claims that userinfo is known to carry, from this answer or an earlier one.
    pub(crate) userinfo_claims: Vec<String>,
}

enum Userinfo {
    NotAsked,
    NotOffered,
    Refused(Error),
    Read,
}

impl Answer {
    pub(super) async fn to_sign_in(
        issuers: &Issuers,
        provider: &Provider,
        tokens: Tokens,
        nonce: &str,
    ) -> Result<Self> {
        let id_token = tokens.id_token.as_deref();
        let id_token = id_token
            .ok_or_else(|| Error::unauthenticated("the identity provider sent no ID token"))?;
        let Verified { claims, .. } = verify_id_token(issuers, provider, id_token).await?;
        if !crypto::same(claims.text("nonce").unwrap_or_default(), nonce) {
            return Err(Error::unauthenticated("the ID token's nonce is not this sign-in's"));
        }
        let answer = Self::complete(issuers, provider, tokens, claims).await?;
        Ok(Self { is_sign_in: true, ..answer })
    }

    pub(crate) async fn to_refresh(
        issuers: &Issuers,
        provider: &Provider,
        mut tokens: Tokens,
        session: &Session,
    ) -> Result<Self> {
        let mut claims = Claims::default();
        if let Some(id_token) = &tokens.id_token {
            let verified = verify_id_token(issuers, provider, id_token).await?;
            // Some providers send the same ID token again, which says nothing of today.
            if session.id_token_id == Some(verified.id) {
                tokens.id_token = None;
            } else {
                claims = verified.claims;
            }
        }
        let mut answer = Self::complete(issuers, provider, tokens, claims).await?;
        answer.id_token_id = answer.id_token_id.or(session.id_token_id);
        session.userinfo_claims.iter().for_each(|claim| answer.note_userinfo_claim(claim));
        let names_someone = answer.tokens.id_token.is_some() || answer.claims.get("sub").is_some();
        if names_someone && answer.claims.scalar("sub").as_ref() != Some(&session.sub) {
            return Err(Error::unauthenticated("the identity provider now names another subject"));
        }
        Ok(answer)
    }

    /// Whether the provider renewed the grant and said nothing of who it is for or their groups.
    pub(crate) fn is_silent(&self, provider: &Provider) -> bool {
        let has_no_groups = lacks(&self.claims, &provider.group_claims)
            && self.inquiry(provider).exhausted.is_empty();
        self.tokens.id_token.is_none() && (self.claims.get("sub").is_none() || has_no_groups)
    }

    pub(crate) fn person(&self, provider: &Provider) -> Result<Person> {
        let inquiry = self.inquiry(provider);
        let mut person = Person::read(provider, &self.claims, self.word()?, &inquiry)?;
        if self.is_sign_in {
            person.require_name(provider)?;
        } else {
            person.name = None;
        }
        person.groups.notes.extend(self.userinfo_failure().map(|error| error.message.clone()));
        Ok(person)
    }

    /// When the person last proved who they are, if the provider says.
    pub(crate) fn authenticated_at(&self) -> Option<Time> {
        self.claims.time("auth_time").ok().flatten()
    }

    pub(crate) fn userinfo_failure(&self) -> Option<&Error> {
        match &self.userinfo {
            Userinfo::Refused(error) => Some(error),
            _ => None,
        }
    }

    pub(crate) fn has_asked_userinfo(&self) -> bool {
        !matches!(self.userinfo, Userinfo::NotAsked)
    }

    pub(crate) async fn ask_userinfo(
        &mut self,
        issuers: &Issuers,
        provider: &Provider,
    ) -> Result<()> {
        let peer = format!("the userinfo endpoint of {}", provider.trust.name);
        let endpoint = endpoints(issuers, provider).await?.userinfo;
        self.userinfo = match (endpoint, &self.tokens.access_token) {
            (None, _) => Userinfo::NotOffered,
            (Some(Err(unusable)), _) => Userinfo::Refused(unusable),
            (_, None) => {
                Userinfo::Refused(Error::unavailable(format!("no access token came for {peer}")))
            }
            (Some(Ok(url)), Some(token)) => {
                let request = issuers.http.get(url).bearer_auth(token);
                let (status, body) = net::fetch(request, &peer, DOCUMENT_BYTES).await?;
                // Some providers always answer so, because the access token is for another API.
                if matches!(status.as_u16(), 400 | 401 | 403 | 404) {
                    Userinfo::Refused(Error::unavailable(format!("{peer} answered {status}")))
                } else {
                    let claims = serde_json::from_slice::<Claims>(&body).ok();
                    let claims = claims
                        .filter(|claims| status.is_success() && claims.scalar("sub").is_some());
                    let claims = claims.ok_or_else(|| {
                        Error::unavailable(format!("{peer} answered {status}, with no sub in JSON"))
                    })?;
                    self.add_userinfo(provider, claims)?;
                    Userinfo::Read
                }
            }
        };
        Ok(())
    }

    async fn complete(
        issuers: &Issuers,
        provider: &Provider,
        tokens: Tokens,
        claims: Claims,
    ) -> Result<Self> {
        // Keycloak puts roles in the access token only.
        let is_keycloak = provider.preset == Some(Preset::Keycloak);
        let access_token = tokens.access_token.as_deref().filter(|_| is_keycloak);
        let roles = match access_token.and_then(|token| Unverified::parse(token).ok()) {
            Some(jwt) => {
                Some(check_signature(issuers, &provider.trust, jwt, Via::TokenEndpoint).await?)
            }
            None => None,
        };
        let is_thin = lacks(&claims, &provider.user_claims)
            || (roles.is_none() && lacks(&claims, &provider.group_claims));
        let id_token_has_groups =
            provider.group_claims.iter().any(|claim| claims.names(claim).is_some());
        let id_token = tokens.id_token.as_deref().and_then(|token| Unverified::parse(token).ok());
        let mut answer = Self {
            id_token_id: id_token.map(|jwt| jwt.id()),
            id_token_has_groups,
            has_all_tokens: tokens.id_token.is_some() && (roles.is_some() || !is_keycloak),
            tokens,
            claims,
            is_sign_in: false,
            userinfo: if provider.use_userinfo { Userinfo::NotAsked } else { Userinfo::NotOffered },
            userinfo_claims: Vec::new(),
        };
        if let Some(roles) = roles {
            answer.add(roles)?;
        }
        if is_thin {
            answer.ask_userinfo(issuers, provider).await?;
        }
        Ok(answer)
    }

    fn inquiry(&self, provider: &Provider) -> Inquiry {
        let mut exhausted = match self.userinfo {
            Userinfo::NotOffered | Userinfo::Read if self.has_all_tokens => {
                provider.group_claims.clone()
            }
            Userinfo::Read => self.userinfo_claims.clone(),
            _ => Vec::new(),
        };
        let scopes = Scopes::new(provider, self.tokens.scope.as_ref().and_then(Value::as_str));
        exhausted.retain(|claim| !scopes.was_refused(claim));
        Inquiry { exhausted, may_be_narrowed: scopes.may_be_narrowed() }
    }

    fn add_userinfo(&mut self, provider: &Provider, userinfo: Claims) -> Result<()> {
        for claim in &provider.group_claims {
            if provider.userinfo_has_groups || userinfo.names(claim).is_some() {
                self.note_userinfo_claim(claim);
            }
        }
        self.add(userinfo)
    }

    fn note_userinfo_claim(&mut self, claim: &String) {
        if !self.userinfo_claims.contains(claim) {
            self.userinfo_claims.push(claim.clone());
        }
    }

    fn add(&mut self, other: Claims) -> Result<()> {
        let is_same_person = match self.claims.scalar("sub") {
            Some(own) => other.scalar("sub").is_none_or(|sub| sub == own),
            None => self.tokens.id_token.is_none(),
        };
        if !is_same_person {
            return Err(Error::unauthenticated(
                "the ID token's sub is missing, or is not the one in the provider's other answers",
            ));
        }
        self.claims.fill_from(other);
        Ok(())
    }

    /// An answer is as old as the ID token that its groups come from.
    fn word(&self) -> Result<Word> {
        let asked_at = self.tokens.asked_at;
        let is_from_userinfo = matches!(self.userinfo, Userinfo::Read) && !self.id_token_has_groups;
        let is_recent = |date: &Time| asked_at.plus(-SKEW_SECONDS) <= *date;
        let (issued_at, fetched_at) = match date_of(&self.claims, asked_at) {
            Some(date) if is_recent(&date) => (date, Some(asked_at)),
            Some(date) if !is_from_userinfo => (date, None),
            _ => (Time::from_unix(asked_at.unix()), Some(asked_at)),
        };
        Ok(Word { id: Id::random()?, issued_at, fetched_at, is_postdated: false })
    }
}

/// The id and expiry of an ID token of ours that only a record can tell from a caller's bearer.
pub(crate) fn unmarked_id_token(provider: &Provider, id_token: &str) -> Option<(Id, Time)> {
    let jwt = Unverified::parse(id_token).ok()?;
    let claims = jwt.unverified_claims();
    let could_pass = claims.list("aud").iter().any(|aud| provider.trust.audiences.contains(aud));
    (could_pass && !has_our_nonce(claims)).then_some((jwt.id(), claims.time("exp").ok()??))
}
