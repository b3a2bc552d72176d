//! An access token in, a short-lived JWT out.

use std::sync::Arc;

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::http::HeaderMap;
use postern_shared::authn::Credential;
use postern_shared::signing::SignInClaims;
use postern_shared::web::{Body, warning_header};
use postern_shared::{Error, Result, Services};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Deserialize, ToSchema)]
pub(crate) struct AccessToken {
    /// An access token, or the default admin's password.
    token: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Exchanged {
    token: String,
    /// Seconds since the Unix epoch.
    expires_at: i64,
}

/// Exchange an access token for a JWT
#[utoipa::path(post, path = "/api/auth/jwt/access_token", request_body = AccessToken,
    responses((status = 200, description = "The JWT", body = Exchanged)))]
pub(crate) async fn exchange(
    State(services): State<Arc<Services>>,
    RawQuery(query): RawQuery,
    Body(body): Body<AccessToken>,
) -> Result<(HeaderMap, Json<Exchanged>)> {
    let text = body.token.filter(|_| query.is_none_or(|query| !query.contains("token=")));
    let text = text.ok_or_else(|| {
        Error::invalid("send the token in the body as {\"token\": ...}, and never in the query")
    })?;
    let credential = Credential::from_text(&text)?;
    if matches!(credential, Credential::Jwt(_)) {
        return Err(Error::unauthenticated(
            "a JWT cannot be exchanged for another; send an access token",
        ));
    }
    let identity = services.accounts.authenticate(&credential).await?;
    let key = services.signer.key().await?;
    let jwt = services.signer.issue(&key, &identity, SignInClaims::default())?;
    let exchanged = Exchanged { token: jwt.text, expires_at: jwt.expires_at.unix() };
    Ok((warning_header(&services, &identity, None), Json(exchanged)))
}
