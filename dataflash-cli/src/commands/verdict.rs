//! What `flash` and `verify` tell a production line in JSON, whether they succeed or fail.

use anyhow::Result;
use serde_json::{Value, json};

use crate::host::text;
use crate::image::source::Source;
use crate::link::array::Array;

pub struct Verdict {
    json: bool,
    unique_id: Option<String>,
    is_printed: bool,
}

impl Verdict {
    /// Runs a command. If it fails before it has printed its JSON, the error is printed as JSON.
    pub fn run(json: bool, command: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let mut verdict = Self { json, unique_id: None, is_printed: false };
        let result = command(&mut verdict);
        if let Err(error) = &result
            && json
            && !verdict.is_printed
        {
            verdict.print(json!({ "ok": false, "error": format!("{error:#}") }))?;
        }
        result
    }

    /// Reads a live chip's unique ID now, since the link may be gone when the command fails.
    pub fn identify(&mut self, target: &Source) -> Result<()> {
        if let (true, Array::Live(mirror)) = (self.json, &target.array) {
            self.unique_id = mirror.unique_id()?.map(hex::encode);
        }
        Ok(())
    }

    /// Prints a JSON object, with the unique ID added.
    pub fn print(&mut self, mut report: Value) -> Result<()> {
        (report["unique_id"], self.is_printed) = (json!(self.unique_id), true);
        text::json(&report)
    }
}
