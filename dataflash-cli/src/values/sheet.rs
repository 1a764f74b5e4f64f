//! Cells for a CSV file that a spreadsheet may open.

pub fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\"\""))
}

/// Whether a spreadsheet would take it for a formula, a number, a date or a truth value, quoted or not.
pub fn would_be_converted(text: &str) -> bool {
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

/// A cell that stays text. An apostrophe before it is a spreadsheet's sign for that.
pub fn text(text: &str) -> String {
    quoted(&if would_be_converted(text) { format!("'{text}") } else { text.into() })
}
