//! A file in JSON, YAML or TOML, read so that a refusal names its line and its likely cause.

mod shapes;

use std::path::Path;

use postern_policy::text::with_suggestion;
use serde::de::DeserializeOwned;
use serde_json::Value;
pub use shapes::{Flag, Keyed, OneOrMany};

use crate::error::Error;
use crate::files::Input;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Json,
    #[value(alias = "yml")]
    Yaml,
    Toml,
}

impl Format {
    pub fn of_extension(path: &Path) -> Option<Self> {
        clap::ValueEnum::from_str(path.extension()?.to_str()?, true).ok()
    }

    pub fn of(input: &Input) -> Self {
        let mut lines = input.text.lines().map(str::trim);
        let first = lines.find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or("");
        let is_table_header = first.starts_with('[')
            && first.trim_start_matches(['[', ' ']).starts_with(|c: char| !"{]".contains(c));
        let assigns = first.split_once('=').is_some_and(|(key, _)| !key.contains(':'));
        match Self::of_extension(Path::new(&input.name)) {
            Some(format) => format,
            None if is_table_header || assigns => Self::Toml,
            None if first.starts_with(['{', '[']) => Self::Json,
            None => Self::Yaml,
        }
    }

    /// The file read loosely, to learn its layout.
    pub fn outline(self, input: &Input) -> Result<Value, Error> {
        let outline = if input.text.trim().is_empty() { Value::Null } else { self.parse(input)? };
        if outline.is_null() { Err(input.error("the file is empty")) } else { Ok(outline) }
    }

    pub fn parse<T: DeserializeOwned>(self, input: &Input) -> Result<T, Error> {
        let text = &input.text;
        let refuse = |line: Option<usize>, cause: &str| match line {
            Some(line) => input.parse_error(line, cause),
            None => input.error(&with_suggestion(cause)),
        };
        match self {
            Self::Json => serde_json::from_str(text).map_err(|error| input.json_error(&error)),
            Self::Toml => toml::from_str(text).map_err(|error| {
                let before = error.span().and_then(|span| text.get(..span.start));
                refuse(before.map(|before| 1 + before.matches('\n').count()), error.message())
            }),
            Self::Yaml => {
                let options = serde_saphyr::options! {
                    // A group named `no` or `on` stays a name.
                    strict_booleans: true,
                    reject_unsupported_tags: true,
                    with_snippet: false,
                };
                serde_saphyr::from_str_with_options(text, options).map_err(|error| {
                    refuse(error.location().map(|at| at.line() as usize), &yaml_cause(&error))
                })
            }
        }
    }
}

/// The parser's message, spelt like the other two parsers'.
fn yaml_cause(error: &serde_saphyr::Error) -> String {
    if let serde_saphyr::Error::SerdeUnknownField { field, expected, .. } = error.original_error() {
        return format!("unknown field `{field}`, expected one of `{}`", expected.join("`, `"));
    }
    let message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
    message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause).to_owned()
}
