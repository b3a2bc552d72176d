//! Reading a compact JWS, and checking its signature.
//!
//! aws-lc does the cryptography. It is called directly so that a key is parsed once, not on every
//! request, and so that times are checked against our own clock.

use aws_lc_rs::signature::{self as lc, ParsedPublicKey, RsaPublicKeyComponents};
use serde::Deserialize;
use serde_json::Value;

use crate::claims::Claims;
use crate::crypto::{self, Id};
use crate::{Error, Result, quote};

/// A JWT whose signature has not been checked.
pub struct Unverified<'a> {
    header: Header,
    signed: &'a str,
    signature: Vec<u8>,
    claims: Claims,
}

/// One key, ready for the algorithms that suit it.
pub struct PublicKey {
    pub kid: Option<String>,
    uses: Vec<(&'static str, ParsedPublicKey)>,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    typ: Option<Value>,
    crit: Option<Value>,
}

impl<'a> Unverified<'a> {
    pub fn parse(jwt: &'a str) -> Result<Self> {
        let parsed = (|| {
            let (signed, signature) = jwt.rsplit_once('.')?;
            let (header, claims) = signed.split_once('.')?;
            Some(Self {
                header: serde_json::from_slice(&crypto::decode(header)?).ok()?,
                claims: serde_json::from_slice(&crypto::decode(claims)?).ok()?,
                signature: crypto::decode(signature)?,
                signed,
            })
        })();
        let jwt = parsed
            .ok_or_else(|| Error::unauthenticated("the credential is not a well-formed JWT"))?;
        let alg = &jwt.header.alg;
        if !RSA.iter().any(|(name, _)| name == alg) && !CURVES.iter().any(|(name, ..)| name == alg)
        {
            let alg = quote(alg);
            return Err(Error::unauthenticated(format!(
                "the JWT's algorithm {alg} is not RSA, ECDSA or Ed25519"
            )));
        }
        if jwt.header.crit.is_some() {
            return Err(Error::unauthenticated(
                "the JWT has critical header extensions, which are not supported",
            ));
        }
        Ok(jwt)
    }

    pub(crate) fn kid(&self) -> Option<&str> {
        self.header.kid.as_deref()
    }

    /// The header's `typ`, as JSON if it is no string.
    pub(crate) fn media_type(&self) -> Option<String> {
        let typ = self.header.typ.as_ref()?;
        Some(typ.as_str().map_or_else(|| typ.to_string(), str::to_owned))
    }

    /// Tells one JWT from another. It leaves out the signature, because anyone can turn an ECDSA
    /// signature into a second one that also verifies.
    pub(crate) fn id(&self) -> Id {
        Id::derived(&[self.signed])
    }

    /// Only for choosing which keys and records to fetch.
    pub(crate) fn unverified_claims(&self) -> &Claims {
        &self.claims
    }

    /// Whether one of `keys` signed it. A JWT with no `kid` is tried against them all.
    pub(crate) fn is_signed_by<'k>(&self, keys: impl IntoIterator<Item = &'k PublicKey>) -> bool {
        let named = keys.into_iter().filter(|key| {
            self.kid().is_none() || key.kid.is_none() || key.kid.as_deref() == self.kid()
        });
        named
            .flat_map(|key| &key.uses)
            .filter(|(alg, _)| *alg == self.header.alg)
            .any(|(_, key)| key.verify_sig(self.signed.as_bytes(), &self.signature).is_ok())
    }

    /// The claims, if one of `keys` signed them.
    pub(crate) fn verify<'k>(
        self,
        keys: impl IntoIterator<Item = &'k PublicKey>,
    ) -> Result<Claims, Box<Self>> {
        if self.is_signed_by(keys) { Ok(self.claims) } else { Err(Box::new(self)) }
    }
}

impl PublicKey {
    /// None for an entry that cannot verify a signature, such as an encryption key.
    pub fn from_jwk(jwk: &Value) -> Option<Self> {
        let text = |name: &str| jwk.get(name)?.as_str();
        let bytes = |name: &str| {
            crypto::decode(&text(name)?.trim_end_matches('=').replace('+', "-").replace('/', "_"))
        };
        let operations =
            jwk.get("key_ops").and_then(Value::as_array).filter(|list| !list.is_empty());
        if text("use").is_some_and(|purpose| purpose != "sig")
            || operations.is_some_and(|list| {
                !list.iter().any(|operation| operation == "verify" || operation == "sign")
            })
        {
            return None;
        }
        let is_ed = |alg: &str| alg.starts_with("Ed");
        let suits =
            |alg: &str| text("alg").is_none_or(|own| own == alg || (is_ed(own) && is_ed(alg)));
        let uses: Vec<_> = match text("kty")? {
            "RSA" => {
                let unpadded = |name| {
                    Some(bytes(name)?.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<_>>())
                };
                let key = RsaPublicKeyComponents { n: unpadded("n")?, e: unpadded("e")? };
                let suited = RSA.iter().filter(|(alg, _)| suits(alg));
                suited
                    .filter_map(|(alg, scheme)| {
                        Some((*alg, key.to_parsed_public_key(scheme).ok()?))
                    })
                    .collect()
            }
            kty @ ("EC" | "OKP") => {
                let suited = CURVES
                    .iter()
                    .filter(|(alg, curve, ..)| suits(alg) && text("crv") == Some(curve));
                let parse = |(alg, _, size, scheme): &Curve| {
                    // Some issuers drop a coordinate's leading zeros.
                    let padded = |name| {
                        bytes(name)
                            .map(|own| [vec![0; size.saturating_sub(own.len())], own].concat())
                    };
                    let point = if kty == "EC" {
                        [vec![4], padded("x")?, padded("y")?].concat()
                    } else {
                        bytes("x")?
                    };
                    Some((*alg, ParsedPublicKey::new(*scheme, point).ok()?))
                };
                suited.filter_map(parse).collect()
            }
            _ => return None,
        };
        (!uses.is_empty()).then(|| Self { kid: text("kid").map(str::to_owned), uses })
    }
}

static RSA: [(&str, &lc::RsaParameters); 6] = [
    ("RS256", &lc::RSA_PKCS1_2048_8192_SHA256),
    ("RS384", &lc::RSA_PKCS1_2048_8192_SHA384),
    ("RS512", &lc::RSA_PKCS1_2048_8192_SHA512),
    ("PS256", &lc::RSA_PSS_2048_8192_SHA256),
    ("PS384", &lc::RSA_PSS_2048_8192_SHA384),
    ("PS512", &lc::RSA_PSS_2048_8192_SHA512),
];

/// The algorithm, its curve, the bytes in a coordinate, and the scheme.
type Curve = (&'static str, &'static str, usize, &'static dyn lc::VerificationAlgorithm);

static CURVES: [Curve; 5] = [
    ("ES256", "P-256", 32, &lc::ECDSA_P256_SHA256_FIXED),
    ("ES384", "P-384", 48, &lc::ECDSA_P384_SHA384_FIXED),
    ("ES512", "P-521", 66, &lc::ECDSA_P521_SHA512_FIXED),
    ("EdDSA", "Ed25519", 32, &lc::ED25519),
    ("Ed25519", "Ed25519", 32, &lc::ED25519),
];
