//! HTTP as API Gateway delivers it, and what the functions' routers have in common.

mod cookies;
mod event;
mod extract;
mod headers;
pub mod oauth;
mod page;
mod proxy;

pub use cookies::Cookies;
pub use event::Event;
pub use extract::{Body, Caller, Client, Form, Params, Query};
pub use headers::Headers;
pub use page::{Page, PageError, redirect};
pub use postern_policy::urls::encode_component;
pub use proxy::{Answer, ErrorBody, Function, warning_header};
