//! Tests that drive the real binary.

#![cfg(unix)]

mod calls;
mod create;
mod damage;
mod edit;
mod flash;
mod foreign;
mod live;
mod mutations;
mod names;
mod provisioning;
mod support;
