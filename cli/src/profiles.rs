//! The gateways that this user has signed in to, kept in one private file.
//!
//! The file is replaced whole, so reading needs no lock. Changing it does, and the lock is held
//! across a refresh because a refresh token may be used only once.

use std::collections::BTreeMap;
use std::env;
use std::fs::{DirBuilder, File};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Kind};
use crate::files::{Input, Replacement, unwritable};
use crate::gateway::Address;
use crate::oauth::Grant;

#[derive(Default, Serialize, Deserialize)]
pub struct Profiles {
    pub current: Option<String>,
    pub profiles: BTreeMap<String, Profile>,
}

impl Profiles {
    pub fn read() -> Result<Self, Error> {
        let path = folder()?.join(FILE_NAME);
        if matches!(path.try_exists(), Ok(false)) {
            return Ok(Self::default());
        }
        let input = Input::read(&path, 8)?;
        // serde's message could quote a secret.
        serde_json::from_str(&input.text).map_err(|error| {
            input.error_at(error.line(), "the file is damaged; delete it and sign in again")
        })
    }

    /// Runs `change` on the latest content, one process at a time, and saves it if it succeeds.
    /// It does not run unless the file can be saved.
    pub fn update<T>(change: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<T, Error> {
        let folder = folder()?;
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(&folder).map_err(|error| unwritable(&folder, &error))?;

        let lock_path = folder.join("lock");
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let lock = options.create(true).truncate(false).write(true).open(&lock_path);
        let _held = lock
            .and_then(|lock| lock.lock().map(|()| lock))
            .map_err(|error| unwritable(&lock_path, &error))?;

        let mut profiles = Self::read()?;
        // `change` may spend a refresh token, so first save in earnest, and then take the room.
        let (path, before) = (folder.join(FILE_NAME), profiles.to_text()?);
        Replacement::begin(&path)?.finish(&before)?;
        let mut replacement = Replacement::begin(&path)?;
        replacement.reserve(before.len() + ROOM_TO_GROW)?;

        let outcome = change(&mut profiles)?;
        replacement.finish(&profiles.to_text()?)?;
        Ok(outcome)
    }

    fn to_text(&self) -> Result<String, Error> {
        serde_json::to_string_pretty(self)
            .map_err(|error| Kind::Failed.error(format!("Cannot save the profiles: {error}")))
    }

    /// The named profile, or else the current one.
    pub fn select(&self, name: Option<&str>) -> Result<(&String, &Profile), Error> {
        let Some(name) = name.or(self.current.as_deref()) else {
            return Err(Kind::SignedOut.error("You are not signed in. Run `postern login URL`."));
        };
        self.profiles.get_key_value(name).ok_or_else(|| {
            Kind::SignedOut.error(format!("There is no profile {name:?}.")).hint(
                "`postern profile list` shows them; `postern login URL --profile NAME` adds one.",
            )
        })
    }

    /// A profile with a credential for this gateway, the current one first.
    pub fn signed_in_to(&self, address: &Address) -> Option<(&String, &Profile)> {
        self.select(None).into_iter().chain(&self.profiles).find(|(_, profile)| {
            profile.credential.is_some() && profile.url.is_same_gateway(address)
        })
    }

    /// Where a sign-in that names no profile is kept: never over another gateway's.
    pub fn name_for(&self, address: &Address) -> String {
        let text = address.to_string();
        let host_and_stage = text.split_once("://").map_or(text.as_str(), |(_, rest)| rest);
        let is_free = |name: &&str| {
            self.profiles.get(*name).is_none_or(|profile| profile.url.is_same_gateway(address))
        };
        let mut names = self.current.as_deref().into_iter().chain(["default", host_and_stage]);
        names.find(is_free).unwrap_or(&text).to_owned()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Profile {
    pub url: Address,
    pub ca_file: Option<PathBuf>,
    /// `None` after `logout`.
    pub credential: Option<Credential>,
}

/// Holds secrets, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Credential {
    Token(String),
    Session(Grant),
}

fn folder() -> Result<PathBuf, Error> {
    let chosen = env::var_os("POSTERN_CONFIG_DIR").filter(|folder| !folder.is_empty());
    chosen.map(PathBuf::from).or_else(|| Some(dirs::config_dir()?.join("postern"))).ok_or_else(
        || Kind::Failed.error("This account has no config folder. Set POSTERN_CONFIG_DIR."),
    )
}

const FILE_NAME: &str = "profiles.json";
/// More than a session with the longest JWT takes.
const ROOM_TO_GROW: usize = 8192;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_gateway_does_not_replace_the_first() {
        let [first, second] =
            ["a.example", "b.example/prod"].map(|url| Address::parse(url).unwrap());
        let mut saved = Profiles::default();
        assert_eq!(saved.name_for(&first), "default");
        let profile = Profile { url: first.clone(), ca_file: None, credential: None };
        saved.profiles.insert("default".into(), profile);
        assert_eq!(saved.name_for(&first), "default");
        assert_eq!(saved.name_for(&second), "b.example/prod");
    }
}
