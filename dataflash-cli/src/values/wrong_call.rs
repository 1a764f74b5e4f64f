//! The error for wrong arguments, which has its own exit status.

use std::fmt;

/// A mistake in the arguments that shows only after parsing.
#[derive(Debug)]
pub struct WrongCall(pub String);

impl WrongCall {
    /// This is the status that clap gives for the mistakes that it finds.
    pub const EXIT_STATUS: u8 = 2;

    pub fn from_error(error: anyhow::Error) -> anyhow::Error {
        anyhow::Error::msg(Self(format!("{error:#}")))
    }
}

impl fmt::Display for WrongCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
