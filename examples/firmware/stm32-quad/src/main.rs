//! An AT45DQ161 on the QUADSPI of a NUCLEO-F446ZE, reporting over RTT.
//!
//! It stores a table and reads it back, both on four lanes. `docs/firmware.md` has the wiring.
//! It has not met hardware.

#![no_std]
#![no_main]

mod bus;

use cortex_m_rt::entry;
use dataflash_core::geometry::At45db161;
use dataflash_core::{Bus, Config, DataFlash, Part};
use dataflash_storage::{Error, Layout, Storage, WhenFull};
use panic_rtt_target as _;
use rtt_target::{rprintln, rtt_init_print};
use stm32f4xx_hal::qspi::Qspi;
use stm32f4xx_hal::{pac, prelude::*, rcc};

use crate::bus::QuadBus;

/// As in `dataflash create --kv-blocks 16 --log-blocks 32`.
const LAYOUT: Layout = Layout::new().kv_blocks(16).log_blocks(32, WhenFull::Overwrite);

#[entry]
fn main() -> ! {
    rtt_init_print!();
    let board = pac::Peripherals::take().unwrap();
    let core = cortex_m::Peripherals::take().unwrap();
    let mut rcc = board.RCC.freeze(rcc::Config::hsi().sysclk(64.MHz()));
    let (b, d, e) = (board.GPIOB.split(&mut rcc), board.GPIOD.split(&mut rcc), board.GPIOE.split(&mut rcc));

    let io1 = d.pd12.into_alternate().internal_pull_up(true);
    let pins = (b.pb6, d.pd11, io1, e.pe2, d.pd13, b.pb2);
    let qspi = Qspi::bank1(board.QUADSPI, pins, bus::config(), &mut rcc);
    let bus = QuadBus::new(qspi, core.SYST.delay(&rcc.clocks), rcc.clocks.hclk().raw());

    // The DQ161 has the AT45DB161E's ID, so it gets its quad commands only when it is named.
    let flash = DataFlash::with_config(bus, At45db161, Config::new().part(Part::AT45DQ161));
    if let Err(error) = run(&mut Storage::new(flash, LAYOUT)) {
        panic!("{error}");
    }
    loop {
        cortex_m::asm::nop();
    }
}

fn run<B: Bus>(storage: &mut Storage<B, At45db161>) -> Result<(), Error<B::Error>> {
    storage.mount()?;
    rprintln!("quad mode enabled: {}", storage.flash().chip().quad_enabled()?);

    let boots = storage.kv().get::<u32>("boots")?.unwrap_or(0) + 1;
    storage.kv().set("boots", &boots)?;

    let table: [u8; 2048] = core::array::from_fn(|i| (i as u32).wrapping_add(boots) as u8);
    storage.kv().set_raw("table", &table)?;
    let mut buffer = [0; 2048];
    assert!(storage.kv().get_raw("table", &mut buffer)? == Some(&table[..]), "the table differs");
    rprintln!("boot {}: wrote and read back {} bytes", boots, table.len());
    Ok(())
}
