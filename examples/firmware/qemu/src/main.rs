//! The whole stack on a Cortex-M in QEMU, with a simulated AT45DB161E in its RAM.
//!
//! The chip starts with an image that `dataflash create` made from `examples/assets` and
//! `examples/factory.csv`. Each boot checks what the last one left, then writes until the power
//! fails. `scripts/firmware.sh` runs it.

#![no_std]
#![no_main]

mod report;

use core::convert::Infallible;

use cortex_m_rt::entry;
use dataflash_core::geometry::At45db161;
use dataflash_core::{DataFlash, Spi};
use dataflash_sim::{BusError, Config, Cut, Model, Sim, Tear};
use dataflash_storage::littlefs2::{fs::Filesystem, path};
use dataflash_storage::{Cursor, Error, Layout, Littlefs2Metadata, WhenFull};
use rtt_target::rprintln;
use static_cell::ConstStaticCell;

type Storage<'a> =
    dataflash_storage::Storage<Spi<dataflash_sim::Spi<'a>, dataflash_sim::Delay<'a>>, At45db161>;
type Result<T> = core::result::Result<T, Error<BusError>>;

/// As in `dataflash create --kv-blocks 16 --log-blocks 32`.
const LAYOUT: Layout = Layout::new().kv_blocks(16).log_blocks(32, WhenFull::Overwrite);
const CHIP: Config = Config::new(Model::At45db161e);
const CUTS: u32 = 12;

static MEMORY: ConstStaticCell<[u8; CHIP.memory_size()]> = ConstStaticCell::new([0; CHIP.memory_size()]);

unsafe extern "C" {
    /// `memory.x` places it, and QEMU fills it before the reset.
    safe static CHIP_IMAGE: [u8; 4096 * 528];
}

/// The writes that have returned. No power cut may undo one.
#[derive(Default)]
struct Done {
    boots: u32,
    reports: u32,
    records: u32,
}

#[entry]
fn main() -> ! {
    rtt_target::rtt_init_print!(rtt_target::ChannelMode::BlockIfFull, 256);
    trap_as_a_cortex_m0();
    let sim = Sim::with_memory(CHIP, MEMORY.take()).unwrap();
    sim.load(&CHIP_IMAGE).unwrap();
    if let Err(error) = run(&sim) {
        panic!("{error}");
    }
    sim.assert_clean();
    rprintln!("{} erases and programs, and no breach of the datasheet", sim.stats().operations);
    report::pass()
}

/// thumbv6m code runs on a Cortex-M3 here, which allows unaligned access unless told otherwise.
fn trap_as_a_cortex_m0() {
    const UNALIGN_TRP: u32 = 1 << 3;
    if cfg!(not(target_has_atomic = "ptr")) {
        // SAFETY: nothing else uses this register, and code for this target aligns every access.
        unsafe { (*cortex_m::peripheral::SCB::PTR).ccr.modify(|ccr| ccr | UNALIGN_TRP) };
    }
}

fn run(sim: &Sim<'_>) -> Result<()> {
    let mut done = Done::default();
    for cut in 0..CUTS {
        let mut storage = boot(sim, &mut done)?;
        let tear = Tear::ALL[cut as usize % Tear::ALL.len()];
        sim.cut_power(Cut::InOperation((30 + 7 * cut).into()), tear);
        let Err(error) = work(&mut storage, &mut done);
        if sim.is_powered() {
            return Err(error);
        }
        rprintln!("  power cut, cells left {:?}", tear);
        sim.power_on();
    }
    check_with_littlefs2(&mut boot(sim, &mut done)?)?;
    assert!(done.reports > CUTS && done.records > CUTS, "the cuts left no time to write");
    Ok(())
}

