//! Lending the bus to code that may leave the chip in any state.

use super::{Buffers, Bus, Chip, LastState, Protection};
use crate::geometry::Geometry;

impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Lends out the bus, such as to a `Bridge`. The next call finds the chip afresh.
    ///
    /// If the chip belongs to a `DataFlash` or a `Storage`, call `lend_bus` on that instead.
    pub fn lend_bus(&mut self) -> &mut B {
        self.require_start_up();
        // The borrower may start an operation or turn protection on. The next call must not take either for
        // the driver's own, and end it.
        (self.last_state, self.protection, self.preloaded) =
            (LastState::Unknown, Protection::UNKNOWN, Buffers::NONE);
        self.running = None;
        &mut self.bus
    }
}
