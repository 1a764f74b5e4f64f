//! The faults that a test can give the simulator.

use crate::{
    Restart, Sim,
    bus::Faults,
    memory::{Record, STUCK_BITS},
};

/// Faults. Those of cells are permanent, and set EPE when they spoil a result on a part that has it.
impl Sim<'_> {
    /// Fixes one bit at `value` from now on.
    ///
    /// # Panics
    /// If the bit is beyond the page, or eight other bits of the page are stuck.
    #[track_caller]
    pub fn stick_bit(&self, page: u32, byte: u32, bit: u8, value: bool) {
        self.check_page(page);
        assert!((byte as usize) < self.page_size() && bit < 8, "a page has no bit {bit} of byte {byte}");
        let stuck = self.with(|chip| chip.stick_bit(page, byte as u16, bit, value));
        assert!(stuck, "page {page} cannot have more than {STUCK_BITS} stuck bits");
    }

    /// Makes each erase of a page leave a few zero bits, even if it was blank.
    #[track_caller]
    pub fn fail_erases(&self, page: u32) {
        self.flag(page, Record::FAILS_ERASE);
    }

    /// Makes each program of a page miss a few of the bits that it should clear.
    #[track_caller]
    pub fn fail_programs(&self, page: u32) {
        self.flag(page, Record::FAILS_PROGRAM);
    }

    #[track_caller]
    fn flag(&self, page: u32, fault: u8) {
        self.check_page(page);
        self.with(|chip| chip.memory.update(page, |record| record.flags |= fault));
    }

    /// Lets `after` frames pass, then fails one with [`BusError::Injected`](crate::BusError::Injected).
    /// The chip gets a seeded prefix of it, from nothing to all, and acts on what it got.
    /// A second call replaces the first.
    pub fn fail_frame(&self, after: u64) {
        self.state.borrow_mut().faults.fail_frame = self.stats().frames.checked_add(after);
    }

    /// Lets `after` frames pass, then loses one: it never reaches the chip, reads FFh and succeeds.
    /// A second call replaces the first.
    pub fn drop_frame(&self, after: u64) {
        self.state.borrow_mut().faults.drop_frame = self.stats().frames.checked_add(after);
    }

    /// With `Some`, nothing reaches the chip and every byte reads as `level`. `None` reconnects it.
    pub fn disconnect(&self, level: Option<u8>) {
        self.state.borrow_mut().faults.disconnected = level;
    }

    /// Makes the line read as `level` wherever the chip drives nothing, as while it sleeps. With a
    /// pull-up that is FFh, which is the default.
    pub fn float_line(&self, level: u8) {
        self.state.borrow_mut().faults.floating = Some(level);
    }

    /// Lets `after` frames pass, then restarts the chip alone before the next. Nothing tells the host.
    /// A second call replaces the first.
    pub fn restart(&self, after: u64, restart: Restart) {
        self.state.borrow_mut().faults.restart = Some((self.stats().frames.saturating_add(after), restart));
    }

    /// Lets `after` frames pass, then inverts one bit that the host receives in the next frame that
    /// reads. `bit / 8` is its byte, modulo the bytes read. A second call replaces the first.
    pub fn misread_bit(&self, after: u64, bit: u32) {
        self.state.borrow_mut().faults.misread = Some((self.stats().frames.saturating_add(after), bit));
    }

    /// Lets `after` programs pass, then makes `count` in a row miss a few bits, as on a low supply.
    /// The cells take no harm. A second call replaces the first.
    pub fn weaken_programs(&self, after: u64, count: u64) {
        self.state.borrow_mut().faults.weak = (after, count);
    }

    /// Lets `after` erases and programs pass, then leaves the chip busy with the next until it is
    /// reset or loses power. A second call replaces the first.
    pub fn hang(&self, after: u64) {
        self.state.borrow_mut().faults.hang = self.stats().operations.checked_add(after);
    }

    /// Disarms the failed or lost frame, restart, misread bit, weak programs and hang that are still
    /// to come.
    pub fn cancel_faults(&self) {
        let faults = &mut self.state.borrow_mut().faults;
        *faults =
            Faults { disconnected: faults.disconnected, floating: faults.floating, ..Faults::default() };
    }
}
