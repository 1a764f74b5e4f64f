//! The probes, each of which tests a behaviour that the driver and the simulator assume of a chip. No probe
//! changes the chip permanently.

use dataflash_core::{Block, Buffer, Bus, Error, Lanes, Operation, Page, PowerDown, SectorSet};

use super::bench::{Bench, Finding, Result};
use crate::image::marks::{self, ERASED};
use crate::link::Link;
use crate::link::spec::{BLOCK_PAGES, Spec};

/// Only `block` is written, and it is left blank. `buffers` are those that the part has.
pub fn run(link: &Link, spec: Spec, buffers: &[Buffer], block: Option<Block>) -> Vec<(String, Finding)> {
    let bench = &mut Bench::new(link, spec);
    registers(bench);
    buffers.iter().for_each(|&buffer| buffer_alone(bench, buffer));
    if buffers.contains(&Buffer::Two) {
        bench.probe("the two buffers are separate", |it| {
            it.load(Buffer::One, 1)?;
            it.load(Buffer::Two, 2)?;
            Ok(it.buffer(Buffer::One)? == it.pattern(1) && it.buffer(Buffer::Two)? == it.pattern(2))
        });
    }
    sleep(bench);
    if let Some(block) = block {
        writes(bench, buffers, block);
    }
    std::mem::take(&mut bench.findings)
}

fn registers(bench: &mut Bench) {
    bench.probe("ID (9Fh)", |it| Ok(Finding::Fact(hex::encode_upper(&it.chip.read_id()?[..4]))));
    // The mask leaves out the bits that depend on the past: the last compare, and protection.
    bench.probe("status: ready, density and page size", |it| {
        Ok(Finding::Fact(format!("{:08b}", it.chip.status()?.bytes()[0] & 0xBD)))
    });
    bench.probe("the status repeats within a frame", |it| {
        let (copies, len) = (it.raw::<4>(&[0xD7])?, 1 + usize::from(it.spec.part.has_byte_writes()));
        Ok(copies[..len] == copies[len..2 * len])
    });
    // The driver notices a dip in the supply by this bit. Protection that the user has set up is left alone.
    bench.probe("the status shows protection on and off", |it| {
        if it.chip.status()?.protection_enabled() || it.chip.protected_sectors()? != SectorSet::EMPTY {
            return Ok(Finding::NotSeen("in use"));
        }
        let (on, off) = (it.chip.set_protection_enabled(true), it.chip.set_protection_enabled(false));
        on.and(off).map(|()| true.into())
    });
}

/// The name of a probe that is run for each buffer.
fn named(buffer: Buffer, name: &str) -> String {
    if buffer == Buffer::Two { format!("buffer 2: {name}") } else { name.into() }
}

fn buffer_alone(bench: &mut Bench, buffer: Buffer) {
    bench.probe(named(buffer, "a buffer reads back"), |it| {
        it.load(buffer, 3)?;
        Ok(it.buffer(buffer)? == it.pattern(3))
    });
    bench.probe(named(buffer, "a short write changes only its bytes"), |it| {
        let mut expected = it.pattern(3);
        expected[100..104].copy_from_slice(b"four");
        it.chip.write_buffer(buffer, 100, b"four")?;
        Ok(it.buffer(buffer)? == expected)
    });
    bench.probe(named(buffer, "a read wraps round at the buffer's end"), |it| {
        let (opcode, last) = (if buffer == Buffer::One { 0xD4 } else { 0xD6 }, it.spec.page_size - 1);
        let header = it.header(opcode, Page(0), last);
        Ok(it.raw(&header)? == [it.pattern(3)[last], it.pattern(3)[0]])
    });
}

fn sleep(bench: &mut Bench) {
    bench.probe("deep sleep ignores 9Fh", |it| {
        it.load(Buffer::One, 4)?;
        is_silent_in(it, PowerDown::Deep)
    });
    bench.probe("it wakes, and has kept the buffer", |it| Ok(it.buffer(Buffer::One)? == it.pattern(4)));
    if bench.spec.part.has_byte_writes() {
        bench.probe("ultra-deep sleep ignores 9Fh", |it| is_silent_in(it, PowerDown::UltraDeep));
        // The previous probe has already pulsed chip select.
        bench.probe("it wakes by chip select", |it| Ok(it.raw::<4>(&[0x9F])? == it.chip.read_id()?[..4]));
    }
}

