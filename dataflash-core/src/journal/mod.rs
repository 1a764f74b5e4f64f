//! The journal, which keeps the map and the clocks through power cuts.
//!
//! The journal is a circle of pages at the end of the volume. The driver writes one **record** to each page
//! in turn, and one pass through all pages is a **lap**. Each record has a sequence number, and holds all
//! clocks, the latest map changes and one slice of the map. The newest record is the **head**. A mount finds
//! the head, and reads backwards until it has seen every slice.
//!
//! `layout`, `label` and `bytes` give the bytes of a record, and `docs/internals/format.md` specifies them.
//! `head` and `state` hold what the driver remembers. `io` reads and writes the pages.

pub mod bytes;
pub mod head;
pub mod label;
pub mod layout;
mod state;

pub use layout::Job;
pub use state::State;
