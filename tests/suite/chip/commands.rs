//! The exact bus bytes of every command, worked out from the datasheets' tables.

use std::cell::RefCell;

use dataflash_core::geometry::Any;
use dataflash_core::{
    Block, Buffer, Bus, Chip, Config, DataFlash, Error, Lanes, Operation, Page, Part, Permanent, PowerDown,
    ReadCommand, Sector, SectorSet,
};
use dataflash_sim::{BusError, Model, Sim};
use dataflash_tests::{FlashError, chip, noise, part};
use embedded_hal::spi::{self, SpiDevice};

/// A bus of any width that notes what is sent.
pub struct Spy<'a> {
    pub sim: &'a Sim<'static>,
    pub sent: &'a RefCell<Vec<Vec<u8>>>,
    pub lanes: Lanes,
    pub clock_hz: Option<u32>,
}

impl Bus for Spy<'_> {
    type Error = BusError;

    fn write(&mut self, header: &[u8], lanes: Lanes, data: &[u8]) -> Result<(), BusError> {
        self.sent.borrow_mut().push([header, data].concat());
        match lanes {
            Lanes::One => {
                self.sim.spi().transaction(&mut [spi::Operation::Write(header), spi::Operation::Write(data)])
            }
            _ => self.sim.spi().write_wide(header, lanes as u8, data),
        }
    }

    fn read(&mut self, header: &[u8], lanes: Lanes, data: &mut [u8]) -> Result<(), BusError> {
        self.sent.borrow_mut().push(header.to_vec());
        match lanes {
            Lanes::One => {
                self.sim.spi().transaction(&mut [spi::Operation::Write(header), spi::Operation::Read(data)])
            }
            _ => self.sim.spi().read_wide(header, lanes as u8, data),
        }
    }

    fn delay_us(&mut self, us: u32) {
        self.sim.advance(std::time::Duration::from_micros(us.into()));
    }

    fn lanes(&self) -> Lanes {
        self.lanes
    }

    fn clock_hz(&self) -> Option<u32> {
        self.clock_hz
    }
}

type Spied<'a> = Chip<Spy<'a>, Any>;

#[derive(Clone, Copy)]
struct Bench {
    model: Model,
    binary: bool,
    lanes: Lanes,
    clock_hz: Option<u32>,
}

const E: Bench = Bench { model: Model::At45db161e, binary: false, lanes: Lanes::One, clock_hz: None };
const D: Bench = Bench { model: Model::At45db161d, ..E };
const DQ: Bench = Bench { model: Model::At45dq161, ..E };