fn is_silent_in(bench: &mut Bench, depth: PowerDown) -> Result<bool> {
    let id = bench.chip.read_id()?;
    bench.chip.power_down(depth)?;
    bench.link.delay_us(100);
    let is_silent = bench.raw::<4>(&[0x9F])? != id[..4];
    // The frame above starts to wake the chip from ultra-deep sleep, so the chip needs time before the next
    // command.
    bench.link.delay_us(1_000);
    Ok(is_silent)
}

fn writes(bench: &mut Bench, buffers: &[Buffer], block: Block) {
    let pages: [Page; BLOCK_PAGES] = std::array::from_fn(|at| Page(block.0 * BLOCK_PAGES as u32 + at as u32));
    bench.probe("block erase", |it| it.time(Operation::EraseBlock(block)));
    buffers.iter().zip(pages).for_each(|(&buffer, page)| buffer_and_page(bench, buffer, page));
    page_erase(bench, [pages[2], pages[3], pages[4]]);
    while_busy(bench, buffers, pages[5]);
    if bench.spec.part.has_byte_writes() {
        byte_writes(bench, pages[6]);
        suspend_and_reset(bench, block, pages[2]);
        bench.probe("EPE was set by a good erase or program", |it| Ok(it.write_failed));
    }
    bench.probe("a block erase leaves FFh in all eight pages", |it| {
        pages.iter().try_for_each(|&page| it.overwrite(page, 5))?;
        it.chip.run(Operation::EraseBlock(block))?;
        Ok(marks::is_blank(&it.pages(pages[0], BLOCK_PAGES)?))
    });
    bench.probe("the block is left blank", |it| {
        for page in pages {
            if !marks::is_blank(&it.pages(page, 1)?) {
                it.chip.run(Operation::ErasePage(page))?;
            }
        }
        Ok(marks::is_blank(&it.pages(pages[0], BLOCK_PAGES)?))
    });
}

/// Each command that moves or compares data between a buffer and a blank `page`.
fn buffer_and_page(bench: &mut Bench, buffer: Buffer, page: Page) {
    // The other buffer must not happen to hold the same bytes.
    let (old, new) = (10 + buffer as usize, 20 + buffer as usize);
    bench.probe(named(buffer, "compare finds a blank page and data equal"), |it| {
        it.load(buffer, old)?;
        it.chip.compare(buffer, page)
    });
    bench.probe(named(buffer, "page program"), |it| it.time(Operation::Program(buffer, page)));
    bench.probe(named(buffer, "the page reads back"), |it| Ok(it.pages(page, 1)? == it.pattern(old)));
    bench.probe(named(buffer, "the buffer is kept, and compares equal"), |it| it.chip.compare(buffer, page));
    bench.probe(named(buffer, "compare misses one bit in the last byte"), |it| {
        let last = it.spec.page_size - 1;
        let wrong = it.pattern(old)[last] ^ 1;
        it.chip.write_buffer(buffer, last as u32, &[wrong])?;
        it.chip.compare(buffer, page)
    });
    bench.probe(named(buffer, "erase and program"), |it| {
        it.load(buffer, new)?;
        it.time(Operation::EraseAndProgram(buffer, page))
    });
    bench.probe(named(buffer, "it replaces old data"), |it| Ok(it.pages(page, 1)? == it.pattern(new)));
    bench.probe(named(buffer, "page to buffer"), |it| {
        it.load(buffer, old)?;
        it.time(Operation::Transfer(buffer, page))
    });
    bench.probe(named(buffer, "the buffer then holds the page"), |it| {
        Ok(it.buffer(buffer)? == it.pattern(new))
    });
    bench.probe(named(buffer, "a buffer write ignores the page address"), |it| {
        let header = it.header(if buffer == Buffer::One { 0x84 } else { 0x87 }, page, 1);
        it.link.write(&header[..4], Lanes::One, &[ERASED]).map_err(Error::Bus)?;
        Ok(it.buffer(buffer)?[1] == ERASED && it.pages(page, 1)? == it.pattern(new))
    });
}

