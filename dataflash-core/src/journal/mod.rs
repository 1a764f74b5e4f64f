//! The ring of pages that keeps the map through power cuts. `docs/internals/format.md` gives its bytes.

pub mod bytes;
pub mod head;
pub mod label;
pub mod layout;
mod state;

pub use layout::Job;
pub use state::State;
