//! Everything that reaches the terminal.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Escapes each character that could control a terminal, reorder a line or break XML.
pub fn clean(text: &str) -> String {
    let mut cleaned = String::with_capacity(text.len());
    for c in text.chars() {
        let steers = matches!(c, '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || steers || matches!(c, '\u{FFFE}' | '\u{FFFF}') {
            cleaned.extend(c.escape_default());
        } else {
            cleaned.push(c);
        }
    }
    cleaned
}

/// Writes to standard output. It is not an error if the reader, such as `head`, has closed the pipe.
pub fn write(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn lines(lines: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
    write(lines.into_iter().map(|line| clean(line.as_ref()) + "\n").collect::<String>().as_bytes())
}

pub fn json(value: &serde_json::Value) -> Result<()> {
    let mut text = String::new();
    for c in format!("{value:#}\n").chars() {
        // JSON allows DEL and the C1 controls as they are, but a terminal obeys them.
        if c >= '\x7F' && clean(c.encode_utf8(&mut [0; 4])).starts_with('\\') {
            text += &format!("\\u{:04x}", u32::from(c));
        } else {
            text.push(c);
        }
    }
    write(text.as_bytes())
}

/// Writes one line to standard error.
pub fn remark(kind: &str, message: impl Display) {
    let _ = writeln!(io::stderr(), "{kind}: {}", clean(&message.to_string()));
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A bar on standard error, which is drawn only on a terminal.
pub fn progress(verb: &'static str, bytes: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:9} [{wide_bar}] {bytes}/{total_bytes}, {eta} left")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(bytes as u64)
        .with_style(style.progress_chars("=> "))
        .with_message(verb)
        .with_finish(ProgressFinish::AndClear)
}
