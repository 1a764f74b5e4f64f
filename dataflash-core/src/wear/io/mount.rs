//! Finding the chip, and the volume on it.

use super::{BootState, Bus, DataFlash, Result, bisync};
use crate::geometry::Geometry;
use crate::journal::head::Head;
use crate::map::extent::Extent;
use crate::map::table::Slot;
use crate::wear::plan::{self, RewriteRule};
use crate::{Error, Page, journal};

/// Makes rustc compute the layout of the future that `call` returns. The call is never made, so this costs no
/// RAM and no code.
///
/// rustc gives up on futures that are nested more than about 30 deep, unless the user's crate raises its
/// `recursion_limit`. However, a future whose layout rustc has already computed does not count towards that
/// depth. Every call starts with `mount`, so `mount` uses this function on the futures that lie deep in the
/// longest call chains. It lists the deepest future first.
fn layout_of<A, F>(_call: fn(A) -> F) -> [core::mem::MaybeUninit<F>; 0] {
    []
}

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Finds the chip and reads the block map, unless that has been done already. It writes nothing.
    ///
    /// Every other call mounts when it has to. Call this yourself to see any error at start-up.
    pub async fn mount(&mut self) -> Result<(), B> {
        // The firmware can switch the page size through `chip()`, and the map is then no longer right.
        if !self.validity.is_valid() || self.page_size() != u32::from(self.table.extent.page_size) {
            let change = self.validity.begin();
            let layouts = (
                layout_of::<&mut Self, _>(|flash| flash.chip.identify()),
                layout_of::<&mut Self, _>(|flash| flash.chip.test_page(Page(0))),
                layout_of::<&mut Self, _>(|flash| flash.write_record(None, Slot(0))),
                layout_of::<&mut Self, _>(|flash| flash.refresh_slot(Slot(0))),
            );
            // A poor contact can hide the labels of the newest records, and the journal then looks damaged. Firmware
            // may format the chip after that error, so the journal is read a second time first.
            let mut may_retry = true;
            loop {
                self.configure().await?;
                match self.journal().load().await {
                    Err(Error::JournalDamaged) if may_retry => may_retry = false,
                    result => break result?,
                }
            }
            let _held_across_the_await = layouts;
            self.boot.boot_random = plan::next_random(plan::next_random(self.journal.head.sequence));
            self.boot.rng_state = self.boot.boot_random;
            self.validity.end(change);
        }
        Ok(())
    }

    /// Finds the chip, checks the configuration, and resets the state in RAM to that of a blank volume.
    pub(super) async fn configure(&mut self) -> Result<(), B> {
        self.chip.require_start_up();
        let part = self.chip.identify().await?;
        let extent = Extent::new(self.chip.shape(), self.config.sectors).ok_or(Error::OutOfBounds)?;
        let min = RewriteRule::min_limit(&extent);
        let max = if self.config.named_part().is_some() { part.rewrite_limit() } else { part.limit_by_id() };
        let limit = self.config.rewrite_limit.unwrap_or(max);
        if limit < min {
            return Err(Error::LimitTooLow { min: min as u16 });
        } else if limit > max {
            return Err(Error::LimitTooHigh { max: max as u16 });
        }
        self.table.extent = extent;
        self.rule = RewriteRule::new(limit, &extent);
        self.table.reset();
        let journal::State { is_worn_out, unrecorded_ops, spare_tests, .. } = self.journal;
        let head = Head::before_first(&extent);
        self.journal = journal::State {
            head,
            limit: limit as u16,
            is_worn_out,
            unrecorded_ops,
            spare_tests,
            ..journal::State::EMPTY
        };
        self.boot = BootState::NEW;
        Ok(())
    }
}
