//! The one mechanism behind refreshing, levelling and retiring: copy a block to a spare, then
//! record the new map. The old copy stays whole until that record is confirmed.

use super::{Bus, DataFlash, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::layer::plan::{Cargo, Levelling, Refresh, records_erase};
use crate::layer::table::Slot;
use crate::{Block, Buffer, Error, Operation, Page};

/// A change that is made to a block as it moves.
#[derive(Clone, Copy)]
pub(super) struct Edit<'a> {
    /// The old bytes from here on are left behind.
    pub keep: u32,
    /// Where `data` goes.
    pub at: u32,
    pub data: &'a [u8],
}

impl<'a> Edit<'a> {
    pub const NONE: Self = Self::put(0, &[]);

    pub const fn put(at: u32, data: &'a [u8]) -> Self {
        Self { keep: u32::MAX, at, data }
    }

    pub const fn truncate(keep: u32) -> Self {
        Self { keep, at: 0, data: &[] }
    }

    /// The part of `data` within the `len` bytes from `start`, and its offset from `start`.
    fn within(&self, start: u32, len: u32) -> (u32, &'a [u8]) {
        let from = start.saturating_sub(self.at) as usize;
        let to = ((start + len).saturating_sub(self.at) as usize).min(self.data.len());
        (self.at.saturating_sub(start), self.data.get(from..to).unwrap_or_default())
    }
}

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Does one piece of the work that later writes would otherwise have to do, and says whether
    /// there was any. A step moves at most one block. Calling this is never required.
    pub async fn maintain(&mut self) -> Result<bool, B> {
        self.mount().await?;
        let slot = match self.table.next_refresh(&self.rule, self.rule.early()) {
            Refresh::Due(slot) | Refresh::Overdue(slot) => Some(slot),
            Refresh::NotFor(_) => self.table.next_eviction(),
        };
        let Some(slot) = slot else { return Ok(false) };
        self.begin().await?;
        self.renew(slot).await?;
        self.end();
        Ok(true)
    }

    /// Rewrites every page of the volume, as safely as any other move. It takes about a minute
    /// on a 16-Mbit part. Use it on a chip with an unknown past.
    pub async fn refresh(&mut self) -> Result<(), B> {
        self.begin().await?;
        self.boot.demand = u32::MAX / 4;
        for slot in self.table.slots() {
            self.keep_rule().await?;
            self.renew(slot).await?;
        }
        // Each slot got a record. On a small volume, that is less than one lap of the ring.
        for _ in self.table.layout.slots..self.table.layout.ring_pages() {
            self.commit(None, Slot(0)).await?;
        }
        self.end();
        Ok(())
    }

    /// Does the upkeep that must precede a step on `slot`. If that step `wears` the block, says
    /// whether levelling wants it done by moving instead. Unless the rule is in danger, at most
    /// one block is copied, which bounds the time of the step.
    pub(super) async fn tend(&mut self, slot: Slot, wears: bool) -> Result<bool, B> {
        if self.keep_rule().await? || !wears {
            return Ok(false);
        }
        match self.table.levelling(slot) {
            Levelling::Nothing => Ok(false),
            Levelling::Leave => Ok(true),
            Levelling::Evict(cold) => self.renew(cold).await.map(|()| false),
        }
    }

    /// Says whether it had anything to do.
    async fn keep_rule(&mut self) -> Result<bool, B> {
        let mut worked = false;
        while self.boot.calm == 0 {
            match self.table.next_refresh(&self.rule, self.rule.due) {
                Refresh::NotFor(operations) => self.boot.calm = operations,
                Refresh::Due(_) if worked => break,
                Refresh::Due(slot) | Refresh::Overdue(slot) => {
                    self.renew(slot).await?;
                    worked = true;
                }
            }
        }
        Ok(worked)
    }

    /// Makes the age of a slot zero.
    async fn renew(&mut self, slot: Slot) -> Result<(), B> {
        if self.table.holds_data(slot) {
            return self.relocate(slot, Cargo::Cold, Edit::NONE, false).await;
        }
        // It holds nothing. If it fails, that shows when it is next used.
        self.erase_block(slot, false).await?;
        self.commit(None, slot).await
    }

    /// Moves a block that the user is changing, and makes that as durable as a write in place.
    pub(super) async fn move_and_edit(&mut self, slot: Slot, edit: Edit<'_>, retire: bool) -> Result<(), B> {
        self.relocate(slot, Cargo::Hot, edit, retire).await?;
        self.confirm(slot).await
    }

    async fn relocate(&mut self, slot: Slot, cargo: Cargo, edit: Edit<'_>, retire: bool) -> Result<(), B> {
        let mut suspect = None;
        let spare = loop {
            let best = self.table.best_spare(cargo, &self.rule, &self.head);
            let spare = suspect.or(best).ok_or(Error::WornOut)?;
            if self.erase_block(spare, false).await? && self.copy(slot, spare, edit).await? {
                break spare;
            }
            // One failure may be a glitch on the bus.
            if suspect.replace(spare).is_some() {
                suspect = None;
                self.table[spare].retire();
                self.commit(Some([spare, spare]), spare).await?;
            }
        };
        if retire {
            self.table[slot].retire();
        }
        self.table.swap(slot, spare);
        self.commit(Some([slot, spare]), slot).await
    }

    /// Erases a slot's block where it lies, and says whether that worked.
    pub(super) async fn erase_block(&mut self, slot: Slot, for_user: bool) -> Result<bool, B> {
        let record = self.add_wear(slot) && for_user;
        let began = self.charge(slot, BLOCK_PAGES, record).await?;
        let page = self.table.first_page(slot);
        let erase = Operation::EraseBlock(Block(page / BLOCK_PAGES));
        let erased = self.chip.erase_pages(erase, page, BLOCK_PAGES).await?;
        self.table[slot].stamp(began);
        Ok(erased)
    }

    /// Counts an erase, and says whether to record that before it happens.
    pub(super) fn add_wear(&mut self, slot: Slot) -> bool {
        self.table[slot].add_wear();
        self.boot.erases = self.boot.erases.saturating_add(1);
        records_erase(self.boot.erases, self.table[slot].blank_from().is_some(), self.head.sequence)
    }

    /// Fills an erased spare through buffer 1, and says whether that worked.
    async fn copy(&mut self, from: Slot, to: Slot, edit: Edit<'_>) -> Result<bool, B> {
        let size = self.page_size();
        if edit.keep > 0 {
            // Ahead of the copy, as a record would overwrite the buffer.
            self.charge(to, BLOCK_PAGES, false).await?;
        }
        for index in 0..BLOCK_PAGES {
            let kept = edit.keep.saturating_sub(index * size);
            let (offset, data) = edit.within(index * size, size);
            if kept == 0 && data.is_empty() {
                continue;
            }
            let source = Page(self.table.first_page(from) + index);
            let target = Page(self.table.first_page(to) + index);
            // A lost transfer would leave a stale buffer. A torn page never agrees with its copy,
            // and any one reading of it will do.
            for _ in 0..3 {
                self.chip.run(Operation::Transfer(Buffer::One, source)).await?;
                if self.chip.compare(Buffer::One, source).await? {
                    break;
                }
            }
            self.chip.blank_buffer(kept).await?;
            if !data.is_empty() {
                self.chip.write_buffer(Buffer::One, offset, data).await?;
            }
            // A blank page equals the erased target, and must stay programmable.
            if !self.chip.compare(Buffer::One, target).await? {
                self.table[to].mark_written(index + 1);
                if !self.chip.attempt(Operation::Program(Buffer::One, target)).await?
                    || !self.chip.compare(Buffer::One, target).await?
                {
                    return Ok(false);
                }
            }
        }
        // The compares cannot tell whether the edit reached the buffer.
        let cut = edit.keep.min(self.block_size());
        Ok(self.chip.holds(self.address(to) + edit.at, edit.data).await?
            && self.chip.is_blank(self.address(to) + cut, cut.next_multiple_of(size) - cut).await?)
    }
}
