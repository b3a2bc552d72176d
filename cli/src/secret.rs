//! Takes a token from wherever its owner keeps it. No message here quotes the text.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use crate::error::{Error, Kind};
use crate::files::{Input, variable};
use crate::terminal;

/// Reads a token from the file, else a pipe, else `POSTERN_TOKEN`, else a prompt.
pub fn read(file: Option<&Path>) -> Result<String, Error> {
    if let Some(file) = file {
        return parse(&Input::read(file, 1)?);
    }
    let from_environment = variable("POSTERN_TOKEN");
    let interactive = io::stdin().is_terminal();
    if !interactive && let Some(piped) = piped(from_environment.is_some())? {
        return parse(&piped);
    }
    if let Some(text) = from_environment {
        terminal::note("Using the token in POSTERN_TOKEN.");
        return parse(&Input { name: "POSTERN_TOKEN".into(), text });
    }
    if !interactive {
        return Err(Kind::BadInput
            .error("No token was given. Pipe it in, use --token-file, or set POSTERN_TOKEN."));
    }
    let text = rpassword::prompt_password("Access token or admin password: ")
        .map_err(|error| Kind::Failed.error(format!("Cannot read the token: {error}")))?;
    parse(&Input { name: "the prompt".into(), text })
}

/// Finds the one token in a text, without the spaces, quotes or `Bearer` that copying adds.
pub fn parse(input: &Input) -> Result<String, Error> {
    let is_padding = |character: char| {
        character.is_whitespace() || matches!(character, '\u{200b}' | '\u{feff}' | '\u{1a}')
    };
    let lines = (1..).zip(input.text.lines().map(|line| line.trim_matches(is_padding)));
    let mut lines = lines.filter(|(_, line)| !line.is_empty());
    let (number, line) = lines.next().ok_or_else(|| input.error("there is no token"))?;
    if let Some((second, _)) = lines.next() {
        return Err(input.error_at(second, "expected the token alone, on one line"));
    }
    let unquoted =
        ['"', '\''].iter().find_map(|quote| line.strip_prefix(*quote)?.strip_suffix(*quote));
    let token = unquoted.unwrap_or(line);
    let token = token.strip_prefix("Bearer ").unwrap_or(token).trim();
    match token.chars().position(|character| !matches!(character, ' '..='~')) {
        Some(index) => {
            let cause = format!("character {} cannot be part of a token; copy it again", index + 1);
            Err(input.error_at(number, &cause))
        }
        None if token.is_empty() => Err(input.error("there is no token")),
        None => Ok(token.to_owned()),
    }
}

/// Build tools often leave standard input open and silent, so with another source at hand the
/// wait is bounded.
fn piped(has_alternative: bool) -> Result<Option<Input>, Error> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(Input::read(Path::new("-"), 1)));
    let patience = if has_alternative { Duration::from_secs(5) } else { Duration::MAX };
    let input = receiver.recv_timeout(patience).ok().transpose()?;
    Ok(input.filter(|input| !input.text.trim().is_empty()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token(text: &str) -> Result<String, String> {
        parse(&Input { name: "t.txt".into(), text: text.into() }).map_err(|error| error.message)
    }

    #[test]
    fn what_copying_adds_is_dropped() {
        for text in
            ["osmo_a", "\n osmo_a\u{a0}\n\n", "\"osmo_a\"\n", "Bearer osmo_a", "osmo_a\u{200b}"]
        {
            assert_eq!(token(text).unwrap(), "osmo_a", "{text:?}");
        }
    }

    #[test]
    fn a_refusal_names_the_line_and_never_the_token() {
        for (text, expected) in [
            ("osmo_a\n\nosmo_b", "t.txt, line 3: expected the token alone, on one line"),
            ("osmo_a–b", "t.txt, line 1: character 7 cannot be part of a token; copy it again"),
            ("\"\"", "t.txt: there is no token"),
            (" \n", "t.txt: there is no token"),
        ] {
            assert_eq!(token(text).unwrap_err(), expected);
        }
    }
}
