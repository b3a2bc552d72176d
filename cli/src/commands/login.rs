//! `postern login` and `postern logout`.

use std::path::{self, PathBuf};

use serde_json::json;

use crate::answer::{Answer, typed};
use crate::client::Client;
use crate::context::Context;
use crate::error::{Error, Kind};
use crate::files::Input;
use crate::files::variable;
use crate::gateway::{Address, Gateway};
use crate::oauth::{TOKEN_PATH, browser, device, pkce};
use crate::profiles::{Credential, Profile, Profiles};
use crate::{secret, terminal};

#[derive(clap::Args)]
pub struct Login {
    /// The gateway's URL, with its stage path if it has one [default: the profile's]
    url: Option<String>,
    /// [default: pkce where a browser can open, else device]
    #[arg(long, ignore_case = true)]
    method: Option<Method>,
    /// Print the address to visit, and open no browser
    #[arg(long)]
    no_browser: bool,
    /// Read the token from a file; implies --method token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The osmo CLI's flag. Hidden, because other local users can see a command line.
    #[arg(long, hide = true, conflicts_with = "token_file", allow_hyphen_values = true)]
    token: Option<String>,
    /// The loopback port that the browser returns to [default: any free one]
    #[arg(long, value_name = "PORT")]
    callback_port: Option<u16>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Method {
    /// Sign in with a browser on this machine
    Pkce,
    /// Approve a code in a browser anywhere
    #[value(alias = "code")]
    Device,
    /// Give an access token or the admin password, by pipe, file, POSTERN_TOKEN or prompt
    Token,
}

impl Login {
    pub fn run(self, context: &Context) -> Result<(), Error> {
        let (name, mut profile) = self.profile(context)?;
        let method = self.method()?;
        let gateway = context.gateway(&profile)?;
        check_gateway(&gateway, method)?;
        // Learn now, not after the person has signed in, that nothing can be saved.
        Profiles::update(|_| Ok(()))?;

        let credential = self.obtain(method, &gateway)?;
        let client = Client::new(gateway, credential.clone(), None);
        let identity = client.whoami()?;
        let user: String = typed(identity.member("user"))?;

        profile.credential = Some(credential);
        let (replaced, is_current) = Profiles::update(|saved| {
            if context.profile().is_none() || saved.current.is_none() {
                saved.current = Some(name.clone());
            }
            let replaced = saved.profiles.insert(name.clone(), profile);
            Ok((replaced, saved.current.as_ref() == Some(&name)))
        })?;
        if let Some(Err(error)) = replaced.map(|replaced| revoke(context, &replaced)) {
            terminal::warn(&format!("The profile's earlier session could not be ended: {error}"));
        }
        if !is_current {
            terminal::note(&format!(
                "`postern profile use {name}` makes this profile the current one."
            ));
        }
        let url = &client.gateway.address;
        let result =
            json!({"user": user, "roles": identity.member("roles"), "url": url, "profile": name});
        context.done(&result, &format!("Signed in to {url} as {user} (profile {name})."))
    }

    fn profile(&self, context: &Context) -> Result<(String, Profile), Error> {
        let saved = Profiles::read()?;
        let from_environment = variable("POSTERN_URL").filter(|_| context.profile().is_none());
        let url = match self.url.clone().or(from_environment) {
            Some(url) => Address::parse(&url)?,
            None => match saved.select(context.profile()) {
                Ok((_, profile)) => profile.url.clone(),
                Err(_) => {
                    return Err(Kind::BadInput.error("Name the gateway: `postern login URL`."));
                }
            },
        };
        let name = context.profile().map_or_else(|| saved.name_for(&url), String::from);
        let earlier = saved.profiles.get(&name).filter(|earlier| earlier.url.is_same_gateway(&url));
        let ca_file = match &context.ca_file {
            Some(file) => Some(path::absolute(file).unwrap_or_else(|_| file.clone())),
            None => earlier.and_then(|earlier| earlier.ca_file.clone()),
        };
        Ok((name, Profile { url, ca_file, credential: None }))
    }

