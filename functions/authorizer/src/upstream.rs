//! The headers that the backend gets in place of the client's.

use std::borrow::Cow;

use postern_shared::Services;
use postern_shared::authn::{Credential, Identity, Principal};
use postern_shared::store::header_value;
use postern_shared::web::{Cookies, Headers};

/// A REST API cannot remove a header, and skips a mapping whose value is empty.
const WITHHELD: &str = "withheld";
pub(crate) const NO_COOKIES: &str = "postern=withheld";

#[derive(Clone, Copy)]
pub(crate) struct Field {
    /// The key in the authorizer's context.
    pub(crate) key: &'static str,
    /// Its header, after the configured prefix unless it is a standard one.
    pub(crate) header: &'static str,
}

impl Field {
    const USER: Self = Self { key: "user", header: "user" };
    const ROLES: Self = Self { key: "roles", header: "roles" };
    const TOKEN_NAME: Self = Self { key: "token_name", header: "token-name" };
    const WORKFLOW_ID: Self = Self { key: "workflow_id", header: "workflow-id" };
    const AUTH: Self = Self { key: "auth", header: "auth" };
    const AUTHORIZATION: Self = Self { key: "authorization", header: "authorization" };
    const COOKIE: Self = Self { key: "cookie", header: "cookie" };

    pub(crate) fn header_name(self, prefix: &str) -> String {
        let is_standard = matches!(self.header, "authorization" | "cookie");
        [if is_standard { "" } else { prefix }, self.header].concat()
    }
}

/// The identity, and replacements for the headers that hold a credential of ours.
pub(crate) fn fields<'a>(
    services: &Services,
    headers: &'a Headers,
    caller: Option<&'a Identity>,
) -> impl Iterator<Item = (Field, Cow<'a, str>)> {
    let bearer =
        headers.all("authorization").find(|value| Credential::bearer_token(value).is_some());
    let auth = headers.first(&Field::AUTH.header_name(&services.config.header_prefix));
    // Only the JWT that was checked goes on, and never an access token or the password.
    let forwards_jwt = services.config.forward_jwt && caller.is_some();
    let if_checked =
        |value: &'a str| if forwards_jwt && holds_jwt(value) { value } else { WITHHELD };
    let auth = auth.map(|value| if bearer.is_some() { WITHHELD } else { if_checked(value) });
    let cookies = Cookies::new(&services.public_url).without_ours(headers);
    let cookies = cookies.map(|others| if others.is_empty() { NO_COOKIES.into() } else { others });
    let credentials = [
        (Field::AUTHORIZATION, bearer.map(if_checked).map(Cow::from)),
        (Field::AUTH, auth.map(Cow::from)),
        (Field::COOKIE, cookies.map(Cow::from)),
    ];
    let credentials = credentials.into_iter().filter_map(|(field, value)| Some((field, value?)));
    caller.into_iter().flat_map(identity).chain(credentials)
}

pub(crate) fn identity(identity: &Identity) -> impl Iterator<Item = (Field, Cow<'_, str>)> {
    let workflow_id = match &identity.principal {
        Principal::Delegate { workflow_id: Some(id), .. } => header_value(id.trim()),
        _ => String::new(),
    };
    let fields = [
        (Field::USER, Cow::from(&identity.user_header)),
        (Field::ROLES, Cow::from(&identity.roles_header)),
        (Field::TOKEN_NAME, identity.token.as_ref().map_or("", |token| &token.name).into()),
        (Field::WORKFLOW_ID, workflow_id.into()),
    ];
    fields.into_iter().filter(|(_, value)| !value.is_empty())
}

fn holds_jwt(header: &str) -> bool {
    let token = Credential::bearer_token(header).unwrap_or(header);
    matches!(Credential::from_text(token), Ok(Credential::Jwt(_)))
}
