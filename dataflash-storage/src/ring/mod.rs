//! A ring is a run of blocks that are filled in turn with records. The store and the log are each built on a ring.
//!
//! ```text
//! ┌─────────┬─────────┬─────────┬─────────┬─────────┐
//! │ block 5 │ block 6 │ block 2 │ block 3 │ block 4 │
//! │         │  head   │  dead   │ oldest  │         │
//! └─────────┴─────────┴─────────┴─────────┴─────────┘
//! ```
//!
//! New records go into the *head* block. The block after the head is *dead*: its records no longer count. When the
//! head is full, the ring erases the dead block and *opens* it as the new head. The oldest block then becomes dead.
//!
//! Records are written in *transactions*. A transaction lies within one block, and counts only when its last record
//! is on the chip. A block likewise counts only when it holds a finished transaction. A power cut can leave a *torn*
//! transaction at the end of the head. The mount ignores that transaction, and the next write removes it.

mod purge;
pub mod scan;
pub mod search;
mod state;
mod transaction;

pub use purge::PurgePosition;
pub use search::Check;
pub use state::{Contents, RingState, SHORTEST_EXPECTED, Update};
pub use transaction::{Segment, Transaction};
