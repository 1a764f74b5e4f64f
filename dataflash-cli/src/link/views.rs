//! Two ways for the driver to use a [`Mirror`]: on a simulated copy, and on the chip itself.

use std::io;
use std::ops::Range;
use std::time::Duration;

use dataflash_sim::Sim;

use super::mirror::{Mirror, Trust};
use super::port::Port;
use super::spec::{BLOCK_PAGES, Spec};

/// What a frame does to the array.
enum Access {
    None,
    /// From this byte on.
    Read(usize),
    /// Copies a page to a buffer, or compares the two.
    Look(usize),
    /// Programs a page without erasing it.
    Program(usize),
    Erase(Range<usize>),
}

impl Access {
    /// Classifies a frame. It knows only the commands that the driver sends on a `Link`.
    fn of(header: &[u8], spec: Spec) -> Self {
        let &[opcode, high, middle, low, ..] = header else { return Self::None };
        let (address, stride) =
            (u32::from_be_bytes([0, high, middle, low]) as usize, spec.page_size.next_power_of_two());
        let (page, sector) = (address / stride, spec.part.sector_pages() as usize);
        match opcode {
            0x0B => Self::Read(page * spec.page_size + address % stride),
            0x53 | 0x55 | 0x60 | 0x61 => Self::Look(page),
            0x02 | 0x88 | 0x89 => Self::Program(page),
            0x81 | 0x83 | 0x86 => Self::Erase(page..page + 1),
            0x50 => Self::Erase(page..page + BLOCK_PAGES),
            0x7C => Self::Erase(page..(page + 1).next_multiple_of(sector)),
            0xC7 => Self::Erase(0..spec.part.pages() as usize),
            _ => Self::None,
        }
    }
}

/// A simulated copy of the chip, which is filled in as it is read. Nothing done to it reaches the chip.
pub struct Shadow {
    sim: Sim<'static>,
    mirror: Mirror,
    /// For each page, whether the copy has changed it.
    changed: Vec<bool>,
}

impl Shadow {
    pub fn new(blank: Sim<'static>, mirror: Mirror) -> Self {
        Self { changed: vec![false; blank.pages() as usize], sim: blank, mirror }
    }

    fn fill_page(&self, page: usize) -> io::Result<()> {
        let size = self.mirror.spec.page_size;
        if !self.changed[page] {
            self.sim.poke(page * size, &self.mirror.read(page * size..(page + 1) * size, Trust::Once)?);
        }
        Ok(())
    }
}

impl Port for Shadow {
    fn frame(&mut self, header: &[u8], output: &[u8], input: &mut [u8]) -> io::Result<()> {
        let size = self.mirror.spec.page_size;
        match Access::of(header, self.mirror.spec) {
            Access::None => {}
            Access::Read(mut at) => {
                let end = at + input.len();
                while at < end {
                    let next = (at + 1).next_multiple_of(size).min(end);
                    if !self.changed[at / size] {
                        self.sim.poke(at, &self.mirror.serve(at..next)?);
                    }
                    at = next;
                }
            }
            Access::Look(page) => self.fill_page(page)?,
            Access::Program(page) => {
                self.fill_page(page)?;
                self.changed[page] = true;
            }
            Access::Erase(pages) => self.changed[pages].fill(true),
        }
        self.sim.frame(header, output, input)
    }

    fn delay(&mut self, time: Duration) {
        Port::delay(&mut self.sim, time);
    }

    fn max_transfer(&self) -> usize {
        usize::MAX
    }
}

/// The live chip itself. Until the first write, reads are answered from the mirror where possible.
pub struct Through {
    mirror: Mirror,
    written: bool,
}

impl Through {
    pub fn new(mirror: Mirror) -> Self {
        Self { mirror, written: false }
    }
}

impl Port for Through {
    fn frame(&mut self, header: &[u8], output: &[u8], input: &mut [u8]) -> io::Result<()> {
        match Access::of(header, self.mirror.spec) {
            _ if self.written => {}
            Access::Read(at) => {
                return self.mirror.serve(at..at + input.len()).map(|bytes| input.copy_from_slice(&bytes));
            }
            Access::Program(_) | Access::Erase(_) => {
                self.written = true;
                self.mirror.forget();
            }
            Access::None | Access::Look(_) => {}
        }
        self.mirror.link.port.borrow_mut().frame(header, output, input)
    }

    fn delay(&mut self, time: Duration) {
        self.mirror.link.port.borrow_mut().delay(time);
    }

    fn max_transfer(&self) -> usize {
        self.mirror.link.port.borrow().max_transfer()
    }
}