fn page_erase(bench: &mut Bench, pages @ [before, page, after]: [Page; 3]) {
    bench.probe("a read runs on into the next page", |it| {
        pages.into_iter().zip(30..).try_for_each(|(page, seed)| it.overwrite(page, seed))?;
        let last = it.spec.page_size - 1;
        let header = it.header(0x0B, before, last);
        Ok(it.raw(&header)? == [it.pattern(30)[last], it.pattern(31)[0]])
    });
    bench.probe("page erase", |it| it.time(Operation::ErasePage(page)));
    bench.probe("it leaves FFh in the page", |it| Ok(marks::is_blank(&it.pages(page, 1)?)));
    bench.probe("it leaves its neighbours alone", |it| {
        Ok(it.pages(before, 1)? == it.pattern(30) && it.pages(after, 1)? == it.pattern(32))
    });
}

/// Tests what works while the chip is busy. A fast write loads the next page during a program, and a start-up
/// may meet a busy chip.
fn while_busy(bench: &mut Bench, buffers: &[Buffer], page: Page) {
    bench.probe("a busy chip gives its ID", |it| {
        let id = it.chip.read_id()?;
        it.load(Buffer::One, 40)?;
        it.chip.start(Operation::EraseAndProgram(Buffer::One, page))?;
        let (found, was_busy) = (it.raw::<4>(&[0x9F])?, !it.chip.status()?.is_ready());
        it.chip.wait()?;
        Ok(if was_busy { (found == id[..4]).into() } else { Finding::TOO_QUICK })
    });
    if buffers.contains(&Buffer::Two) {
        bench.probe("buffer 2 loads while buffer 1 programs", |it| {
            it.load(Buffer::One, 41)?;
            it.chip.start(Operation::EraseAndProgram(Buffer::One, page))?;
            it.load(Buffer::Two, 42)?;
            Ok(it.buffer(Buffer::Two)? == it.pattern(42) && it.pages(page, 1)? == it.pattern(41))
        });
    }
}

/// Tests byte writes into a page that was programmed as a whole. The driver does that after it has moved a
/// partly written page.
fn byte_writes(bench: &mut Bench, page: Page) {
    let mut expected = vec![ERASED; bench.spec.page_size];
    expected[..8].copy_from_slice(b"by whole");
    bench.probe("write of 8 bytes", |it| {
        it.chip.write_buffer(Buffer::One, 0, &expected)?;
        it.chip.run(Operation::Program(Buffer::One, page))?;
        it.load(Buffer::One, 50)?;
        it.time(Operation::ProgramBytes(page, 8, b"by bytes"))
    });
    expected[8..16].copy_from_slice(b"by bytes");
    bench.probe("it takes after a program of FFh, and no others", |it| Ok(it.pages(page, 1)? == expected));
    bench.probe("its bytes stay in buffer 1", |it| Ok(it.buffer(Buffer::One)?[8..16] == expected[8..16]));
}

/// Tests suspend and reset during an erase of `block`. `page` must lie in that block, and hold data.
fn suspend_and_reset(bench: &mut Bench, block: Block, page: Page) {
    bench.probe("an erase can be suspended and resumed", |it| {
        it.chip.start(Operation::EraseBlock(block))?;
        let is_shown = match it.chip.suspend() {
            Err(Error::Unsupported) => return Ok(Finding::NotSeen("no such command")),
            Ok(false) => return Ok(Finding::TOO_QUICK),
            suspended => suspended? && it.chip.status()?.erase_suspended(),
        };
        it.chip.resume()?;
        Ok((marks::is_blank(&it.pages(page, 1)?) && is_shown).into())
    });
    bench.probe("a reset in an erase leaves it ready, EPE clear", |it| {
        it.chip.start(Operation::EraseBlock(block))?;
        it.chip.reset()?;
        let status = it.chip.status()?;
        Ok(status.is_ready() && !status.write_failed())
    });
}
