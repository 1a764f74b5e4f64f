//! The faults that a test can give the simulator.

use crate::{
    Restart, Sim,
    chip::NANOSECOND,
    memory::{Record, STUCK_BITS},
    schedule::Faults,
};
use core::time::Duration;

/// Injected faults.
///
/// Faults of cells are permanent. When such a fault spoils an erase or a program, the chip sets its
/// erase/program error bit (EPE), if the part has one. Random choices follow
/// [`Config::seed`](crate::Config::seed).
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

    /// Lets `after` frames pass, then fails one frame with [`BusError::Injected`](crate::BusError::Injected).
    /// The chip receives a random number of that frame's first bytes, from none to all, and acts on them. A
    /// second call replaces the first.
    pub fn fail_frame(&self, after: u64) {
        self.state.borrow_mut().faults.fail_frame = self.stats().frames.checked_add(after);
    }

    /// Lets `after` frames pass, then loses one frame. The frame never reaches the chip, but it reads FFh and
    /// reports success. A second call replaces the first.
    pub fn drop_frame(&self, after: u64) {
        self.drop_frames(after, 1);
    }

    /// Like [`drop_frame`](Self::drop_frame), for a contact that bounces. Each bit of `pattern`, from
    /// the lowest, stands for one of the next 64 frames, which is lost if the bit is set.
    pub fn drop_frames(&self, after: u64, pattern: u64) {
        self.state.borrow_mut().faults.drop_frames = Some((self.frame_after(after), pattern));
    }

    /// Lets `after` frames pass, then breaks the connection for `count` frames, as a loose contact does. The
    /// break starts at a random byte of the first frame, and the chip acts on the bytes before it. A second
    /// call replaces the first.
    pub fn open_contact(&self, after: u64, count: u64) {
        let first = self.frame_after(after);
        self.state.borrow_mut().faults.open_contact = Some((first, first.saturating_add(count)));
    }

    /// Lets `after` frames pass, then inverts one data bit on its way to the chip. It hits the next frame
    /// that writes a header and then data. `bit / 8`, modulo the length of the data, selects the byte. A
    /// second call replaces the first.
    pub fn flip_data_bit(&self, after: u64, bit: u32) {
        self.state.borrow_mut().faults.flip_data = Some((self.frame_after(after), bit));
    }

    /// Lets `after` frames pass, then inverts bit `bit % 8` of the opcode in the next frame that writes
    /// a header and then reads. The chip obeys what it receives. A second call replaces the first.
    pub fn flip_read_opcode(&self, after: u64, bit: u32) {
        self.state.borrow_mut().faults.flip_read_opcode = Some((self.frame_after(after), bit));
    }

    /// From now on, lets time pass after `percent` of the frames, as when another task has the bus or the
    /// CPU. The lengths of the gaps are random, and spread evenly over the 12 powers of two up to `longest`.
    /// Gaps are not a fault, so [`cancel_faults`](Self::cancel_faults) does not end them. To end them, pass 0
    /// as `percent`.
    pub fn leave_gaps(&self, percent: u8, longest: Duration) {
        let longest = u64::try_from(longest.as_nanos()).unwrap_or(u64::MAX);
        self.state.borrow_mut().faults.gaps = (percent > 0).then_some((percent, longest));
    }

    /// Lets `after` frames pass, then leaves one gap of `time` after the next frame. A second call replaces
    /// the first.
    pub fn pause(&self, after: u64, time: Duration) {
        self.state.borrow_mut().faults.pause = Some((self.frame_after(after), time.as_nanos() * NANOSECOND));
    }

    /// Like [`power_cycle`](Self::power_cycle), but the supply takes the time `rise` to come up. Until then
    /// every frame is lost without an error. The power-up delay tPUW starts only after that.
    pub fn power_on_slowly(&self, rise: Duration) {
        self.power_cycle();
        let (state, rise) = (&mut *self.state.borrow_mut(), rise.as_nanos() * NANOSECOND);
        state.faults.supply_up_at = state.now + rise;
        state.writable_at += rise;
    }

    fn frame_after(&self, frames: u64) -> u64 {
        self.stats().frames.saturating_add(frames)
    }

    /// With `Some`, nothing reaches the chip and every byte reads as `level`. `None` reconnects it.
    pub fn disconnect(&self, level: Option<u8>) {
        self.state.borrow_mut().faults.disconnected = level;
    }

    /// Makes the data line read as `level` wherever the chip does not drive it, for example while the chip
    /// sleeps. The default is FFh, as with a pull-up.
    pub fn float_line(&self, level: u8) {
        self.state.borrow_mut().faults.floating = Some(level);
    }

    /// Lets `after` frames pass, then restarts only the chip, before the next frame. The driver gets no
    /// error. A second call replaces the first.
    pub fn restart(&self, after: u64, restart: Restart) {
        self.state.borrow_mut().faults.restart = Some((self.frame_after(after), restart));
    }

    /// Lets `after` frames pass, then inverts one bit that the driver receives in the next frame that reads.
    /// `bit / 8`, modulo the number of bytes read, selects the byte. A second call replaces the first.
    pub fn misread_bit(&self, after: u64, bit: u32) {
        self.state.borrow_mut().faults.misread = Some((self.frame_after(after), bit));
    }

    /// Lets `after` programs pass, then makes `count` in a row miss a few bits, as on a low supply.
    /// The cells take no harm. A second call replaces the first.
    pub fn weaken_programs(&self, after: u64, count: u64) {
        self.state.borrow_mut().faults.weak = (after, count);
    }

    /// Lets `after` erases and programs pass. The next one then keeps the chip busy until the chip is reset
    /// or loses power. A second call replaces the first.
    pub fn hang(&self, after: u64) {
        self.state.borrow_mut().faults.hang = self.stats().operations.checked_add(after);
    }

    /// Disarms each fault that waits for a frame, a program or an operation.
    pub fn cancel_faults(&self) {
        let faults = &mut self.state.borrow_mut().faults;
        let Faults { disconnected, floating, gaps, supply_up_at, .. } = *faults;
        *faults = Faults { disconnected, floating, gaps, supply_up_at, ..Faults::default() };
    }
}
