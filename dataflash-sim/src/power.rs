//! Power cuts, power-up and the RESET pin.

use crate::{
    Breach,
    chip::{Chip, NANOSECOND, Time, micros},
};
use core::time::Duration;

/// When the power fails. Counts start from the call that arms the cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Cut {
    /// At once.
    Now,
    /// This many more bus bytes get through, and the power fails as the next one starts.
    AfterBytes(u64),
    /// Inside an erase or program of the array, 0 being the next to start. The frame that starts
    /// it succeeds, and the chip is off from then on.
    InOperation(u64),
    /// When this much more time has passed, whatever is going on.
    After(Duration),
}

/// How the chip alone starts again, while the host runs on and the bus reports nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Restart {
    /// A pulse on RESET. It aborts a running operation as [`Tear::Partial`] does, and sets no error bit.
    Reset,
    /// A dip in the supply. It also loses the buffers and the volatile state, and writes are ignored
    /// for tPUW. That is no [`Breach`], as the host cannot know of it.
    Supply(Tear),
    /// The same, but the buffers keep their content. No datasheet rules that out.
    ShallowDip(Tear),
}

/// How an interrupted erase or program leaves the cells that it was changing.
///
/// However they read, torn cells are unfit to program until an erase completes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Tear {
    /// They read as erased.
    Blank,
    /// They read as if the operation had completed.
    Finished,
    /// They hold a fixed mix of old and new bits: an even one, nearly all old, nearly all new, or
    /// a new prefix. A program with built-in erase is caught in either of its two phases.
    Partial,
    /// Each read, transfer or compare sees the state before the interrupted phase, the state after
    /// it, or a fresh mix, a third of the time each. Beyond 256 unstable pages, the oldest settles.
    Unstable,
}

impl Tear {
    /// Every way to tear.
    pub const ALL: [Tear; 4] = [Self::Blank, Self::Finished, Self::Partial, Self::Unstable];
}

/// The values of `Stats::bus_bytes`, `Stats::operations` and the clock at which the power fails.
#[derive(Clone, Copy)]
pub(crate) struct ArmedCut {
    pub byte: u64,
    pub operation: u64,
    pub time: Time,
    pub tear: Tear,
}

impl ArmedCut {
    pub const NONE: Self = Self { byte: u64::MAX, operation: u64::MAX, time: Time::MAX, tear: Tear::Partial };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Off,
    Awake,
    Deep,
    UltraDeep,
}

impl Chip<'_> {
    pub fn arm(&mut self, cut: Cut, tear: Tear) {
        let stats = self.state.stats;
        self.state.cut = ArmedCut { tear, ..ArmedCut::NONE };
        match cut {
            Cut::Now => self.power_off(tear),
            Cut::AfterBytes(count) => self.state.cut.byte = stats.bus_bytes.saturating_add(count),
            Cut::InOperation(count) => self.state.cut.operation = stats.operations.saturating_add(count),
            Cut::After(time) => self.state.cut.time = self.state.now + time.as_nanos() * NANOSECOND,
        }
    }

    /// Makes a timed cut happen at its own time, which has passed.
    pub fn cut_if_due(&mut self) {
        let (now, cut) = (self.state.now, self.state.cut);
        if cut.time <= now {
            self.state.now = cut.time;
            self.power_off(cut.tear);
            self.state.now = now;
        }
    }

    pub fn restart(&mut self, restart: Restart) {
        match restart {
            Restart::Reset => self.interrupt(Tear::Partial),
            Restart::Supply(tear) | Restart::ShallowDip(tear) => {
                let cut = self.state.cut;
                self.power_off(tear);
                let buffers = self.state.buffers;
                self.power_cycle();
                if restart == Restart::ShallowDip(tear) {
                    self.state.buffers = buffers;
                }
                (self.state.cut, self.state.restarted_unseen) = (cut, true);
            }
        }
    }

    pub fn power_off(&mut self, tear: Tear) {
        self.interrupt(tear);
        self.state.mode = Mode::Off;
        self.state.cut = ArmedCut::NONE;
    }

    pub fn power_cycle(&mut self) {
        if let Some(running) = self.state.running.filter(|running| running.until != Time::MAX) {
            self.state.now = self.state.now.max(running.until);
        }
        self.power_off(Tear::Partial);
        let state = &mut *self.state;
        state.mode = Mode::Awake;
        (state.awake_at, state.faults.supply_up_at) = (0, 0);
        state.restarted_unseen = false;
        state.writable_at = state.now + micros(state.part.series.delays().power_up);
        state.registers.protect = false;
        state.registers.mismatch = false;
        state.registers.failed = false;
        state.apply_page_mode();
        state.scramble_buffers();
    }

    pub fn drive_reset(&mut self, low: bool) {
        const PULSE_US: u32 = 10; // tRST
        const RECOVERY_US: u32 = 1; // tREC
        let now = self.state.now;
        match self.state.reset_low_since {
            // Quad mode turns RESET into a data line.
            None if low && !self.state.registers.quad => {
                self.interrupt(Tear::Partial);
                self.state.reset_low_since = Some(now);
            }
            Some(since) if !low => {
                if now - since < micros(PULSE_US) {
                    self.state.log.report(Breach::ResetTooShort);
                }
                self.state.reset_low_since = None;
                self.state.awake_at = self.state.awake_at.max(now + micros(RECOVERY_US));
            }
            _ => {}
        }
    }
}
