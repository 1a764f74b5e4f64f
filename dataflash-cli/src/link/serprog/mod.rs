//! Both ends of flashrom's serial programmer protocol.

pub mod client;
mod protocol;
pub mod server;
