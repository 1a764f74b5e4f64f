//! Cells for a CSV file that a spreadsheet may open.

use super::parse::is_digits;

pub fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\"\""))
}

/// Whether a spreadsheet would take this text for a formula, a number, a date or a boolean, even in quotes.
fn would_be_converted(text: &str) -> bool {
    let words = || text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    let is_numeric = |word: &str| {
        const MONTHS: &str =
            "january february march april may june july august september october november december";
        let word = word.to_lowercase();
        ["e", "t", "z", "am", "pm"].contains(&&*word)
            || word.len() >= 3 && MONTHS.split(' ').any(|month| month.starts_with(&word))
    };
    text.starts_with(['\t', '\r', '\''])
        || text.trim_start().starts_with(['=', '+', '-', '@'])
        || text.contains(|c: char| c.is_ascii_digit()) && words().all(is_numeric)
        || ["true", "false"].contains(&&*text.trim().to_lowercase())
}

/// Whether text comes back from a spreadsheet as it is. A spreadsheet drops the quotes that keep space at its ends.
pub fn stays_text(text: &str) -> bool {
    !would_be_converted(text) && !is_error(text) && text.trim() == text
}

/// Whether a number comes back with all of its digits. A spreadsheet saves what it shows, which is 11 characters.
pub fn keeps_number(text: &str) -> bool {
    text.len() <= 11 && !text.contains(char::is_alphabetic)
}

/// Whether the text is what a spreadsheet shows for a failed formula, or for a cell that is too narrow.
pub fn is_error(text: &str) -> bool {
    const WITHOUT_MARK: [&str; 5] = ["N/A", "N/D", "N/B", "NV", "Н/Д"];
    let is_code = |name: &str| {
        WITHOUT_MARK.contains(&name)
            || name.ends_with(['!', '?']) && !name.contains(|c: char| c.is_lowercase() || c == ' ')
            || name.len() > 1 && name.bytes().all(|byte| byte == b'#')
    };
    text.strip_prefix('#').is_some_and(is_code) || text.strip_prefix("Err:").is_some_and(is_digits)
}

/// Whether the text is a number that a spreadsheet has rounded, such as `1.23457E+11`.
pub fn is_rounded(text: &str) -> bool {
    let Some((digits, exponent)) = text.trim().split_once("E+") else { return false };
    let (whole, fraction) = digits.split_once(['.', ',']).unwrap_or_default();
    whole.len() == 1 && [whole, fraction, exponent].into_iter().all(is_digits)
}

/// Returns a cell that a spreadsheet keeps as text. A leading apostrophe tells the spreadsheet to do so.
pub fn text(text: &str) -> String {
    quoted(&if would_be_converted(text) { format!("'{text}") } else { text.into() })
}
