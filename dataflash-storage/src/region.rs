//! The names of the regions. Both the errors and the layout use them.

use core::fmt;

/// One of the three regions of a chip. They lie on the chip in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Region {
    /// The files, in the littlefs format.
    Files,
    /// The key-value store.
    Kv,
    /// The record log.
    Log,
}

impl Region {
    pub(crate) const ALL: [Self; 3] = [Self::Files, Self::Kv, Self::Log];
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Files => "file",
            Self::Kv => "key-value",
            Self::Log => "log",
        })
    }
}
