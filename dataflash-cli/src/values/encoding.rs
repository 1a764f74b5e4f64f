//! Text files, in the encodings that editors and spreadsheets save.

use anyhow::{Result, anyhow};

/// Decodes UTF-8 or UTF-16 with any line endings. Legacy code pages are refused, because they cannot be told
/// apart.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let lines = |text: &str| text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    let unreadable = |before: &str, what| {
        anyhow!("line {}: the text is not {what}; save the file as UTF-8", lines(before).split('\n').count())
    };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let mut text = String::new();
        for c in char::decode_utf16(units.iter().copied().map(unit)) {
            text.push(c.map_err(|_| unreadable(&text, "UTF-16"))?);
        }
        if odd.is_empty() { Ok(text) } else { Err(unreadable(&text, "UTF-16")) }
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| unreadable(&String::from_utf8_lossy(&bytes[..error.valid_up_to()]), "UTF-8"))?
            .to_owned(),
    };
    if let Some((before, _)) = text.split_once('\0') {
        return Err(unreadable(before, "UTF-8 or UTF-16"));
    }
    Ok(lines(text.trim_start_matches('\u{FEFF}').trim_end_matches('\x1A')))
}
