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
    /// The power fails at once.
    Now,
    /// This many more bus bytes get through, and the power fails as the next byte starts.
    AfterBytes(u64),
    /// The power fails inside an erase or a program of the array. The number says which: 0 is the next
    /// operation to start. The frame that starts the operation succeeds, and the chip is off from then on.
    InOperation(u64),
    /// The power fails when this much more time has passed, whatever the chip is doing.
    After(Duration),
}

/// A way in which only the chip restarts. The MCU keeps running, and the bus reports no error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Restart {
    /// A pulse on RESET. It aborts a running operation as [`Tear::Partial`] does, and sets no error bit.
    Reset,
    /// A dip in the supply. It aborts a running operation too, and the chip loses its buffers and its
    /// volatile state. The chip then ignores writes for its power-up delay, tPUW. A write in that time is not
    /// a [`Breach`], because the driver cannot know of the dip.
    Supply(Tear),
    /// A dip in the supply that leaves the content of the buffers intact. No datasheet rules this out.
    ShallowDip(Tear),
}

/// How an interrupted erase or program leaves the cells that it was changing. Such cells are called torn.
///
/// Whatever torn cells read as, they must not be programmed until an erase has completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Tear {
    /// The cells read as erased.
    Blank,
    /// The cells read as if the operation had completed.
    Finished,
    /// The cells hold a fixed mix of old and new bits. The mix is even, or nearly all old, or nearly all new,
    /// or new only up to some byte. A program with built-in erase may be interrupted in either of its two
    /// phases.
    Partial,
    /// The cells read differently from one access to the next. Each read, transfer or compare sees, with
    /// equal chance, the state before the interrupted phase, the state after it, or a new mix of the two. At
    /// most 256 pages can be unstable. After that, the oldest of them becomes stable.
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

    /// Carries out a timed cut whose time has passed, as of the time at which it was due.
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
