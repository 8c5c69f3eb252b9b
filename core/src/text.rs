//! Reading settings files as editors really save them.

use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

/// A run of so many letters and digits may be a secret.
const SHORTEST_TOKEN: usize = 16;
/// The same where a setting's name stands. A misspelt one must be shown, and may be a long word.
const LONG_NAME: usize = 32;

/// What is wrong with a settings file. It never quotes the file, which may hold tokens.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum TextError {
    #[error("line {line} is not UTF-8 text: save the file as UTF-8")]
    Encoding { line: usize },
    #[error("line {line}: {message}")]
    Syntax { line: usize, message: String },
}

/// The text in `bytes`: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends.
pub fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, TextError> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().map(|&pair| unit(pair));
        let mut text = String::with_capacity(2 * bytes.len());
        for character in char::decode_utf16(units) {
            text.push(character.or(Err(TextError::Encoding { line: 1 }))?);
        }
        Ok(text)
    };
    let text: Zeroizing<String> = Zeroizing::new(match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| TextError::Encoding { line: line_at(bytes, error.valid_up_to()) })?
            .to_owned(),
    });
    // A string that grew would leave unwiped copies behind.
    let mut unix = Zeroizing::new(String::with_capacity(text.len()));
    let mut lines = text.trim_start_matches('\u{FEFF}').split('\r');
    unix.extend(lines.next());
    unix.extend(lines.flat_map(|line| ["\n", line.strip_prefix('\n').unwrap_or(line)]));
    Ok(unix)
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Reads a TOML file.
pub fn toml<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, TextError> {
    let text = decode(bytes)?;
    toml::from_str(&text).map_err(|error| {
        let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
        let hint = text.lines().nth(line - 1).and_then(invisible).map(|character| {
            format!(" (the line holds U+{:04X}, which cannot be seen: retype it)", character as u32)
        });
        let rest = error.span().and_then(|span| text.get(span.end..)).unwrap_or_default();
        let is_about_a_name = rest.trim_start_matches([' ', '\t']).starts_with('=');
        let long = if is_about_a_name { LONG_NAME } else { SHORTEST_TOKEN };
        let message = without_runs(error.message(), long) + &hint.unwrap_or_default();
        TextError::Syntax { line, message }
    })
}

/// A no-break or zero-width space or the like, as pasting from a web page or a mail leaves them.
fn invisible(line: &str) -> Option<char> {
    line.chars().find(|&c| {
        (c.is_whitespace() && !c.is_ascii()) || matches!(c, '\u{200B}'..='\u{200F}' | '\u{FEFF}')
    })
}

/// A parser's message without its long runs of letters and digits, any of which may be a secret.
pub fn redact(message: &str) -> String {
    without_runs(message, SHORTEST_TOKEN)
}

fn without_runs(message: &str, long: usize) -> String {
    let pieces = message.split_inclusive(|c: char| !c.is_ascii_alphanumeric());
    let shown = |piece: &str| {
        let end = piece.trim_start_matches(|c: char| c.is_ascii_alphanumeric());
        if piece.len() - end.len() >= long { format!("…{end}") } else { piece.to_owned() }
    };
    pieces.map(shown).collect()
}

/// A string as TOML writes it, with its quotes.
pub fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}