/// Starts with nothing in RAM, checks all that is on the chip and counts the boot.
fn boot<'a>(sim: &'a Sim<'_>, done: &mut Done) -> Result<Storage<'a>> {
    let mut storage = Storage::new(DataFlash::new(Spi::new(sim.spi(), sim.delay()), At45db161), LAYOUT);
    storage.mount()?;
    check_factory_data(&mut storage)?;
    // The write that was cut may have counted, but only as a whole.
    done.reports = all_or_one_more(done.reports, check_report(&mut storage)?);
    done.records = all_or_one_more(done.records, check_log(&mut storage)?);

    let boots = storage.kv().get("boots")?.unwrap_or(0);
    assert_eq!(boots, done.boots);
    storage.kv().set("boots", &(boots + 1))?;
    done.boots += 1;
    rprintln!("boot {}: report {} and {} log records are intact", done.boots, done.reports, done.records);
    Ok(storage)
}

/// littlefs's C code must link here, and read what the host tool and our own code have written.
fn check_with_littlefs2(storage: &mut Storage<'_>) -> Result<()> {
    const BLOCKS: usize = LAYOUT.file_blocks::<At45db161>(dataflash_core::Config::new());
    let read = Filesystem::mount_and_then(&mut storage.littlefs2::<BLOCKS>()?, |fs| {
        assert!(fs.stat(path!("data/report.bin"))?.checksum.is_some());
        fs.read_verified(path!("config/device.toml"), &mut [0; 256])?;
        fs.read_dir_and_then(path!("data"), |entries| {
            let names = [".", "..", "report.bin"];
            Ok(entries
                .flatten()
                .zip(names)
                .filter(|(entry, name)| entry.file_name().as_str() == *name)
                .count())
        })
    });
    assert_eq!(read.ok(), Some(3));
    rprintln!("littlefs2 reads the same files");
    Ok(())
}

fn all_or_one_more(done: u32, found: u32) -> u32 {
    assert!(found == done || found == done + 1, "{done} writes returned, but the chip has {found}");
    found
}

fn check_factory_data(storage: &mut Storage<'_>) -> Result<()> {
    let mut buffer = [0; 256];
    let serial: Option<&str> = storage.kv().get_with("serial", &mut buffer)?;
    assert_eq!(serial, Some("WS-0001"));
    assert_eq!(storage.kv().get::<u32>("sample_interval_s")?, Some(60));

    let config = storage.files().read("config/device.toml", &mut buffer)?;
    assert_eq!(config, include_bytes!("../../../assets/config/device.toml"));
    assert!(storage.files().verify("config/saturation.csv")?, "the host stored no checksum");
    if !storage.kv().contains("boots")? {
        rprintln!("the host's keys and files are there");
    }
    Ok(())
}

/// Returns the number of the report on the chip, or 0.
fn check_report(storage: &mut Storage<'_>) -> Result<u32> {
    let mut buffer = [0; REPORT_LEN];
    let report = match storage.files().read("data/report.bin", &mut buffer) {
        Err(Error::NotFound) => return Ok(0),
        result => result?,
    };
    let number = u32::from_le_bytes(*report.first_chunk().unwrap());
    assert!(report == make_report(number), "report {number} is torn");
    Ok(number)
}

/// Returns how many records the log has. Each holds its own count.
fn check_log(storage: &mut Storage<'_>) -> Result<u32> {
    let (mut cursor, mut count) = (Cursor::oldest(), 0);
    while let Some((_, record)) = storage.log().read::<u32>(&mut cursor)? {
        count += 1;
        assert_eq!(record, count);
    }
    Ok(count)
}

fn work(storage: &mut Storage<'_>, done: &mut Done) -> Result<Infallible> {
    storage.files().create_dir_all("data")?;
    loop {
        storage.files().replace("data/report.bin", &make_report(done.reports + 1))?;
        done.reports += 1;
        for _ in 0..5 {
            storage.log().append(&(done.records + 1))?;
            done.records += 1;
        }
        storage.maintain()?;
    }
}

const REPORT_LEN: usize = 1500;

fn make_report(number: u32) -> [u8; REPORT_LEN] {
    core::array::from_fn(|i| number.to_le_bytes()[i % 4] ^ (i / 4) as u8)
}
