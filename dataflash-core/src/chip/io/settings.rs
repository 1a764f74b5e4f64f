//! Protection, lockdown, the security register and the configuration bits.
//! Each write is read back, as the chip ignores a forbidden one in silence.

use embedded_hal::digital::OutputPin;

use super::{Bus, Chip, Result, bisync};
use crate::chip::command::Activity;
use crate::chip::part::Timed;
use crate::chip::part::feature::{ALWAYS, E_SERIES, WIDE};
use crate::geometry::Geometry;
use crate::{Error, Lanes, Permanent, Sector, SectorSet};

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Turns protection of the [`protected_sectors`](Self::protected_sectors) on or off, until
    /// the next power cycle (§7.1). It cannot be turned off while WP is low.
    pub async fn set_protection_enabled(&mut self, enabled: bool) -> Result<(), B> {
        self.require_idle(ALWAYS).await?;
        self.protection.is_ours = false;
        self.switch_protection(enabled).await?;
        let done = self.checked_status().await?.protection_enabled() == enabled;
        confirm(done, if enabled { Error::WriteFailed } else { Error::Protected })
    }

    /// Drives the WP pin, which turns protection on and freezes its register (§7.2).
    pub async fn set_write_protect(&mut self, pin: &mut impl OutputPin, protect: bool) -> Result<(), B> {
        self.wait().await?;
        pin.set_state((!protect).into()).map_err(|_| Error::Pin)?;
        self.bus.delay_us(1).await; // tWPE, tWPD
        Ok(())
    }

    /// Reads the sector protection register (32h).
    pub async fn protected_sectors(&mut self) -> Result<SectorSet, B> {
        self.wait().await?;
        self.sector_register(0x32).await
    }

    /// Erases and programs the sector protection register (§7.3), unless it already holds
    /// `sectors`. It is rated for 10,000 changes. Buffer 1 is overwritten.
    ///
    /// Follow it with [`set_protection_enabled`](Self::set_protection_enabled), either way. Protection is on
    /// during each verified write, and stays on if the MCU restarted in one while the chip kept its supply.
    pub async fn set_protected_sectors(&mut self, sectors: &SectorSet) -> Result<(), B> {
        self.require_idle(ALWAYS).await?;
        let (used, beyond) = sectors.bytes.split_at(self.shape().sectors() as usize);
        if sectors.invalid || beyond.iter().any(|&byte| byte != 0) {
            return Err(Error::OutOfBounds);
        }
        if self.sector_register(0x32).await? == *sectors {
            return Ok(());
        }
        // An interrupted write may have left protection on.
        self.end_supply_check().await?;
        self.protection.is_empty = false;
        self.write_register(&[0x3D, 0x2A, 0x7F, 0xCF], &[], Timed::PageErase).await?;
        self.write_register(&[0x3D, 0x2A, 0x7F, 0xFC], used, Timed::Program).await?;
        confirm(self.sector_register(0x32).await? == *sectors, Error::Protected)
    }

    /// Reads the sector lockdown register (35h). An AT25PE part has none, and gives no sector.
    pub async fn locked_sectors(&mut self) -> Result<SectorSet, B> {
        self.wait().await?;
        self.sector_register(0x35).await
    }

    /// Makes a sector read-only for ever (§8.1).
    pub async fn lock_down(&mut self, sector: Sector, _: Permanent) -> Result<(), B> {
        self.require_idle(ALWAYS).await?;
        let shape = self.shape();
        let page = sector.first_page(shape);
        if page >= shape.pages {
            return Err(Error::OutOfBounds);
        }
        self.write_register(&[0x3D, 0x2A, 0x7F, 0x30], &shape.header(0, page, 0)[1..4], Timed::Program)
            .await?;
        confirm(self.sector_register(0x35).await?.contains(sector), Error::Protected)
    }

    /// Forbids any further lockdown, for ever (§8.1.2). E and DQ parts.
    pub async fn freeze_lockdown(&mut self, _: Permanent) -> Result<(), B> {
        self.require_idle(E_SERIES).await?;
        self.write_register(&[0x34, 0x55, 0xAA, 0x40], &[], Timed::Program).await?;
        confirm(!self.checked_status().await?.lockdown_enabled(), Error::WriteFailed)
    }

    /// Reads the security register (77h): 64 one-time bytes, then the 64-byte unique ID.
    pub async fn security_register(&mut self) -> Result<[u8; 128], B> {
        self.wait().await?;
        let mut bytes = [0; 128];
        self.fetch(&[0x77, 0, 0, 0], &mut bytes).await?;
        Ok(bytes)
    }

    /// Reads the unique ID that the factory programmed.
    pub async fn unique_id(&mut self) -> Result<[u8; 64], B> {
        let register = self.security_register().await?;
        Ok(core::array::from_fn(|i| register[64 + i]))
    }

    /// Programs the one-time half of the security register (§8.2.1). A second call gives
    /// [`Error::Protected`]. Buffer 1 is overwritten.
    pub async fn program_security_register(&mut self, bytes: &[u8; 64], _: Permanent) -> Result<(), B> {
        self.require_idle(ALWAYS).await?;
        confirm(self.security_register().await?[..64] == [0xFF; 64], Error::Protected)?;
        self.write_register(&[0x9B, 0, 0, 0], bytes, Timed::Program).await?;
        confirm(self.security_register().await?[..64] == *bytes, Error::Protected)
    }

    /// Switches an E or DQ part to binary or standard pages, at once (§11). The setting is rated
    /// for 10,000 changes. A fixed geometry no longer fits afterwards, so call this with
    /// [`Any`](crate::geometry::Any), or [`release`](Self::release) the bus.
    pub async fn set_binary_pages(&mut self, binary: bool) -> Result<(), B> {
        self.require_idle(E_SERIES).await?;
        if self.shape().is_binary() == binary {
            return Ok(());
        }
        self.require_start_up();
        let command = [0x3D, 0x2A, 0x80, if binary { 0xA6 } else { 0xA7 }];
        self.write_register(&command, &[], Timed::EraseAndProgram).await?;
        confirm(self.checked_status().await?.binary_pages() == binary, Error::WriteFailed)?;
        if G::SHAPE.is_none() {
            self.start_up().await?;
        }
        Ok(())
    }

    /// Switches a D part to binary pages for ever, from its next power cycle (161D §13). On a
    /// later part it is [`set_binary_pages`](Self::set_binary_pages).
    pub async fn set_binary_pages_permanently(&mut self, _: Permanent) -> Result<(), B> {
        self.require_idle(ALWAYS).await?;
        if self.part.has(E_SERIES) {
            self.set_binary_pages(true).await
        } else if self.shape().is_binary() {
            Ok(())
        } else {
            self.write_register(&[0x3D, 0x2A, 0x80, 0xA6], &[], Timed::Program).await
        }
    }

    /// Reads the QE bit of the DQ161's configuration register (3Fh).
    pub async fn quad_enabled(&mut self) -> Result<bool, B> {
        self.require(WIDE).await?;
        self.wait().await?;
        self.quad_bit().await
    }

    /// Writes the DQ161's QE bit, which is kept without power. While it is set, WP and RESET are
    /// data lines. Start-up on a quad bus sets it again.
    pub async fn set_quad_enabled(&mut self, enabled: bool) -> Result<(), B> {
        self.require_idle(WIDE).await?;
        let change = self.validity.begin();
        let most = if enabled { Lanes::Four } else { Lanes::Two };
        self.write_quad_bit(most).await?;
        self.quad_off = !enabled;
        self.validity.end(change);
        Ok(())
    }

    /// Sets or clears QE, so that the chip takes so many lanes at most.
    pub(super) async fn write_quad_bit(&mut self, most: Lanes) -> Result<(), B> {
        let enabled = most == Lanes::Four;
        if self.quad_bit().await? == enabled {
            return Ok(());
        }
        let command = [0x3D, 0x2A, 0x81, if enabled { 0x66 } else { 0x67 }];
        self.write_register(&command, &[], Timed::EraseAndProgram).await?;
        confirm(self.quad_bit().await? == enabled, Error::WriteFailed)
    }

    async fn quad_bit(&mut self) -> Result<bool, B> {
        // At a high clock the first byte is not valid (DQ161 §9.5).
        let mut bytes = [0; 2];
        self.fetch(&[0x3F], &mut bytes).await?;
        Ok(bytes[1] & 0x80 != 0)
    }

    /// Whether the chip now ignores erases and programs in `sector`, or else in any sector.
    pub(super) async fn is_write_protected(&mut self, sector: Option<Sector>) -> Result<bool, B> {
        let protection = self.checked_status().await?.protection_enabled();
        for &opcode in &[0x35, 0x32][..1 + usize::from(protection)] {
            // A misread bit must not turn a write that has happened into an error.
            if self.register_has_sector(opcode, sector).await?
                && self.register_has_sector(opcode, sector).await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the protection or the lockdown register has `sector`, or else any sector.
    #[inline(never)]
    pub(super) async fn register_has_sector(
        &mut self,
        opcode: u8,
        sector: Option<Sector>,
    ) -> Result<bool, B> {
        let mut set = SectorSet::EMPTY;
        self.read_sectors(opcode, &mut set).await?;
        Ok(sector.map_or(set.bytes.iter().any(|&byte| byte != 0), |sector| set.contains(sector)))
    }

    async fn sector_register(&mut self, opcode: u8) -> Result<SectorSet, B> {
        let mut set = SectorSet::EMPTY;
        self.read_sectors(opcode, &mut set).await?;
        Ok(set)
    }

    async fn read_sectors(&mut self, opcode: u8, set: &mut SectorSet) -> Result<(), B> {
        let len = (self.shape().sectors() as usize).min(set.bytes.len());
        self.fetch(&[opcode, 0, 0, 0], &mut set.bytes[..len]).await?;
        // The low bits of the lockdown register are zeros (table 8-3), so all ones is no answer at all.
        if opcode == 0x35 && set.bytes[0] == 0xFF {
            set.bytes = [0; 64];
        }
        set.bytes[0] &= 0xF0;
        Ok(())
    }

    async fn write_register(&mut self, command: &[u8; 4], data: &[u8], time: Timed) -> Result<(), B> {
        self.wait_after_power_up().await;
        self.send_wide(command, Lanes::One, data).await?;
        self.running = Some(Activity::register(self.part.typical_us(time)));
        self.poll_running().await?;
        self.running = None;
        Ok(())
    }
}

fn confirm<E>(done: bool, otherwise: Error<E>) -> core::result::Result<(), Error<E>> {
    if done { Ok(()) } else { Err(otherwise) }
}
