//! The key-value store and the log.

mod kv;
mod log;
mod ring_headers;
mod store_limits;