impl Bench {
    /// The frames of a call as hex, without status polls and without the register reads that
    /// check it.
    fn run<T>(
        self,
        call: impl FnOnce(&mut Spied<'_>) -> Result<T, FlashError>,
    ) -> (Result<T, FlashError>, String) {
        let config = dataflash_sim::Config::new(self.model).binary_pages(self.binary);
        let (sim, sent) =
            (Sim::new(config.spi_hz(self.clock_hz.unwrap_or(8_000_000).min(70_000_000))), RefCell::default());
        let spy = Spy { sim: &sim, sent: &sent, lanes: self.lanes, clock_hz: self.clock_hz };
        let mut chip = Chip::with_part(spy, Any, part(self.model));
        chip.identify().unwrap();
        sent.take();
        let result = call(&mut chip);
        sim.assert_clean();
        let hex =
            |frame: &Vec<u8>| frame.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ");
        let frames = sent.take();
        let shown = |frame: &&Vec<u8>| {
            frames.len() == 1
                || !matches!(frame.first(), None | Some(0xD7 | 0x32 | 0x35 | 0x77 | 0x3F | 0x9F))
        };
        (result, frames.iter().filter(shown).map(hex).collect::<Vec<_>>().join(", "))
    }

    #[track_caller]
    fn sends<T>(self, expected: &str, call: impl FnOnce(&mut Spied<'_>) -> Result<T, FlashError>) {
        let (result, sent) = self.run(call);
        assert_eq!((result.err(), sent.as_str()), (None, expected));
    }

    #[track_caller]
    fn refuses<T>(self, error: FlashError, call: impl FnOnce(&mut Spied<'_>) -> Result<T, FlashError>) {
        let (result, sent) = self.run(call);
        assert_eq!((result.err(), sent.as_str()), (Some(error), ""));
    }
}

const PAGE: Page = Page(0xABC);
const FOR_EVER: fn() -> Permanent = Permanent::this_cannot_be_undone;

#[test]
fn operations_send_the_bytes_of_tables_15_6_and_15_7() {
    use Buffer::{One, Two};
    use Operation::*;
    let table = [
        (Program(One, PAGE), "88 2A F0 00", "88 15 78 00"),
        (Program(Two, PAGE), "89 2A F0 00", "89 15 78 00"),
        (EraseAndProgram(One, PAGE), "83 2A F0 00", "83 15 78 00"),
        (EraseAndProgram(Two, PAGE), "86 2A F0 00", "86 15 78 00"),
        (ProgramThroughBuffer(One, PAGE, 0x123, &[7]), "82 2A F1 23 07", "82 15 79 23 07"),
        (ProgramThroughBuffer(Two, PAGE, 0x123, &[7]), "85 2A F1 23 07", "85 15 79 23 07"),
        (ProgramBytes(PAGE, 0x123, &[7, 8]), "02 2A F1 23 07 08", "02 15 79 23 07 08"),
        (ReadModifyWrite(One, PAGE, 0x123, &[7]), "58 2A F1 23 07", "58 15 79 23 07"),
        (ReadModifyWrite(Two, PAGE, 0x123, &[7]), "59 2A F1 23 07", "59 15 79 23 07"),
        (Rewrite(One, PAGE), "58 2A F0 00", "58 15 78 00"),
        (Rewrite(Two, PAGE), "59 2A F0 00", "59 15 78 00"),
        (Transfer(One, PAGE), "53 2A F0 00", "53 15 78 00"),
        (Transfer(Two, PAGE), "55 2A F0 00", "55 15 78 00"),
        (Compare(One, PAGE), "60 2A F0 00", "60 15 78 00"),
        (Compare(Two, PAGE), "61 2A F0 00", "61 15 78 00"),
        (ErasePage(PAGE), "81 2A F0 00", "81 15 78 00"),
        (EraseBlock(Block(0x157)), "50 2A E0 00", "50 15 70 00"),
        (EraseSector(Sector::ZeroA), "7C 00 00 00", "7C 00 00 00"),
        (EraseSector(Sector::ZeroB), "7C 00 20 00", "7C 00 10 00"),
        (EraseSector(Sector::Number(10)), "7C 28 00 00", "7C 14 00 00"),
        (EraseChip, "C7 94 80 9A", "C7 94 80 9A"),
    ];
    for (operation, standard, binary) in table {
        E.sends(standard, |chip| chip.run(operation));
        Bench { binary: true, ..E }.sends(binary, |chip| chip.run(operation));
    }
}

#[test]
fn reads_send_their_opcode_address_and_dummy_bytes() {
    use ReadCommand::*;
    let table = [
        (LowPower, "01", ""),
        (LowFrequency, "03", ""),
        (HighFrequency, "0B", " 00"),
        (HighestFrequency, "1B", " 00 00"),
        (Legacy, "E8", " 00 00 00 00"),
        (ReadCommand::Page, "D2", " 00 00 00 00"),
        (Dual, "3B", " 00"),
        (Quad, "6B", " 00"),
    ];
    for (command, opcode, dummies) in table {
        for (binary, size, address) in [(false, 528, "2A F1 23"), (true, 512, "15 79 23")] {
            let bench = Bench { binary, lanes: Lanes::Four, ..DQ };
            bench.sends(&format!("{opcode} {address}{dummies}"), |chip| {
                chip.read_with(command, PAGE.0 * size + 0x123, &mut [0; 3])
            });
        }
    }
}

#[test]
fn each_page_size_puts_the_page_above_its_own_byte_bits() {
    let table = [
        (Model::At45db041d, false, 264, "0B 02 47 07 00"),
        (Model::At45db041d, true, 256, "0B 01 23 FF 00"),
        (Model::At45db161d, false, 528, "0B 04 8E 0F 00"),
        (Model::At45db642d, false, 1056, "0B 09 1C 1F 00"),
        (Model::At45db642d, true, 1024, "0B 04 8F FF 00"),
    ];
    for (model, binary, size, last_byte_of_page_291) in table {
        Bench { model, binary, ..E }.sends(last_byte_of_page_291, |chip| chip.read(292 * size - 1, &mut [0]));
    }
}

#[test]
fn the_read_command_suits_the_stated_clock() {
    let table = [
        (E, 8, "01"),
        (E, 32, "03"),
        (E, 60, "0B"),
        (E, 80, "1B"),
        (D, 8, "03"),
        (D, 33, "03"),
        (D, 34, "0B"),
    ];
    for (bench, mhz, opcode) in table {
        let (_, sent) = Bench { clock_hz: Some(mhz * 1_000_000), ..bench }.run(|chip| chip.read(0, &mut [0]));
        assert_eq!(&sent[..2], opcode, "at {mhz} MHz");
    }
    let fast = Bench { clock_hz: Some(50_000_000), ..D };
    fast.refuses(Error::ClockTooFast { max_mhz: 33 }, |chip| {
        chip.read_with(ReadCommand::LowFrequency, 0, &mut [0])
    });
}

#[test]
fn buffer_commands_send_the_bytes_of_the_tables() {
    for binary in [false, true] {
        let bench = Bench { binary, ..DQ };
        for (buffer, [fast, slow, one, two, four]) in
            [(Buffer::One, ["D4", "D1", "84", "24", "44"]), (Buffer::Two, ["D6", "D3", "87", "27", "47"])]
        {
            bench.sends(&format!("{fast} 00 01 23 00"), |chip| chip.read_buffer(buffer, 0x123, &mut [0]));
            Bench { clock_hz: Some(8_000_000), ..bench }
                .sends(&format!("{slow} 00 01 23"), |chip| chip.read_buffer(buffer, 0x123, &mut [0]));
            for (lanes, opcode) in [(Lanes::One, one), (Lanes::Two, two), (Lanes::Four, four)] {
                Bench { lanes, ..bench }
                    .sends(&format!("{opcode} 00 01 23 07"), |chip| chip.write_buffer(buffer, 0x123, &[7]));
            }
        }
    }
}

#[test]
fn register_and_power_commands_send_the_bytes_of_tables_15_3_and_15_4() {
    for (binary, sector_10, other_size) in [(false, "28", "A6"), (true, "14", "A7")] {
        let bench = Bench { binary, ..DQ };
        bench.sends("9F", |chip| chip.read_id());
        bench.sends("D7", |chip| chip.status());
        bench.sends("32 00 00 00", |chip| chip.protected_sectors());
        bench.sends("35 00 00 00", |chip| chip.locked_sectors());
        bench.sends("77 00 00 00", |chip| chip.unique_id());
        bench.sends("3F", |chip| chip.quad_enabled());
        bench.sends("3D 2A 7F A9", |chip| chip.set_protection_enabled(true));
        bench.sends("3D 2A 7F 9A", |chip| chip.set_protection_enabled(false));
        let sectors = SectorSet::EMPTY.with(Sector::ZeroB).with(Sector::Number(2));
        bench.sends(&format!("3D 2A 7F CF, 3D 2A 7F FC 30 00 FF{}", " 00".repeat(13)), |chip| {
            chip.set_protected_sectors(&sectors)
        });
        bench.sends(&format!("3D 2A 7F 30 {sector_10} 00 00"), |chip| {
            chip.lock_down(Sector::Number(10), FOR_EVER())
        });
        bench.sends("34 55 AA 40", |chip| chip.freeze_lockdown(FOR_EVER()));
        bench.sends(&format!("9B 00 00 00{}", " 5A".repeat(64)), |chip| {
            chip.program_security_register(&[0x5A; 64], FOR_EVER())
        });
        bench.sends(&format!("3D 2A 80 {other_size}"), |chip| chip.set_binary_pages(!binary));
        bench.sends("3D 2A 81 66, 3D 2A 81 67", |chip| {
            chip.set_quad_enabled(true).and_then(|()| chip.set_quad_enabled(false))
        });
        bench.sends("B9, AB", |chip| chip.power_down(PowerDown::Deep).and_then(|()| chip.wake()));
        bench.sends("79", |chip| chip.power_down(PowerDown::UltraDeep).and_then(|()| chip.wake()));
        bench.sends("F0 00 00 00", |chip| chip.reset());
        bench.sends("81 00 00 00, B0, D0", |chip| {
            chip.start(Operation::ErasePage(Page(0)))?;
            chip.suspend()?;
            chip.resume()
        });
    }
    D.sends("3D 2A 80 A6", |chip| chip.set_binary_pages_permanently(FOR_EVER()));
}

#[test]
fn a_command_that_the_part_lacks_is_refused_before_anything_is_sent() {
    let lacks = Error::Unsupported;
    D.refuses(lacks, |chip| chip.run(Operation::ProgramBytes(PAGE, 0, &[0])));
    D.refuses(lacks, |chip| chip.read_with(ReadCommand::LowPower, 0, &mut [0]));
    D.refuses(lacks, |chip| chip.read_with(ReadCommand::HighestFrequency, 0, &mut [0]));
    D.refuses(lacks, |chip| chip.suspend());
    D.refuses(lacks, |chip| chip.reset());
    D.refuses(lacks, |chip| chip.power_down(PowerDown::UltraDeep));
    D.refuses(lacks, |chip| chip.freeze_lockdown(FOR_EVER()));
    D.refuses(lacks, |chip| chip.set_binary_pages(true));
    E.refuses(lacks, |chip| chip.set_quad_enabled(true));
    DQ.refuses(lacks, |chip| chip.read_with(ReadCommand::Quad, 0, &mut [0]));
    for bench in [D, DQ] {
        bench.refuses(lacks, |chip| chip.run(Operation::ReadModifyWrite(Buffer::One, PAGE, 0, &[0])));
    }
    for model in [Model::At45db011d, Model::At45db021e] {
        Bench { model, ..E }.refuses(lacks, |chip| chip.write_buffer(Buffer::Two, 0, &[0]));
        Bench { model, ..E }.refuses(lacks, |chip| chip.run(Operation::Transfer(Buffer::Two, Page(0))));
    }
}

#[test]
fn an_address_that_would_wrap_is_refused_before_anything_is_sent() {
    let beyond = Error::OutOfBounds;
    E.refuses(beyond, |chip| chip.run(Operation::ErasePage(Page(4096))));
    E.refuses(beyond, |chip| chip.run(Operation::EraseBlock(Block(1 << 29))));
    E.refuses(beyond, |chip| chip.run(Operation::EraseSector(Sector::Number(0))));
    E.refuses(beyond, |chip| chip.lock_down(Sector::Number(16), FOR_EVER()));
    E.refuses(beyond, |chip| chip.set_protected_sectors(&SectorSet::EMPTY.with(Sector::Number(16))));
    E.refuses(beyond, |chip| chip.run(Operation::ProgramBytes(PAGE, 527, &[0, 0])));
    E.refuses(beyond, |chip| chip.run(Operation::ReadModifyWrite(Buffer::One, PAGE, 0, &[])));
    E.refuses(beyond, |chip| chip.write_buffer(Buffer::One, 528, &[0]));
    E.refuses(beyond, |chip| chip.read_with(ReadCommand::Page, 527, &mut [0; 2]));
    E.refuses(beyond, |chip| chip.read(4096 * 528 - 1, &mut [0; 2]));
}

#[test]
fn a_range_erase_picks_the_fastest_exact_cover() {
    let opcodes = |bench: Bench, from: u32, to: u32| {
        let (result, sent) = bench.run(|chip| chip.erase(from * 528, to * 528));
        result.unwrap();
        ["81", "50", "7C", "C7"]
            .map(|opcode| sent.split(", ").filter(|frame| frame.starts_with(opcode)).count())
    };
    assert_eq!(opcodes(E, 246, 522), [4, 2, 1, 0]);
    assert_eq!(opcodes(E, 0, 4096), [0, 0, 0, 1]);
    // 31 block erases beat one erase of sector 0b on the E, but not on the D.
    assert_eq!(opcodes(E, 0, 256), [0, 32, 0, 0]);
    assert_eq!(opcodes(D, 0, 256), [0, 1, 1, 0]);
    assert_eq!(opcodes(D, 0, 4096), [0, 1, 16, 0]);
}

#[test]
fn data_flash_reads_on_four_lanes_in_at_most_27_percent_of_the_time() {
    let data = noise(1, 16 * 4224);
    let times = [Lanes::One, Lanes::Two, Lanes::Four].map(|lanes| {
        let (sim, sent) = (chip(Model::At45dq161), RefCell::default());
        let spy = Spy { sim: &sim, sent: &sent, lanes, clock_hz: None };
        let mut flash = DataFlash::with_config(spy, Any, Config::new().part(Part::AT45DQ161));
        flash.write(0, &data).unwrap();
        let (start, mut found) = (sim.now(), vec![0; data.len()]);
        flash.read(0, &mut found).unwrap();
        assert_eq!(found, data);
        sim.assert_clean();
        (sim.now() - start).as_secs_f64()
    });
    assert!(times[1] / times[0] < 0.51 && times[2] / times[0] <= 0.27, "{times:?}");
}
