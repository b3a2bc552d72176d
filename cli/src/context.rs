//! The options that every command takes, and the gateway and credential that they select.

use std::path::PathBuf;

use serde_json::Value;

use crate::client::Client;
use crate::error::{Error, Kind};
use crate::files::{Input, variable};
use crate::gateway::{Address, Gateway};
use crate::profiles::{Credential, Profile, Profiles};
use crate::{secret, terminal};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Context {
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
    /// The osmo CLI's spelling of --json.
    #[arg(long, short = 't', global = true, hide = true, value_parser = ["json", "text"])]
    format_type: Option<String>,
    /// The saved gateway to use, in place of the current one
    #[arg(long, global = true, env = "POSTERN_PROFILE", value_name = "NAME")]
    profile: Option<String>,
    /// PEM certificates to trust besides the system's; `login` remembers the path
    #[arg(long, global = true, env = "POSTERN_CA_FILE", value_name = "FILE", aliases = ["ca-cert", "cacert"])]
    pub ca_file: Option<PathBuf>,
}

impl Context {
    pub fn wants_json(&self) -> bool {
        self.json || self.format_type.as_deref() == Some("json")
    }

    pub fn profile(&self) -> Option<&str> {
        self.profile.as_deref().filter(|name| !name.is_empty())
    }

    /// Prints `value` for a script, or else runs `for_people`.
    pub fn show(
        &self,
        value: &Value,
        for_people: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        if self.wants_json() { terminal::json(value) } else { for_people() }
    }

    /// Reports a change.
    pub fn done(&self, value: &Value, sentence: &str) -> Result<(), Error> {
        self.show(value, || terminal::line(sentence))
    }

    pub fn client(&self) -> Result<Client, Error> {
        if let Some(client) = self.environment_client()? {
            return Ok(client);
        }
        let saved = Profiles::read()?;
        let (name, profile) = saved.select(self.profile())?;
        self.profile_client(name, profile)
    }

    /// The client that `POSTERN_URL` and `POSTERN_TOKEN` describe. It takes both, so that a token
    /// never goes to whichever gateway happens to be current.
    pub fn environment_client(&self) -> Result<Option<Client>, Error> {
        let Some(url) = variable("POSTERN_URL").filter(|_| self.profile().is_none()) else {
            return Ok(None);
        };
        let address = Address::parse(&url)?;
        let Some(text) = variable("POSTERN_TOKEN") else {
            let saved = Profiles::read()?;
            let (name, profile) = saved.signed_in_to(&address).ok_or_else(|| {
                Kind::SignedOut
                    .error(format!("You are not signed in to {address}, which POSTERN_URL names."))
                    .hint("Run `postern login`, or set POSTERN_TOKEN.")
            })?;
            return self.profile_client(name, profile).map(Some);
        };
        let token = secret::parse(&Input { name: "POSTERN_TOKEN".into(), text })?;
        let gateway = Gateway::new(address, self.ca_file.as_deref())?;
        Ok(Some(Client::new(gateway, Credential::Token(token), None)))
    }

    pub fn profile_client(&self, name: &str, profile: &Profile) -> Result<Client, Error> {
        let credential = profile.credential.clone().ok_or_else(|| {
            Kind::SignedOut
                .error(format!("You are signed out of {}. Run `postern login`.", profile.url))
        })?;
        Ok(Client::new(self.gateway(profile)?, credential, Some(name.to_owned())))
    }

    pub fn gateway(&self, profile: &Profile) -> Result<Gateway, Error> {
        Gateway::new(profile.url.clone(), self.ca_file.as_deref().or(profile.ca_file.as_deref()))
    }
}
