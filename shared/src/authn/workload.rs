//! What a workload issuer's verified claims stand for.

use serde::Serialize;

use super::{Principal, Prover};
use crate::claims::Claims;
use crate::config::Workload;
use crate::{Error, Result, crypto, limits, quote};

#[derive(Serialize)]
pub(crate) enum Job {
    AsItself { name: String, roles: Vec<String> },
    ForUser { id: String, roles: Vec<String>, workflow_id: Option<String> },
}

impl Job {
    pub(crate) fn read(workload: &Workload, claims: &Claims) -> Result<Self> {
        let claim = &workload.name_claim;
        let (_, name) = claims.one_name(std::slice::from_ref(claim))?.ok_or_else(|| {
            Error::unauthenticated(format!("the JWT has no {claim} claim to name its holder"))
        })?;
        check_length("name", &name)?;
        let values_of = |claim: &str| claims.names(claim).unwrap_or_default().found;
        if let Some(allowed) = &workload.act_as_users {
            let (claimed, workflow_id) = (values_of("roles"), claims.scalar("osmo_workflow_id"));
            check_length("workflow id", workflow_id.as_deref().unwrap_or_default())?;
            let roles =
                allowed.roles.iter().filter(|role| claimed.contains(role)).cloned().collect();
            return Ok(Self::ForUser { id: name, roles, workflow_id });
        }
        let met: Vec<_> = workload.rules.iter().filter(|rule| rule.is_met_by(values_of)).collect();
        if met.is_empty() {
            return Err(no_rule_met(workload, &name, claims));
        }
        // No provider has a workload's name, so this can never be a user's id.
        let name = format!("{}:{name}", workload.trust.name);
        Ok(Self::AsItself { name, roles: met.iter().flat_map(|rule| rule.roles.clone()).collect() })
    }

    pub(crate) fn cache_key(&self) -> [u8; 32] {
        crypto::fingerprint(&["job", &serde_json::to_string(self).unwrap_or_default()])
    }

    pub(crate) async fn principal(self, prover: &Prover) -> Result<Principal> {
        match self {
            Self::AsItself { name, roles } => Ok(Principal::Workload { name, roles }),
            Self::ForUser { id, roles, workflow_id } => {
                let Some(user) = prover.table.find_user(&id).await? else {
                    let message = format!("the JWT acts for {}, who is not a user", quote(&id));
                    return Err(Error::unauthenticated(message));
                };
                Ok(Principal::Delegate { owner: user.key, roles, workflow_id })
            }
        }
    }
}

fn check_length(what: &str, text: &str) -> Result<()> {
    if text.len() <= limits::NAME_BYTES {
        return Ok(());
    }
    let limit = limits::NAME_BYTES;
    Err(Error::unauthenticated(format!("the JWT's {what} is over the limit of {limit} bytes")))
}

fn no_rule_met(workload: &Workload, name: &str, claims: &Claims) -> Error {
    let (issuer, name) = (&workload.trust.name, quote(name));
    let unread = workload.rules.iter().flat_map(|rule| rule.claims.keys()).find_map(|claim| {
        let shape = claims.names(claim)?.unread_shape?;
        Some(format!("the claim {claim} is {shape}, and was not read"))
    });
    let mut message = format!("the claims of {name} meet no rule of the workload issuer {issuer}");
    message.extend(unread.iter().chain(&workload.warning).flat_map(|cause| ["; ", cause]));
    Error::unauthenticated(message)
}
