//! Thin wrappers over aws-lc: random values, hashes and sealing.

use std::fmt;

use aws_lc_rs::{aead, constant_time, digest, hkdf, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// 96 bits that name a record. An id is not a secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Id(pub [u8; 12]);

impl Id {
    pub fn random() -> Result<Self> {
        random().map(Self)
    }

    /// The id that these parts always give.
    pub fn derived(parts: &[&str]) -> Self {
        Self(fingerprint(parts).first_chunk().copied().unwrap_or_default())
    }

    pub fn parse(hex: &str) -> Option<Self> {
        if hex.len() != 24 || !hex.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return None;
        }
        u128::from_str_radix(hex, 16).ok()?.to_be_bytes().last_chunk().copied().map(Self)
    }
}

/// Hexadecimal, so that an id never starts with `-` on a command line.
impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let number = self.0.iter().fold(0_u128, |number, byte| number << 8 | u128::from(*byte));
        write!(formatter, "{number:024x}")
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl From<Id> for [u8; 12] {
    fn from(id: Id) -> Self {
        id.0
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for Id {
    type Error = &'static str;

    fn try_from(hex: String) -> Result<Self, Self::Error> {
        Self::parse(&hex).ok_or("an id is 24 hexadecimal digits")
    }
}

/// Encrypts what the table must hold but not reveal, with AES-256-GCM.
pub struct DataKey(aead::RandomizedNonceKey);

impl DataKey {
    pub fn derive(secret: &str) -> Result<Self> {
        let mut key = [0; 32];
        hkdf::Salt::new(hkdf::HKDF_SHA256, b"postern")
            .extract(secret.as_bytes())
            .expand(&[b"data key"], hkdf::HKDF_SHA256)
            .and_then(|material| material.fill(&mut key))
            .and_then(|()| aead::RandomizedNonceKey::new(&aead::AES_256_GCM, &key))
            .map(Self)
            .map_err(|error| Error::outage("the data key is unusable", &error))
    }

    /// Seals `plain` for the record `record`; it opens for no other.
    pub fn seal(&self, record: Id, plain: &[u8]) -> Result<String> {
        let mut sealed = plain.to_vec();
        let nonce = self
            .0
            .seal_in_place_append_tag(aead::Aad::from(record.0), &mut sealed)
            .map_err(|error| Error::outage("encryption failed", &error))?;
        Ok(encode([nonce.as_ref().as_slice(), &sealed].concat()))
    }

    pub fn open(&self, record: Id, sealed: &str) -> Option<Vec<u8>> {
        let mut bytes = decode(sealed)?;
        let (nonce, sealed) = bytes.split_first_chunk_mut::<{ aead::NONCE_LEN }>()?;
        let nonce = aead::Nonce::assume_unique_for_key(*nonce);
        Some(self.0.open_in_place(nonce, aead::Aad::from(record.0), sealed).ok()?.to_vec())
    }
}

pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes)
        .map_err(|error| Error::outage("the random number generator failed", &error))?;
    Ok(bytes)
}

/// 256 random bits as base64url.
pub fn random_text() -> Result<String> {
    random::<32>().map(encode)
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    to_array(digest::digest(&digest::SHA256, bytes).as_ref())
}

/// SHA-256 as base64url: the form in which secrets are stored, and PKCE's `S256`.
pub fn hash(bytes: impl AsRef<[u8]>) -> String {
    encode(sha256(bytes.as_ref()))
}

/// SHA-256 of several parts, each with its length so that no two lists collide.
pub fn fingerprint(parts: &[&str]) -> [u8; 32] {
    let mut context = digest::Context::new(&digest::SHA256);
    for part in parts {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part.as_bytes());
    }
    to_array(context.finish().as_ref())
}

pub fn hmac(key: &[u8], message: &[u8]) -> [u8; 32] {
    to_array(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message).as_ref())
}

/// Compares in constant time.
pub fn same(a: &str, b: &str) -> bool {
    constant_time::verify_slices_are_equal(a.as_bytes(), b.as_bytes()).is_ok()
}

/// Unpadded base64url.
pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

fn to_array(digest: &[u8]) -> [u8; 32] {
    let mut array = [0; 32];
    array.iter_mut().zip(digest).for_each(|(to, from)| *to = *from);
    array
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sealed_data_opens_only_for_its_key_and_record() {
        let (key, record) = (DataKey::derive("one").unwrap(), Id([1; 12]));
        let sealed = key.seal(record, b"grant").unwrap();
        assert_eq!(key.open(record, &sealed).unwrap(), b"grant");
        assert_eq!(key.open(Id([2; 12]), &sealed), None);
        assert_eq!(DataKey::derive("two").unwrap().open(record, &sealed), None);
    }

    #[test]
    fn hash_is_the_pkce_transformation() {
        // RFC 7636, appendix B.
        let verifier = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
        assert_eq!(hash(verifier), "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM");
    }

    #[test]
    fn ids_survive_printing() {
        let id = Id([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 254, 255]);
        assert_eq!(id.to_string(), "00010203040506070809feff");
        assert_eq!(Id::parse(&id.to_string()), Some(id));
        assert_eq!(Id::parse("+0010203040506070809feff"), None);
    }
}
