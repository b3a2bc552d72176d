//! HTTP as API Gateway delivers it, and what the functions' routers have in common.

mod answer;
mod cookies;
mod event;
mod extract;
mod function;
mod headers;
pub mod oauth;
mod page;
mod route;

pub use answer::{Answer, ErrorBody, answer, warning_header};
pub use cookies::Cookies;
pub use event::Event;
pub use extract::{Body, Caller, Client, Form, Params, Query};
pub use function::Function;
pub use headers::Headers;
pub use page::{Page, PageError, redirect};
pub use postern_policy::urls::encode_component;
