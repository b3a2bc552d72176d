//! What a deploy to AWS needs to know of the config file.

use std::path::Path;

use serde_json::{Value, json};

use super::{Config, SecretRef};
use crate::{Error, Result};

impl Config {
    /// The settings that the gateway and the IAM roles repeat. `file` is for the message.
    pub fn for_aws(&self, file: &Path) -> Result<Value> {
        let mut secrets = Vec::new();
        for provider in &self.providers {
            match &provider.client_secret {
                None => {}
                Some(SecretRef::Manager(id)) => secrets.push(id),
                Some(_) => {
                    let (file, name) = (file.display(), &provider.trust.name);
                    return Err(Error::invalid(format!(
                        "{file}: on AWS, the client_secret of {name} must be \"secretsmanager:<name or ARN>\""
                    )));
                }
            }
        }
        Ok(json!({
            "header_prefix": self.header_prefix,
            "cors_origin": self.cors.origins.first(),
            "cors_credentials": self.cors.allow_credentials,
            "secrets": secrets,
        }))
    }
}
