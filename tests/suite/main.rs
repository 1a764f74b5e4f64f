//! Tests across the crates, in one binary so that they link once.

mod board;
mod chip_commands;
mod chip_states;
mod damage;
mod faults;
mod files;
mod flash_interface;
mod folders;
mod frozen;
mod handles;
mod history;
mod kv;
mod layout;
mod littlefs2;
mod log;
mod maintain;
mod partition;
mod peers;
mod power_cuts;
mod ring_headers;
mod rule;
mod storage_properties;
mod store_limits;
mod superblock;
mod update;
