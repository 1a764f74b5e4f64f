//! One SPI frame as the chip sees it: a header, then data, then an action when chip select rises.

use crate::{
    Breach, Tear,
    cells::Extent,
    chip::{Chip, Time, micros},
    command::{self, Command, Decoded, Setting},
    model::{BLOCK_PAGES, Series},
    operation::{Job, ProgramKind},
    power::Mode,
    registers::USER_BYTES,
};

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Opcode,
    /// Waiting for a header of this length.
    Header(Command, usize),
    Data(Command),
    Ignored,
}

#[derive(Default)]
pub(crate) struct Frame {
    phase: Phase,
    header: [u8; 8],
    header_len: usize,
    page: u32,
    /// The addressed byte.
    start: usize,
    /// The next byte of the page or buffer.
    byte: usize,
    /// Data bytes so far.
    count: usize,
    /// The unstable page that `State::view` holds, so that one read sees one version.
    viewed: Option<u32>,
    read_suspended: bool,
}

fn after(bytes: &[u8], skip: usize) -> &[u8] {
    bytes.get(skip..).unwrap_or_default()
}

impl Chip<'_> {
    /// Clocks bytes through the chip. Each of `tx` and `rx` is empty or of the full length. An
    /// empty `tx` sends zeros, and `rx` keeps its content where the chip drives nothing.
    pub fn shift(&mut self, frame: &mut Frame, tx: &[u8], rx: &mut [u8], lanes: u8) {
        let len = tx.len().max(rx.len());
        let byte_time = Time::from(self.state.byte_time >> lanes.trailing_zeros());
        let end = self.state.now + byte_time * len as Time;
        let mut done = 0;
        while done < len && matches!(frame.phase, Phase::Opcode | Phase::Header(..)) {
            let began = self.state.now;
            self.state.now += byte_time;
            frame.header[frame.header_len] = tx.get(done).copied().unwrap_or(0);
            frame.header_len += 1;
            done += 1;
            let outcome = match lanes {
                1 => self.header_byte(frame, began),
                _ => Err(Breach::WrongLanes { opcode: frame.header[0], lanes }),
            };
            self.judge(frame, outcome);
        }
        if let (Phase::Data(command), true) = (frame.phase, done < len) {
            let rx = rx.get_mut(done..).unwrap_or_default();
            let outcome = self.data(frame, command, after(tx, done), rx, lanes);
            frame.count += len - done;
            self.judge(frame, outcome);
        }
        self.state.now = end;
    }

    fn judge(&mut self, frame: &mut Frame, outcome: Result<(), Breach>) {
        if let Err(breach) = outcome {
            if !(self.state.restarted_unseen && matches!(breach, Breach::WriteTooEarly { .. })) {
                self.state.log.report(breach);
            }
            frame.phase = Phase::Ignored;
        }
    }

    fn header_byte(&mut self, frame: &mut Frame, began: Time) -> Result<(), Breach> {
        let opcode = frame.header[0];
        if let Phase::Opcode = frame.phase {
            self.settle();
            if self.state.reset_low_since.is_some() {
                return Err(Breach::InReset { opcode });
            }
            if began < self.state.awake_at {
                return Err(Breach::Waking { opcode });
            }
            if self.state.mode != Mode::Awake {
                match opcode {
                    0x9F | 0xD7 | 0xAB => frame.phase = Phase::Ignored,
                    // One dummy byte may accompany the pulse that ends ultra-deep power-down.
                    _ if self.state.mode == Mode::UltraDeep && frame.header_len == 1 => {}
                    _ => return Err(Breach::Asleep { opcode }),
                }
                return Ok(());
            }
            match command::decode(self.state.config.model, &frame.header[..frame.header_len]) {
                Decoded::Incomplete => {}
                Decoded::Unknown => return Err(Breach::UnknownOpcode { opcode }),
                Decoded::Known(command, len) => {
                    self.state.admit(command, opcode)?;
                    frame.phase = Phase::Header(command, len);
                }
            }
        }
        match frame.phase {
            Phase::Header(command, len) if len == frame.header_len => self.open(frame, command),
            _ => Ok(()),
        }
    }

    /// Takes the address from a complete header.
    fn open(&mut self, frame: &mut Frame, command: Command) -> Result<(), Breach> {
        use Command::*;
        let at = if command == Write(Setting::Lockdown) { 4 } else { 1 };
        let address = u32::from_be_bytes([0, frame.header[at], frame.header[at + 1], frame.header[at + 2]]);
        let byte_bits = self.state.page_size.next_power_of_two().trailing_zeros();
        frame.page = (address >> byte_bits) & (self.state.part.pages - 1);
        if !matches!(command, Write(_)) {
            frame.start = (address & ((1 << byte_bits) - 1)) as usize;
            frame.byte = frame.start;
        }
        frame.phase = Phase::Data(command);
        match command {
            Program(_) | ProgramBytes | Transfer(_) | Compare(_)
                if self.state.in_suspended_sector(frame.page) =>
            {
                return Err(Breach::Suspended { opcode: frame.header[0] });
            }
            Rewrite(buffer) => self.transfer(frame.page, buffer),
            _ => {}
        }
        Ok(())
    }

    fn data(
        &mut self,
        frame: &mut Frame,
        command: Command,
        tx: &[u8],
        rx: &mut [u8],
        lanes: u8,
    ) -> Result<(), Breach> {
        use Command::*;
        let opcode = frame.header[0];
        let len = tx.len().max(rx.len());
        let (size, part) = (self.state.page_size, self.state.part);
        if lanes != command::lanes(opcode) {
            return Err(Breach::WrongLanes { opcode, lanes });
        }
        match command {
            Rewrite(_) if part.series != Series::E => {
                return Err(Breach::UnexpectedData { opcode });
            }
            ReadArray | ReadPage | ReadBuffer(_) | WriteBuffer(_) | ProgramThrough(_) | ProgramBytes
            | Rewrite(_)
                if frame.start >= size =>
            {
                return Err(Breach::ByteAddress { opcode, byte: frame.start as u32 });
            }
            ReadArray | ReadPage | ReadBuffer(_) => self.read(frame, command, len, rx),
            WriteBuffer(buffer) | ProgramThrough(buffer) | Rewrite(buffer) => {
                self.fill_buffer(frame, buffer, size, len, tx)
            }
            ProgramBytes => self.fill_buffer(frame, 0, size, len, tx),
            Write(Setting::ProgramProtection) => self.fill_buffer(frame, 0, part.sectors(), len, tx),
            Write(Setting::ProgramSecurity) => self.fill_buffer(frame, 0, USER_BYTES, len, tx),
            Status => {
                for (index, out) in (frame.count..).zip(rx) {
                    self.settle();
                    *out = self.state.status()[index % 2];
                    self.state.now += Time::from(self.state.byte_time);
                }
            }
            Id => {
                let extended = u8::from(part.series != Series::D);
                let id = [0x1F, part.device_id[0], part.device_id[1], extended, 0];
                let id = after(&id[..4 + usize::from(extended)], frame.count);
                rx.iter_mut().zip(id).for_each(|(out, byte)| *out = *byte);
            }
            ReadConfiguration => rx.fill(u8::from(self.state.registers.quad) << 7 | 0x08),
            ReadLockdown if !self.state.config.has_lockdown => {}
            ReadProtection | ReadLockdown | ReadSecurity => {
                let state = &mut *self.state;
                let register = match command {
                    ReadProtection => &state.registers.protection[..part.sectors()],
                    ReadLockdown => &state.registers.lockdown[..part.sectors()],
                    _ => &state.registers.security,
                };
                for (index, out) in (frame.count..).zip(rx) {
                    *out = register.get(index).copied().unwrap_or_else(|| state.rng.u8(..));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn fill_buffer(&mut self, frame: &mut Frame, buffer: usize, wrap: usize, len: usize, tx: &[u8]) {
        let mut done = 0;
        while done < len {
            let step = (len - done).min(wrap - frame.byte);
            let target = &mut self.state.buffers[buffer][frame.byte..][..step];
            match tx.get(done..done + step) {
                Some(data) => target.copy_from_slice(data),
                None => target.fill(0),
            }
            done += step;
            frame.byte = (frame.byte + step) % wrap;
        }
    }

    fn read(&mut self, frame: &mut Frame, command: Command, len: usize, rx: &mut [u8]) {
        let size = self.state.page_size;
        let mut done = 0;
        while done < len {
            let step = (len - done).min(size - frame.byte);
            if let Some(out) = rx.get_mut(done..done + step) {
                match command {
                    Command::ReadBuffer(buffer) => {
                        out.copy_from_slice(&self.state.buffers[buffer][frame.byte..][..step])
                    }
                    _ => self.read_cells(frame, out),
                }
            }
            done += step;
            frame.byte += step;
            if frame.byte == size {
                frame.byte = 0;
                if command == Command::ReadArray {
                    frame.page = (frame.page + 1) & (self.state.part.pages - 1);
                }
            }
        }
    }

    fn read_cells(&mut self, frame: &mut Frame, out: &mut [u8]) {
        let bytes = frame.byte..frame.byte + out.len();
        if self.state.in_suspended_sector(frame.page) {
            if !core::mem::replace(&mut frame.read_suspended, true) {
                self.state.log.report(Breach::Suspended { opcode: frame.header[0] });
            }
            self.state.rng.fill(out);
        } else if self.memory.record(frame.page).shadow.is_some() {
            if frame.viewed.replace(frame.page) != Some(frame.page) {
                self.sample(frame.page);
            }
            out.copy_from_slice(&self.state.view[bytes]);
        } else {
            out.copy_from_slice(&self.memory.cells(frame.page)[bytes]);
        }
    }

    /// Ends the frame when chip select rises.
    pub fn release(&mut self, frame: &Frame) {
        const DEEP_EXIT_US: u32 = 35; // tRDPD
        self.settle();
        let state = &mut *self.state;
        let wake_us = match (state.mode, frame.phase) {
            _ if state.reset_low_since.is_some() => return,
            (Mode::Awake, Phase::Data(command)) => return self.execute(frame, command),
            (Mode::Deep, _) if frame.header[0] == 0xAB => DEEP_EXIT_US,
            (Mode::UltraDeep, _) => state.config.model.ultra_deep_exit_us(),
            _ => return,
        };
        state.mode = Mode::Awake;
        state.awake_at = state.now + micros(wake_us);
    }

    fn execute(&mut self, frame: &Frame, command: Command) {
        use Command::*;
        const BYTE_PROGRAM_US: u32 = 8; // tBP
        let state = &mut *self.state;
        let (part, page, delays) = (state.part, frame.page, state.part.series.delays());
        let whole = Extent { start: 0, len: state.page_size };
        let (program, erase_program) = (state.time(part.program), state.time(part.erase_program));
        match command {
            Program(buffer) => self.start_program(page, buffer, whole, ProgramKind::Plain, program),
            EraseProgram(buffer) | ProgramThrough(buffer) => {
                self.start_program(page, buffer, whole, ProgramKind::WithErase, erase_program);
            }
            Rewrite(buffer) => self.start_program(page, buffer, whole, ProgramKind::Rewrite, erase_program),
            ProgramBytes if frame.count > 0 => {
                let extent = Extent { start: frame.start, len: frame.count.min(whole.len) };
                let time = micros(BYTE_PROGRAM_US * extent.len as u32).min(program);
                self.start_program(page, 0, extent, ProgramKind::Plain, time);
            }
            ErasePage | EraseBlock | EraseSector | EraseChip => {
                let block = page - page % BLOCK_PAGES;
                let sector = part.pages_of(part.sector_of(page));
                let (pages, span) = match command {
                    ErasePage => (page..page + 1, part.page_erase),
                    EraseBlock => (block..block + BLOCK_PAGES, part.block_erase),
                    EraseSector if block == 0 => (0..BLOCK_PAGES, part.sector_erase),
                    EraseSector => (sector.start.max(BLOCK_PAGES)..sector.end, part.sector_erase),
                    _ => (0..part.pages, part.chip_erase),
                };
                let time = state.time(span);
                self.start_erase(pages, time);
            }
            Transfer(buffer) => state.run(Job::Transfer { page, buffer }, state.time(delays.transfer)),
            Compare(buffer) => state.run(Job::Compare { page, buffer }, state.time(delays.compare)),
            Suspend => state.suspend(),
            Resume => state.resume(),
            Protect(on) => state.registers.protect = on || state.registers.protect && state.wp_asserted(),
            Write(setting) => state.start_setting(setting, page),
            DeepPowerDown => state.mode = Mode::Deep,
            UltraDeepPowerDown => {
                state.mode = Mode::UltraDeep;
                state.scramble_buffers();
            }
            Reset => {
                self.interrupt(Tear::Partial);
                self.state.run(Job::Reset, micros(delays.software_reset));
            }
            _ => {}
        }
    }
}
