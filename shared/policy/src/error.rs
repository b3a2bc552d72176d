//! Why a file, a name or a request is refused.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub fault: Fault,
    pub message: String,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Invalid,
    Forbidden,
    Conflict,
    UnreadableFile,
}

impl Error {
    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self { fault: Fault::Invalid, message: message.into() }
    }

    pub(crate) fn forbidden(message: impl Into<String>) -> Self {
        Self { fault: Fault::Forbidden, message: message.into() }
    }
}

/// Someone else's text, quoted, escaped and cut short enough for a message.
pub fn quote(text: &str) -> String {
    let shown: String = text.chars().take(300).collect();
    let cut = if shown.len() < text.len() { "..." } else { "" };
    format!("'{}{cut}'", shown.escape_debug())
}
