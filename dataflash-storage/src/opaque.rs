//! The macro that formats a type as its name alone.

pub(crate) use dataflash_core::extension::opaque;
