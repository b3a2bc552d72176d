//! A secret as the config file names it.

use std::path::PathBuf;

use serde::Deserialize;

/// Where the config file says a secret is. The file never holds the secret itself.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum SecretRef {
    Env(String),
    File(PathBuf),
    Manager(String),
}

impl TryFrom<String> for SecretRef {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.split_once(':').map(|(kind, place)| (kind, place.trim())) {
            Some(("env", name)) if !name.is_empty() => Ok(Self::Env(name.to_owned())),
            Some(("file", path)) if !path.is_empty() => Ok(Self::File(path.into())),
            Some(("secretsmanager", id)) if !id.is_empty() => Ok(Self::Manager(id.to_owned())),
            _ => Err(
                "say where the secret is, not what it is: \"env:NAME\", \"file:PATH\" or \"secretsmanager:NAME\"",
            ),
        }
    }
}
