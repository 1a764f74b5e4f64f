//! Starting, waiting for, suspending and resuming self-timed operations.

use super::{Bus, Chip, LastState, Result, TICK_US, bisync};
use crate::chip::command::{Activity, ActivityKind, Buffers};
use crate::chip::part::feature::SUSPEND;
use crate::error::check_span;
use crate::geometry::Geometry;
use crate::{Buffer, Error, Lanes, Operation, Page, Sector, Status};

/// tSUSP and tRES of the slowest part, the DQ161 (§18.5).
const SUSPEND_US: u32 = 40 + TICK_US;

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Runs an operation to its end.
    ///
    /// A D part cannot report a failed erase or program. [`write`](Self::write) and
    /// [`erase`](Self::erase) verify on every part.
    pub async fn run(&mut self, operation: Operation<'_>) -> Result<(), B> {
        self.start(operation).await?;
        self.wait().await
    }

    /// Starts an operation and returns while the chip is busy. Follow it with
    /// [`poll`](Self::poll) or [`wait`](Self::wait).
    pub async fn start(&mut self, operation: Operation<'_>) -> Result<(), B> {
        self.identify().await?;
        let shape = self.shape();
        let command = operation.command(self.part, shape);
        let activity = command.activity;
        self.require(command.needs | Self::features_for(activity.buffer)).await?;
        let data = command.data.unwrap_or_default();
        check_span(command.offset, data.len(), shape.page_size, 1)?;
        // Without data, 58h would turn into an auto page rewrite.
        if activity.page >= shape.pages || command.data.is_some_and(<[u8]>::is_empty) {
            return Err(Error::OutOfBounds);
        }
        if data.len() > self.max_transfer() {
            return Err(Error::Unsupported);
        }
        if !self.allowed_in_suspend(activity) {
            return Err(Error::Suspended);
        }
        self.wait().await?;

        let mut header = shape.header(command.opcode, activity.page, command.offset);
        if activity.kind == ActivityKind::EraseChip {
            // The chip would skip the protected sectors and report success.
            if self.is_write_protected(None).await? {
                return Err(Error::Protected);
            }
            header[1..4].copy_from_slice(&[0x94, 0x80, 0x9A]);
        }
        if activity.kind != ActivityKind::Read {
            self.wait_after_power_up().await;
        }
        self.send_wide(&header[..4], Lanes::One, data).await?;
        self.running = Some(activity);

        // A command that protection blocks sets no error bit. The only sign is that the chip does not become
        // busy. But the chip is also idle if the operation has ended while another task had the bus.
        self.seen_busy = !self.checked_status().await?.is_ready();
        if !self.seen_busy && activity.kind != ActivityKind::Read {
            self.running = None;
            if self.is_write_protected(Some(Sector::of(activity.page, shape))).await? {
                return Err(Error::Protected);
            }
            self.running = Some(activity);
        }
        Ok(())
    }

    /// Whether the operation has ended. Its failure is reported once, here or by whichever call
    /// next waits for it.
    pub async fn poll(&mut self) -> Result<bool, B> {
        let status = self.status().await?;
        if status.is_ready() {
            self.take_result(status)?;
        }
        Ok(status.is_ready())
    }

    /// Waits for the running operation, if there is one.
    pub async fn wait(&mut self) -> Result<(), B> {
        self.identify().await?;
        if self.running.is_some() {
            let status = self.poll_running().await?;
            self.take_result(status)?;
        }
        Ok(())
    }

    /// Whether a page and a buffer hold the same bytes (60h, 61h).
    pub async fn compare(&mut self, buffer: Buffer, page: Page) -> Result<bool, B> {
        self.compare_and_poll(buffer, page, 0).await
    }

    /// Compares a page with a buffer, and reads the status up to `polls` times before the first delay. A
    /// delay on a slow timer takes longer than a compare, which matters when hundreds of compares follow each
    /// other.
    pub(crate) async fn compare_and_poll(
        &mut self,
        buffer: Buffer,
        page: Page,
        polls: u32,
    ) -> Result<bool, B> {
        self.start(Operation::Compare(buffer, page)).await?;
        if !self.seen_busy {
            // If the command was lost, the result bit would be the previous compare's.
            self.start(Operation::Compare(buffer, page)).await?;
        }
        for _ in 0..polls {
            if self.checked_status().await?.is_ready() {
                break;
            }
        }
        let status = self.poll_running().await?;
        self.running = None;
        Ok(status.compare_matched())
    }

    /// Suspends the running erase or program (B0h), and says whether there was one to suspend.
    /// Calls that table 6-4 of the datasheet forbids meanwhile give [`Error::Suspended`].
    pub async fn suspend(&mut self) -> Result<bool, B> {
        self.require(SUSPEND).await?;
        let Some(activity) = self.running else { return Ok(false) };
        if matches!(activity.kind, ActivityKind::Read | ActivityKind::Rewrite | ActivityKind::Register) {
            return Err(Error::Unsupported);
        }
        if self.poll().await? {
            return Ok(false);
        }
        // If the future is dropped from here on, the next call starts the chip up, which resumes the
        // operation.
        let change = self.validity.begin();
        self.send(&[0xB0]).await?;
        let status = self.poll_until_ready(SUSPEND_US, activity.timeout_us()).await?;
        self.validity.end(change);
        if status.program_suspended().is_some() {
            self.suspended_program = self.running.take();
        } else if status.erase_suspended() && self.suspended_erase.is_none() {
            self.suspended_erase = self.running.take();
        } else {
            self.take_result(status)?;
            return Ok(false);
        }
        Ok(true)
    }

    /// Resumes the suspended program, or else the suspended erase (D0h), and returns while it runs.
    pub async fn resume(&mut self) -> Result<(), B> {
        self.require(SUSPEND).await?;
        self.wait().await?;
        if let Some(activity) = self.suspended_program.take().or_else(|| self.suspended_erase.take()) {
            self.running = Some(activity);
            self.send_resume().await?;
        }
        Ok(())
    }

    pub(super) async fn send_resume(&mut self) -> Result<(), B> {
        self.send(&[0xD0]).await?;
        self.bus.delay_us(SUSPEND_US).await;
        Ok(())
    }

    /// Waits until the chip is idle, for a command that is not allowed during a suspend.
    pub(super) async fn require_idle(&mut self, features: u8) -> Result<(), B> {
        self.require(features).await?;
        if self.is_suspended() {
            return Err(Error::Suspended);
        }
        self.wait().await
    }

    pub(super) fn is_suspended(&self) -> bool {
        self.suspended_erase.is_some() || self.suspended_program.is_some()
    }

    /// Waits only if the running operation rules out a command that uses `buffer` (§14).
    pub(super) async fn wait_for_buffer(&mut self, buffer: Buffers) -> Result<(), B> {
        let clashes =
            |activity: Activity| activity.kind == ActivityKind::Register || activity.buffer.meets(buffer);
        if self.running.is_some_and(clashes) {
            self.wait().await?;
        }
        Ok(())
    }

    /// Whether pages `first..=last` share a sector with a suspended operation.
    pub(super) fn in_suspended_sector(&self, first: u32, last: u32) -> bool {
        let size = self.shape().sector_pages;
        let hit = |activity: &Activity| {
            activity.kind == ActivityKind::EraseChip
                || (first / size..=last / size).contains(&(activity.page / size))
        };
        [&self.suspended_erase, &self.suspended_program]
            .into_iter()
            .any(|activity| activity.as_ref().is_some_and(hit))
    }

    /// Whether table 6-4 allows `activity` beside the operations that are suspended.
    fn allowed_in_suspend(&self, activity: Activity) -> bool {
        let allowed = match (self.suspended_program, self.suspended_erase) {
            (None, None) => return true,
            (Some(program), _) => activity.kind == ActivityKind::Read && activity.buffer != program.buffer,
            (None, Some(erase)) => {
                matches!(activity.kind, ActivityKind::Read | ActivityKind::Program)
                    && activity.buffer != erase.buffer
            }
        };
        allowed && !self.in_suspended_sector(activity.page, activity.page)
    }

    /// Waits for the running operation, and leaves it to the caller to clear.
    pub(super) async fn poll_running(&mut self) -> Result<Status, B> {
        let activity = self.running.unwrap_or(Activity::register(0));
        self.poll_until_ready(activity.typical_us, activity.timeout_us()).await
    }

    pub(super) async fn poll_until_ready(&mut self, typical_us: u32, timeout_us: u32) -> Result<Status, B> {
        let mut waited_us = 0;
        loop {
            let late = waited_us > timeout_us;
            if late || !self.bus.shows_busy() {
                let status = self.checked_status().await?;
                if status.is_ready() {
                    return Ok(status);
                }
            }
            if late {
                self.require_start_up();
                self.last_state = LastState::Stuck;
                return Err(Error::Timeout);
            }
            // Real chips often finish far ahead of the typical time, so poll all the way, and most
            // closely around it.
            let step_us = (typical_us.abs_diff(waited_us) / 8).min(typical_us / 128).max(typical_us / 1024);
            let step_us = step_us.max(self.bus.min_poll_us()).max(1);
            self.bus.delay_us(step_us).await;
            waited_us = waited_us.saturating_add(step_us);
        }
    }

    fn take_result(&mut self, status: Status) -> Result<(), B> {
        match self.running.take() {
            Some(activity)
                if status.write_failed()
                    && !matches!(activity.kind, ActivityKind::Read | ActivityKind::Register) =>
            {
                Err(Error::WriteFailed)
            }
            _ => Ok(()),
        }
    }
}
