//! Tests across the crates, in one binary so that they link once.

mod chip_commands;
mod chip_states;
mod damage;
mod faults;
mod files;
mod flash_interface;
mod frozen;
mod kv;
mod layout;
mod log;
mod peers;
mod power_cuts;
mod rule;
mod storage_properties;
