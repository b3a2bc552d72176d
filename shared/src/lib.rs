//! The library behind Postern's Lambda functions.
//!
//! A request flows one way: [`policy::CheckedPath`] → [`authn::Credential`] → [`authn::Identity`]
//! → [`policy::Matched`] → [`access::Verdict`]. Only the step that checks a thing can make its type.
//!
//! This crate serves Postern's own binaries and is not a stable interface.

pub mod access;
pub mod authn;
pub mod aws;
mod cache;
pub mod claims;
pub mod clock;
pub mod crypto;
mod error;
pub mod idp;
pub mod jws;
pub mod lambda;
pub mod log;
pub mod net;
pub mod secrets;
mod services;
pub mod signing;
pub mod store;
pub mod web;

pub use error::{Error, Kind, Result};
pub use postern_policy::{self as policy, config, limits, quote};
pub use services::{Parts, Services};
