//! Where a credential may be sent: https, or http on loopback.

use std::fmt;

use postern_policy::urls::encode_component;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::error::{Error, Kind};

/// A gateway's URL, stage path included, to which a credential may be sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address(Url);

impl Address {
    /// Without a scheme, https is meant.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let scheme = if text.contains("://") { "" } else { "https://" };
        let refuse = |cause: &str| Kind::BadInput.error(format!("The gateway's URL {cause}."));
        let mut url = Url::parse(&format!("{scheme}{text}"))
            .map_err(|error| refuse(&format!("is not valid: {error}")))?;
        if url.scheme() != "https" && !(url.scheme() == "http" && is_loopback(&url)) {
            return Err(refuse("must start with https://; plain http is for loopback only"));
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err(refuse("must not hold a user name or password"));
        }
        if url.query().is_some() || url.fragment().is_some() {
            return Err(refuse("must not have a query or fragment"));
        }
        let stage = url.path().trim_end_matches('/').to_owned();
        url.set_path(&stage);
        Ok(Self(url))
    }

    pub fn url(&self) -> &Url {
        &self.0
    }

    /// Like `==`, except that `localhost` and `127.0.0.1` are one host.
    pub fn is_same_gateway(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.0, &other.0);
        (ours.host() == theirs.host() || (is_loopback(ours) && is_loopback(theirs)))
            && (ours.scheme(), ours.port(), ours.path())
                == (theirs.scheme(), theirs.port(), theirs.path())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.0.as_str().trim_end_matches('/'))
    }
}

impl TryFrom<String> for Address {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        Self::parse(&text)
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

/// Escapes a name for use as one segment of a path.
pub fn segment(name: &str) -> Result<String, Error> {
    // URL parsers resolve these however they are escaped, which would address the parent route.
    if matches!(name, "" | "." | "..") {
        return Err(Kind::BadInput.error(format!("{name:?} is not a usable name.")));
    }
    Ok(encode_component(name).to_string())
}

pub(super) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_one_spelling() {
        for (typed, expected) in [
            (" Gateway.example.com/prod/ ", "https://gateway.example.com/prod"),
            ("https://a.example:443/", "https://a.example"),
            ("http://localhost:8080", "http://localhost:8080"),
            ("http://[::1]:8080/", "http://[::1]:8080"),
        ] {
            assert_eq!(Address::parse(typed).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn plain_http_is_for_loopback_only() {
        for typed in [
            "http://a.example",
            "http://localhost.a.example",
            "http://127.0.0.1.a.example",
            "http://localhost@a.example",
            "ftp://localhost",
            "https://user:secret@a.example",
            "https://a.example/?x=1",
            "",
        ] {
            assert_eq!(Address::parse(typed).unwrap_err().kind, Kind::BadInput, "{typed}");
        }
    }

    #[test]
    fn only_loopback_names_stand_for_each_other() {
        let same = |a, b| Address::parse(a).unwrap().is_same_gateway(&Address::parse(b).unwrap());
        assert!(same("http://localhost:1/prod", "http://127.0.0.1:1/prod/"));
        assert!(!same("http://localhost:1", "http://localhost:2"));
        assert!(!same("a.example/prod", "a.example/test"));
        assert!(!same("a.example", "b.example"));
    }

    #[test]
    fn a_name_stays_one_segment() {
        assert_eq!(segment("a/b?c#d%e@f.g\t").unwrap(), "a%2Fb%3Fc%23d%25e%40f.g%09");
        for name in ["", ".", ".."] {
            assert!(segment(name).is_err());
        }
    }
}