    fn method(&self) -> Result<Method, Error> {
        let has_token = self.token.is_some() || self.token_file.is_some();
        match self.method {
            Some(Method::Pkce | Method::Device) if has_token => {
                Err(Kind::BadInput.error("A token can be given only with --method token."))
            }
            Some(method) => Ok(method),
            None if has_token => Ok(Method::Token),
            None if !self.no_browser && browser::is_available() => Ok(Method::Pkce),
            None => Ok(Method::Device),
        }
    }

    fn obtain(self, method: Method, gateway: &Gateway) -> Result<Credential, Error> {
        let open_browser = || !self.no_browser && browser::is_available();
        match (method, &self.token) {
            (Method::Pkce, _) => {
                pkce::sign_in(gateway, self.callback_port.unwrap_or(0), open_browser())
                    .map(Credential::Session)
            }
            (Method::Device, _) => {
                device::sign_in(gateway, open_browser()).map(Credential::Session)
            }
            (Method::Token, None) => {
                secret::read(self.token_file.as_deref()).map(Credential::Token)
            }
            (Method::Token, Some(text)) => {
                terminal::warn(
                    "Other users of this machine can see --token. Prefer a pipe or --token-file.",
                );
                secret::parse(&Input { name: "--token".into(), text: text.clone() })
                    .map(Credential::Token)
            }
        }
    }
}

pub fn logout(context: &Context) -> Result<(), Error> {
    let saved = Profiles::read()?;
    if context.profile().is_none() && saved.current.is_none() {
        return context.done(&json!({"profile": null}), "You were not signed in.");
    }
    let by_url = match variable("POSTERN_URL").filter(|_| context.profile().is_none()) {
        Some(url) => saved.signed_in_to(&Address::parse(&url)?),
        None => None,
    };
    let (name, profile) = by_url.map_or_else(|| saved.select(context.profile()), Ok)?;
    sign_out(context, name)?;
    let sentence = match profile.credential {
        Some(Credential::Session(_)) => format!("Signed out of {}.", profile.url),
        Some(Credential::Token(_)) => format!(
            "Signed out of {}. The token works until it expires or `postern token delete` ends it.",
            profile.url
        ),
        None => "You were not signed in.".into(),
    };
    context.done(&json!({"profile": name, "url": profile.url}), &sentence)
}

/// Forgets a profile's credential, even when the gateway cannot be told.
pub fn sign_out(context: &Context, name: &str) -> Result<(), Error> {
    let before = Profiles::update(|saved| {
        let profile = saved.profiles.get_mut(name);
        Ok(profile
            .map(|profile| Profile { credential: profile.credential.take(), ..profile.clone() }))
    })?;
    before.map_or(Ok(()), |before| revoke(context, &before)).map_err(|error| {
        error
            .hint("The credential is gone from this machine, but its session is still open.")
            .hint("Sign in again and end it with `postern session end`.")
    })
}

fn revoke(context: &Context, profile: &Profile) -> Result<(), Error> {
    match &profile.credential {
        Some(Credential::Session(grant)) => grant.revoke(&context.gateway(profile)?),
        _ => Ok(()),
    }
}

/// Makes sure that the URL is a gateway which offers the method, before any secret goes to it.
fn check_gateway(gateway: &Gateway, method: Method) -> Result<(), Error> {
    let address = &gateway.address;
    let endpoints = gateway.login_endpoints()?;
    if method == Method::Token {
        return Ok(());
    }
    let Some(token_endpoint) = endpoints.member("token_endpoint").as_str() else {
        return Err(Kind::BadInput
            .error(format!("{address} has no identity provider, so it has no browser sign-in."))
            .hint("Sign in with an access token or the admin password:")
            .hint(&format!("  postern login {address} --method token")));
    };
    // Following endpoints elsewhere would let one gateway collect another's tokens.
    let public = Address::parse(token_endpoint.trim_end_matches(TOKEN_PATH))?;
    if !public.is_same_gateway(address) {
        return Err(Kind::BadInput
            .error(format!("{address} says that its public URL is {public}."))
            .hint("If that is the gateway you mean, sign in with that URL."));
    }
    Ok(())
}
