//! The model of the flash: a byte array that says what `DataFlash` must hold.

pub mod life;
pub mod scenario;
pub mod workloads;

use std::ops::Range;

use dataflash_core::geometry::Any;
use dataflash_core::{Bus, Config, DataFlash};
use dataflash_sim::{BusError, Sim};

use crate::{FlashError, mounted, noise};

/// One call that changes the flash. Offsets and lengths are in bytes.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Call {
    Erase(Range<u32>),
    Write(u32, Vec<u8>),
    WriteAndReadBack(u32, Vec<u8>),
    WriteBytes(u32, Vec<u8>),
    Replace(u32, Vec<u8>),
    Maintain,
}

/// Makes a [`Call`] on a blocking driver, or with `await` on an async one.
#[macro_export]
macro_rules! call_flash {
    ($flash:expr, $call:expr $(, $await:tt)?) => {
        match $call {
            $crate::flash_model::Call::Erase(range) => $flash.erase(range.start, range.end)$(.$await)?,
            $crate::flash_model::Call::Write(at, data) => $flash.write(*at, data)$(.$await)?,
            $crate::flash_model::Call::WriteAndReadBack(at, data) => $flash.write_and_read_back(*at, data)$(.$await)?,
            $crate::flash_model::Call::WriteBytes(at, data) => $flash.write_bytes(*at, data)$(.$await)?,
            $crate::flash_model::Call::Replace(at, data) => $flash.replace(*at, data)$(.$await)?,
            $crate::flash_model::Call::Maintain => $flash.maintain()$(.$await)?.map(drop),
        }
    };
}

/// The expected contents.
#[derive(Clone)]
pub struct FlashModel {
    bytes: Vec<u8>,
    /// False where an interrupted call may have left anything.
    known: Vec<bool>,
    /// The interrupted calls of `replace`: an offset, and the known bytes that lay there before.
    undecided: Vec<(usize, Vec<Option<u8>>)>,
    /// The bytes in a page.
    pub page: u32,
    /// The bytes in a block.
    pub block: u32,
}

impl FlashModel {
    /// Fills the volume with static data, as a factory would, leaving its journal blank.
    pub fn preload(sim: &Sim<'_>, config: Config) -> Self {
        let mut flash = mounted(sim, config);
        let bytes = noise(1, flash.capacity());
        sim.poke(crate::physical(&mut flash, 0), &bytes);
        Self {
            known: vec![true; bytes.len()],
            undecided: vec![],
            bytes,
            page: flash.page_size(),
            block: flash.block_size(),
        }
    }

    /// The logical blocks.
    pub fn blocks(&self) -> u32 {
        self.bytes.len() as u32 / self.block
    }

    /// The call that erases a block.
    pub fn erase(&self, block: u32) -> Call {
        Call::Erase(block * self.block..(block + 1) * self.block)
    }

    /// The call that writes `pages` of noise from a page of a block on.
    pub fn write(&self, block: u32, page: u32, pages: u32, seed: u64) -> Call {
        Call::Write(block * self.block + page * self.page, noise(seed, (pages * self.page) as usize))
    }

    /// Makes a call, and notes its outcome.
    pub fn run(
        &mut self,
        flash: &mut DataFlash<impl Bus<Error = BusError>, Any>,
        call: &Call,
    ) -> Result<(), FlashError> {
        let result = call_flash!(flash, call);
        self.note(call, result.is_ok());
        result
    }

    /// Notes a call that was acknowledged, or else interrupted.
    pub fn note(&mut self, call: &Call, acknowledged: bool) {
        let blank;
        let (at, data) = match call {
            Call::Erase(range) => {
                blank = vec![0xFF; range.len()];
                (range.start as usize, &blank)
            }
            Call::Write(at, data)
            | Call::WriteAndReadBack(at, data)
            | Call::WriteBytes(at, data)
            | Call::Replace(at, data) => (*at as usize, data),
            Call::Maintain => return,
        };
        let range = at..at + data.len();
        self.undecided.retain(|(start, old)| start + old.len() <= range.start || range.end <= *start);
        if matches!(call, Call::Replace(..)) && !acknowledged {
            self.undecided
                .push((at, range.clone().map(|at| self.known[at].then_some(self.bytes[at])).collect()));
        }
        self.bytes[range.clone()].copy_from_slice(data);
        self.known[range].fill(acknowledged);
    }

    /// Panics unless every acknowledged byte is there.
    #[track_caller]
    pub fn check(&self, flash: &mut DataFlash<impl Bus, Any>) {
        (0..self.blocks()).for_each(|block| self.check_block(flash, block));
    }

    /// The same for one block.
    #[track_caller]
    pub fn check_block(&self, flash: &mut DataFlash<impl Bus, Any>, block: u32) {
        let mut found = vec![0; self.block as usize];
        flash.read(block * self.block, &mut found).unwrap();
        self.check_bytes(block, &found);
    }

    /// Panics unless a block may read as `found`.
    #[track_caller]
    pub fn check_bytes(&self, block: u32, found: &[u8]) {
        let start = (block * self.block) as usize;
        let expected = &self.bytes[start..][..found.len()];
        if found == expected {
            return;
        }
        let wrong = (0..found.len()).find(|&i| self.known[start + i] && found[i] != expected[i]);
        assert_eq!(wrong, None, "a byte of logical block {block} was lost");
        for (at, old) in self.undecided.iter().filter(|(at, _)| at / found.len() == block as usize) {
            let (found, new) = (&found[at - start..][..old.len()], &self.bytes[*at..][..old.len()]);
            let is_old = old.iter().zip(found).all(|(old, found)| old.is_none_or(|old| old == *found));
            assert!(is_old || found == new, "a replace in logical block {block} is half done");
        }
    }

    /// Mounts afresh and checks.
    #[track_caller]
    pub fn check_cold(&self, sim: &Sim<'_>, config: Config) {
        self.check(&mut mounted(sim, config));
    }
}
