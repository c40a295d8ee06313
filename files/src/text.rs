//! The one place where bytes become text, however an editor or a spreadsheet saved them.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use hcran_common::Invalid;

/// The largest text file, in bytes.
pub const LARGEST_FILE: u64 = 2 << 30;

/// Reads `path` and gives its text to `parse`. Any error is prefixed with the path.
///
/// The path `-` is standard input.
pub fn parse_file<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, Invalid>) -> Result<T, Invalid> {
    let bytes = read(path).map_err(|error| Invalid::new(format_args!("cannot read it: {error}")));
    bytes.and_then(decode).and_then(|text| parse(&text)).map_err(|error| error.within(path.display()))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let too_large = || io::Error::other(format!("it is larger than the limit of {LARGEST_FILE} bytes"));
    let mut bytes = Vec::new();
    if path == Path::new("-") {
        io::stdin().lock().take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
    } else {
        let file = File::open(path)?;
        if file.metadata()?.len() > LARGEST_FILE {
            return Err(too_large());
        }
        file.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
    }
    if bytes.len() as u64 > LARGEST_FILE { Err(too_large()) } else { Ok(bytes) }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes line ends, spaces and minus signs plain.
///
/// Other bytes are taken as Latin-1. Keys and numbers are ASCII, so a wrong guess can only garble a comment or a label.
fn decode(bytes: Vec<u8>) -> Result<String, Invalid> {
    let utf16 = |unit: fn([u8; 2]) -> u16| char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit)).collect();
    let text: Result<String, _> =
        match bytes[..] {
            [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
            [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
            _ => Ok(String::from_utf8(bytes)
                .unwrap_or_else(|error| error.as_bytes().iter().map(|&b| char::from(b)).collect())),
        };
    let mut text = text.ok().filter(|text| !text.contains('\0')).ok_or_else(|| {
        Invalid::new("found binary data, expected text in UTF-8 or UTF-16 (`hcran import` reads arrays)")
    })?;
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    if !text.is_ascii() {
        text = text.replace(['\u{FEFF}', '\u{200B}'], "").replace(['\u{A0}', '\u{202F}'], " ").replace('\u{2212}', "-");
    }
    // DOS tools end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\u{1A}').len());
    Ok(text)
}

/// The start of a user's text, fit to quote in one line of a message.
pub fn excerpt(text: &str) -> String {
    const LONGEST: usize = 40;
    let start: String = text.chars().take(LONGEST).map(|c| if c.is_control() { ' ' } else { c }).collect();
    if text.chars().nth(LONGEST).is_some() { format!("`{start}…`") } else { format!("`{start}`") }
}

/// Makes a user's text safe for a CSV cell: a spreadsheet would run one that begins like a formula.
pub fn inert_cell(text: &str) -> Cow<'_, str> {
    let runs =
        text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r']) && text.parse::<f64>().is_err();
    if runs { format!("'{text}").into() } else { text.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_gives_the_same_text() {
        let text = "# é\r\nnoise_dbm = -100\r\n";
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        let marked = format!("\u{FEFF}{text}");
        let spellings = [
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            text.chars().map(|c| c as u8).collect(),
            text.replace('-', "\u{2212}").into_bytes(),
        ];
        for bytes in spellings {
            assert_eq!(decode(bytes).unwrap(), "# é\nnoise_dbm = -100\n");
        }
        assert!(decode(b"PK\x03\x04\0\0".to_vec()).unwrap_err().to_string().contains("binary"));
    }

    #[test]
    fn formulas_become_text_and_numbers_stay_numbers() {
        assert_eq!(inert_cell("=cmd()"), "'=cmd()");
        assert_eq!(inert_cell("-100"), "-100");
        assert_eq!(inert_cell("psa"), "psa");
    }
}
