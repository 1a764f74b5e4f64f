//! The examples below each command's help.

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  dataflash ", $line),+) };
}

pub(super) use examples;
