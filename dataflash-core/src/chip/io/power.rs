//! Start-up, sleep and reset.

use embedded_hal::digital::OutputPin;

use super::readings::agree;
use super::{Bus, Chip, LastState, Result, TICK_US, bisync};
use crate::chip::command::{Activity, ActivityKind};
use crate::chip::identity::ATMEL;
use crate::chip::part::Timed;
use crate::chip::part::feature::{ALWAYS, E_SERIES, SUSPEND};
use crate::geometry::{Geometry, Shape};
use crate::{Error, Lanes, Part, PowerDown, ReadCommand, Status};

/// tVCSL (161E §16.1). It also covers entering a power-down and a software reset.
const SELECT_US: u32 = 70 + TICK_US;
/// tXUDPD of the slowest parts, the 021E and the 041E.
const WAKE_US: u32 = 240 + TICK_US;
/// tRST, with room for a coarse timer.
const RESET_US: u32 = 10 + 3 * TICK_US;
/// No operation that cannot be suspended takes longer than tEP: a register write (161E §11) is the longest.
const REGISTER_US: u32 = 100_000;
/// How long a silent chip is waited for, as its supply may still be rising.
const SUPPLY_US: u32 = 20_000;
/// The assumed length of an operation that began before the start-up. It sets the time between polls.
const EARLIER_OPERATION_US: u32 = 128_000;
/// This many rounds are enough for two suspends, two resumes, a reset and the wait after the reset.
const RECOVERY_ROUNDS: u32 = 6;

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Reads the manufacturer and device ID (9Fh). On a D part the last byte means nothing.
    pub async fn read_id(&mut self) -> Result<[u8; 5], B> {
        self.wait().await?;
        self.raw_id().await
    }

    /// Puts the chip to sleep. The next call wakes it. Its supply may be switched off meanwhile, so
    /// the first write after that waits out tPUW.
    pub async fn power_down(&mut self, depth: PowerDown) -> Result<(), B> {
        let (opcode, needs, last_state) = match depth {
            PowerDown::Deep => (0xB9, ALWAYS, LastState::Asleep),
            PowerDown::UltraDeep => (0x79, E_SERIES, LastState::Unknown),
        };
        self.require_idle(needs).await?;
        self.require_start_up();
        self.last_state = last_state;
        self.send(&[opcode]).await
    }

    /// Wakes the chip (ABh, or a chip-select pulse) ahead of the next call.
    pub async fn wake(&mut self) -> Result<(), B> {
        self.identify().await.map(drop)
    }

    /// Aborts any running or suspended operation (F0h), leaving its pages undefined. E and DQ
    /// parts. It waits for a register write, which cannot be aborted, but not for anything else.
    ///
    /// After [`Error::Timeout`], the next call of any kind does this by itself.
    pub async fn reset(&mut self) -> Result<(), B> {
        if !self.validity.is_valid() {
            self.find_part().await?;
        }
        if !self.part.has(E_SERIES) {
            return Err(Error::Unsupported);
        }
        self.require_start_up();
        self.last_state = LastState::Stuck;
        if self.running.is_some_and(|activity| activity.kind == ActivityKind::Register) {
            self.poll_running().await?;
        }
        self.start_up().await
    }

    /// Pulses the RESET pin, which aborts any operation and leaves its pages undefined.
    pub async fn reset_with_pin(&mut self, pin: &mut impl OutputPin) -> Result<(), B> {
        self.require_start_up();
        let pulse = Pulse(pin);
        pulse.0.set_low().map_err(|_| Error::Pin)?;
        self.bus.delay_us(RESET_US).await;
        pulse.0.set_high().map_err(|_| Error::Pin)?;
        self.start_up().await
    }

    /// Brings the chip to idle from any state: asleep, busy, suspended or halfway through a frame.
    pub(super) async fn start_up(&mut self) -> Result<(), B> {
        let change = self.validity.begin();
        let found = self.find_part().await?;
        let mut status = self.finish_earlier_operation().await?;
        // All ones is a status of a 642D with binary pages, and also a dead line. A fixed geometry would
        // refuse the wrong size. Otherwise a compare that succeeds gives a status with a zero in it.
        // A torn page fails that compare, so pages in three sectors are tried.
        for &address in &[0x00, 0x20, 0x40] {
            if G::SHAPE.is_none() && status.0[0] == 0xFF {
                for &opcode in &[0x53, 0x60] {
                    self.send(&[opcode, address, 0, 0]).await?;
                    self.bus.delay_us(2 * WAKE_US).await;
                }
                status = self.checked_status().await?;
            }
        }
        if G::SHAPE.is_none() && status.0[0] == 0xFF {
            return Err(Error::NoChip);
        }
        let shape = if status.binary_pages() { Shape::binary(found) } else { Shape::standard(found) };
        self.last_state = LastState::Unknown;
        if G::SHAPE.is_some_and(|expected| expected.page_size != shape.page_size) {
            return Err(Error::WrongPageSize { found: shape.page_size as u16 });
        }
        self.shape = shape;

        self.quad_off = false;
        let has_1bh = self.lanes() == Lanes::One && self.part.has(E_SERIES);
        self.check_clock(if has_1bh {
            ReadCommand::HighestFrequency
        } else {
            ReadCommand::bit_error_safe(self.lanes())
        })?;
        if self.lanes() == Lanes::Four {
            self.write_quad_bit(Lanes::Four).await?;
        }
        self.validity.end(change);
        Ok(())
    }

    /// Checks the ID, which a busy chip gives too, and returns the part that has it.
    async fn find_part(&mut self) -> Result<Part, B> {
        self.require_start_up();
        // Nothing tells a chip that slept from one whose supply has only just come up.
        (self.is_ready_to_write, self.protection.is_empty) = (false, false);
        (self.running, self.suspended_erase, self.suspended_program) = (None, None, None);
        self.bus.delay_us(SELECT_US).await;
        // Ends a frame that a dropped future left open, and ultra-deep power-down.
        self.send(&[]).await?;
        let id = self.find_id(self.last_state == LastState::Asleep).await?;
        let found = Part::with_id(id)?;
        if !self.named {
            self.part = found;
        }
        let size = |shape: Shape| (shape.pages, shape.sector_pages, shape.page_size.leading_zeros());
        let other_size = G::SHAPE.is_some_and(|shape| size(shape) != size(Shape::standard(found)));
        if other_size || !self.part.answers(id) { Err(Error::WrongChip { found }) } else { Ok(found) }
    }

    /// Reads the ID, and wakes the chip or waits for it if it does not answer.
    ///
    /// The chip may not be an AT45, so this sends only harmless commands. A chip that answers 9Fh gets no
    /// other opcode. A chip that does not answer gets only D7h and ABh, which also wakes 25-series chips.
    async fn find_id(&mut self, mut wakes: bool) -> Result<[u8; 5], B> {
        let mut waited_us = 0;
        loop {
            self.bus.delay_us(WAKE_US).await;
            if wakes {
                self.send(&[0xAB]).await?;
                self.bus.delay_us(WAKE_US).await;
            }
            // A floating line can read as anything, but a maker's code has odd parity (JEP106).
            let id = self.raw_id().await?;
            let answers = id[0].count_ones() % 2 == 1 && id != [id[0]; 5];
            if answers && (id[0] != ATMEL || agree(&self.raw_id().await?, &id[..4])) {
                return Ok(id);
            }
            self.bus.delay_us(WAKE_US).await;
            let mut status = [0];
            self.fetch(&[0xD7], &mut status).await?;
            waited_us += 3 * WAKE_US;
            // During a register write the chip answers nothing but the status, and B parts have no ID.
            let status = Some(Status([status[0], 0])).filter(|status| !id.contains(&status.0[0]));
            wakes = status.is_none_or(Status::is_ready) || waited_us > REGISTER_US;
            // A chip that has come up between the two frames is asked for its ID again.
            if wakes && waited_us > SUPPLY_US + if status.is_some() { 3 * WAKE_US } else { 0 } {
                return Err(status
                    .filter(|status| status.is_ready())
                    .and_then(Part::without_id)
                    .unwrap_or(Error::NoChip));
            }
        }
    }

    async fn raw_id(&mut self) -> Result<[u8; 5], B> {
        let mut id = [0; 5];
        self.fetch(&[0x9F], &mut id).await?;
        Ok(id)
    }

    /// Lets any operation that was started or suspended before the start-up run to its end. Resets a chip
    /// that hangs.
    ///
    /// A chip erase keeps the chip busy for minutes, and must not be aborted. But it can be suspended
    /// (161E §9.4.10), while a chip that hangs stays busy. Without suspend, only waiting tells them apart.
    async fn finish_earlier_operation(&mut self) -> Result<Status, B> {
        let chip_erase_us = self.part.typical_us(Timed::ChipErase);
        // The suspend command is sent twice, because one frame may be lost.
        let mut suspends: u8 = if self.part.has(SUSPEND) { 2 } else { 0 };
        let mut timeout_us = match (suspends, self.part.has(E_SERIES)) {
            (1.., _) => REGISTER_US,
            (0, true) => 2 * chip_erase_us,
            (0, false) => Activity::register(chip_erase_us).timeout_us(),
        };
        let mut has_asked = false;
        for _ in 0..RECOVERY_ROUNDS {
            if self.last_state == LastState::Stuck {
                (suspends, timeout_us) = (0, REGISTER_US);
                if self.part.has(E_SERIES) {
                    self.send(&[0xF0, 0, 0, 0]).await?;
                    self.bus.delay_us(SELECT_US).await;
                }
            }
            // The result must not live across an await, or every future above this one gets drop code.
            let is_suspended = match self.poll_until_ready(EARLIER_OPERATION_US, timeout_us).await {
                // After our own suspend, a misread bit must not leave the operation suspended.
                Ok(status) if has_asked || status.is_suspended() && self.part.has(SUSPEND) => true,
                // The timeout has marked the chip as stuck, so the next round resets it.
                Err(Error::Timeout) if self.part.has(E_SERIES) => false,
                result => return result,
            };
            has_asked = !is_suspended && suspends > 0;
            if is_suspended {
                (suspends, timeout_us) = (0, Activity::register(chip_erase_us).timeout_us());
                self.send_resume().await?;
            } else if has_asked {
                (suspends, self.last_state) = (suspends - 1, LastState::Unknown);
                self.send(&[0xB0]).await?;
            }
        }
        Err(Error::Timeout)
    }

    /// Waits for tPUW, once after each start-up. Only a write needs this delay, so a mount does not wait for
    /// it.
    pub(super) async fn wait_after_power_up(&mut self) {
        if !self.is_ready_to_write {
            self.bus.delay_us(if self.part.has(E_SERIES) { 5_000 } else { 20_000 }).await;
            self.is_ready_to_write = true;
        }
    }
}

/// Releases the RESET pin if the future is dropped during the pulse.
struct Pulse<'a, P: OutputPin>(&'a mut P);

impl<P: OutputPin> Drop for Pulse<'_, P> {
    fn drop(&mut self) {
        let _ = self.0.set_high();
    }
}
