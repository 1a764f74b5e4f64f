//! Start-up, sleep and reset.

use embedded_hal::digital::OutputPin;

use super::{Bus, Chip, Result, bisync};
use crate::command::Job;
use crate::geometry::{Geometry, Shape};
use crate::part::Timed;
use crate::part::feature::{ALWAYS, E_SERIES, WIDE};
use crate::{Error, Lanes, Part, PowerDown, ReadCommand, Status};

/// tVCSL (161E §16.1). It also covers entering a power-down and a software reset.
const SELECT_US: u32 = 70;
/// tXUDPD of the slowest parts, the 021E and the 041E.
const WAKE_US: u32 = 240;
/// No register write takes longer than tEP (161E §11).
const REGISTER_MS: u32 = 100;

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Reads the manufacturer and device ID (9Fh). On a D part the last byte means nothing.
    pub async fn read_id(&mut self) -> Result<[u8; 5], B> {
        self.wait().await?;
        self.raw_id().await
    }

    /// Puts the chip to sleep. The next call wakes it.
    pub async fn power_down(&mut self, depth: PowerDown) -> Result<(), B> {
        let (opcode, needs) = match depth {
            PowerDown::Deep => (0xB9, ALWAYS),
            PowerDown::UltraDeep => (0x79, E_SERIES),
        };
        self.exclusive(needs).await?;
        self.known = false;
        self.send(&[opcode]).await
    }

    /// Wakes the chip (ABh, or a chip-select pulse) ahead of the next call.
    pub async fn wake(&mut self) -> Result<(), B> {
        self.identify().await.map(drop)
    }

    /// Aborts any running or suspended operation (F0h), leaving its pages undefined. E and DQ
    /// parts. It waits for a register write, which cannot be aborted.
    pub async fn reset(&mut self) -> Result<(), B> {
        self.require(E_SERIES).await?;
        self.beside(None).await?;
        self.known = false;
        self.send(&[0xF0, 0, 0, 0]).await?;
        self.start_up().await
    }

    /// Pulses the RESET pin, which aborts any operation and leaves its pages undefined.
    pub async fn reset_with_pin(&mut self, pin: &mut impl OutputPin) -> Result<(), B> {
        self.known = false;
        let pulse = Pulse(pin);
        pulse.0.set_low().map_err(|_| Error::Pin)?;
        self.bus.delay_us(10).await; // tRST
        pulse.0.set_high().map_err(|_| Error::Pin)?;
        self.start_up().await
    }

    /// Brings the chip to idle from any state: asleep, busy, suspended or halfway through a frame.
    pub(super) async fn start_up(&mut self) -> Result<(), B> {
        self.known = false;
        (self.running, self.suspended_erase, self.suspended_program) = (None, None, None);
        self.bus.delay_us(SELECT_US).await;
        // Ends a frame that a dropped future left open, and ultra-deep power-down.
        self.send(&[]).await?;
        let id = self.find_id().await?;
        let found = Part::ALL.iter().copied().find(|part| part.answers(id));
        let found = found.ok_or(Error::UnknownChip { id: [id[0], id[1], id[2]] })?;
        self.part = self.named.unwrap_or(found);
        let size = |shape: Shape| (shape.pages, shape.sector_pages, shape.page_size.ilog2());
        let other_size = G::SHAPE.is_some_and(|shape| size(shape) != size(Shape::of(found, false)));
        if other_size || !self.part.answers(id) {
            return Err(Error::WrongChip { found });
        }

        let shape = Shape::of(found, self.finish_leftovers().await?.binary_pages());
        if G::SHAPE.is_some_and(|expected| expected.page_size != shape.page_size) {
            return Err(Error::WrongPageSize { found: shape.page_size as u16 });
        }
        self.shape = shape;

        self.lanes = if self.part.has(WIDE) { self.bus.lanes() } else { Lanes::One };
        self.check_clock(ReadCommand::choose(self.part, self.lanes, self.bus.clock_hz()))?;
        if self.bus.lanes() == Lanes::Four && self.lanes == Lanes::Four {
            self.write_quad_bit(true).await?;
        }
        self.known = true;
        Ok(())
    }

    /// A chip that answers 9Fh gets no other opcode from here, so a foreign one is left alone.
    async fn find_id(&mut self) -> Result<[u8; 5], B> {
        let mut woken = false;
        for _ in 0..REGISTER_MS {
            self.bus.delay_us(WAKE_US).await;
            let id = self.raw_id().await?;
            if id[0] != 0x00 && id[0] != 0xFF {
                return Ok(id);
            }
            self.bus.delay_us(WAKE_US).await;
            let mut status = [0];
            self.fetch(&[0xD7], &mut status).await?;
            if status[0] != 0x00 && status[0] != 0xFF {
                // During a register write the chip answers nothing but the status.
                self.bus.delay_us(1000).await;
            } else if woken {
                break;
            } else {
                self.send(&[0xAB]).await?;
                woken = true;
            }
        }
        Err(Error::NoChip)
    }

    async fn raw_id(&mut self) -> Result<[u8; 5], B> {
        let mut id = [0; 5];
        self.fetch(&[0x9F], &mut id).await?;
        Ok(id)
    }

    /// Lets whatever the last run started, or suspended, run to its end.
    async fn finish_leftovers(&mut self) -> Result<Status, B> {
        let timeout_us = Job::register(self.part.typical_us(Timed::ChipErase)).timeout_us();
        // A suspended program, a suspended erase, and then idle.
        for _ in 0..3 {
            let status = self.poll_until_ready(1000, timeout_us).await?;
            if !status.is_suspended() {
                return Ok(status);
            }
            self.send_resume().await?;
        }
        Err(Error::Timeout)
    }

    /// tPUW is only owed before the first write, so mounting does not wait for it.
    pub(super) async fn warm_up(&mut self) {
        if self.cold {
            self.bus.delay_us(if self.part.has(E_SERIES) { 5_000 } else { 20_000 }).await;
            self.cold = false;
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
