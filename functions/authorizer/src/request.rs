//! The request that is judged, whether API Gateway or a proxy describes it.

use postern_shared::web::{Event, Headers};

pub(crate) struct Request<'a> {
    pub(crate) id: &'a str,
    pub(crate) method: &'a str,
    pub(crate) path: &'a str,
    pub(crate) query: &'a str,
    pub(crate) headers: &'a Headers,
    pub(crate) is_websocket: bool,
    pub(crate) front: Front,
}

/// What received the request from the client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Front {
    /// Our API, which replaces an identity header whenever we give a value for it.
    OwnApi,
    OtherApi,
    Proxy,
}

impl<'a> Request<'a> {
    pub(crate) fn of(event: &'a Event, front: Front) -> Self {
        let Event { request_id: id, method, path, query, headers, .. } = event;
        Self { id, method, path, query, headers, is_websocket: event.is_websocket, front }
    }
}
