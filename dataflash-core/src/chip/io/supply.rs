//! Noticing that the chip lost its supply during a write.
//!
//! A power-up turns sector protection off (161E §7.1), and the status shows whether it is on. So it is
//! turned on for the length of each erase and program. That is only done while the protection register
//! names no sector, so it protects nothing. Protection that the user turned on serves in the same way.

use super::{Bus, Chip, Result, TRIES, bisync};
use crate::geometry::Geometry;

/// What is known of sector protection.
#[derive(Clone, Copy)]
pub(super) struct Protection {
    /// The protection register has been seen to name no sector, since the last start-up.
    pub is_empty: bool,
    /// The PROTECT bit of the last status.
    pub is_on: bool,
    /// The PROTECT bit when the present write began.
    was_on: bool,
    /// The driver has turned protection on, and has not turned it off yet.
    pub is_ours: bool,
    /// The supply dipped during the last erase or program.
    pub has_dipped: bool,
}

impl Protection {
    pub const UNKNOWN: Self =
        Self { is_empty: false, is_on: false, was_on: false, is_ours: false, has_dipped: false };
}

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Turns protection on before an erase or a program. That is not possible during a suspend (table 6-4).
    pub(super) async fn begin_supply_check(&mut self) -> Result<(), B> {
        self.wait().await?;
        // One frame may be lost, so it is tried twice.
        for round in 0..=TRIES {
            if self.checked_status().await?.protection_enabled() || self.is_suspended() || round == TRIES {
                break;
            }
            // A frame that was lost can read as an empty register, so it is read twice.
            self.protection.is_empty = self.protection.is_empty
                || !self.register_has_sector(0x32, None).await?
                    && !self.register_has_sector(0x32, None).await?;
            if self.protection.is_empty {
                self.protection.is_ours = true;
                self.switch_protection(true).await?;
            }
        }
        self.protection.was_on = self.protection.is_on;
        Ok(())
    }

    /// Ends the check after an erase or a program, and returns whether the supply has held. The answer is
    /// also true if protection could not be turned on.
    pub(super) async fn supply_has_held(&mut self) -> Result<bool, B> {
        self.protection.has_dipped = self.protection.was_on && !self.protection.is_on;
        self.end_supply_check().await.map(|()| !self.protection.has_dipped)
    }

    /// Whether the last erase or program failed because the supply dipped.
    pub(crate) fn supply_has_dipped(&self) -> bool {
        self.protection.has_dipped
    }

    /// Turns protection off again, unless it is the user's.
    pub(super) async fn end_supply_check(&mut self) -> Result<(), B> {
        if self.protection.is_ours && !self.is_suspended() {
            self.switch_protection(false).await?;
            self.protection.is_ours = false;
        }
        Ok(())
    }

    pub(super) async fn switch_protection(&mut self, on: bool) -> Result<(), B> {
        self.send(&[0x3D, 0x2A, 0x7F, if on { 0xA9 } else { 0x9A }]).await
    }
}
