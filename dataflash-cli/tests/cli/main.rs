//! Tests that drive the real binary.

#![cfg(unix)]

mod calls;
mod create;
mod damage;
mod dumps;
mod edit;
mod flash;
mod folders;
mod foreign;
mod jobs;
mod keeping;
mod link;
mod live;
mod mutations;
mod names;
mod production;
mod programmers;
mod provisioning;
mod secrets;
mod selftest;
mod slots;
mod support;
mod typed;
mod values;
