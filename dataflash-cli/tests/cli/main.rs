//! Tests that drive the real binary.

#![cfg(unix)]

mod calls;
mod create;
mod damage;
mod dumps;
mod edit;
mod flash;
mod foreign;
mod jobs;
mod link;
mod live;
mod mutations;
mod names;
mod production;
mod programmers;
mod provisioning;
mod selftest;
mod support;
mod values;
