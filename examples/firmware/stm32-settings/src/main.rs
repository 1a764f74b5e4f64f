//! Files and settings on a NUCLEO-F446RE with an AT45DB161D or E, reporting over RTT.
//!
//! It counts boots, keeps a file that the first boot writes, and stores the LED's blink rate,
//! which the blue button changes. `docs/firmware.md` has the wiring. It has not met hardware.

#![no_std]
#![no_main]

use core::convert::Infallible;

use cortex_m_rt::entry;
use dataflash_core::geometry::At45db161;
use dataflash_core::{Bus, DataFlash, Spi};
use dataflash_storage::{Error, Layout, Storage, WhenFull};
use embedded_hal_bus::spi::ExclusiveDevice;
use panic_rtt_target as _;
use rtt_target::{rprintln, rtt_init_print};
use serde::{Deserialize, Serialize};
use stm32f4xx_hal::gpio::{PinState, Speed};
use stm32f4xx_hal::hal::spi::MODE_0;
use stm32f4xx_hal::{pac, prelude::*, rcc};

/// As in `dataflash create --kv-blocks 16 --log-blocks 32`.
const LAYOUT: Layout = Layout::new().kv_blocks(16).log_blocks(32, WhenFull::Overwrite);
const SPI_HZ: u32 = 8_000_000;

#[derive(Debug, Serialize, Deserialize)]
struct Settings {
    blink_ms: u32,
}

#[entry]
fn main() -> ! {
    rtt_init_print!();
    let board = pac::Peripherals::take().unwrap();
    let core = cortex_m::Peripherals::take().unwrap();
    let mut rcc = board.RCC.freeze(rcc::Config::hsi().sysclk(64.MHz()));
    let (a, b, c) = (board.GPIOA.split(&mut rcc), board.GPIOB.split(&mut rcc), board.GPIOC.split(&mut rcc));

    // SPI2, as SPI1's clock shares its pin with the LED.
    let pins = (
        Some(b.pb13.into_alternate().speed(Speed::High)),
        Some(b.pb14.into_alternate().internal_pull_up(true)),
        Some(b.pb15.into_alternate().speed(Speed::High)),
    );
    let spi = board.SPI2.spi(pins, MODE_0, SPI_HZ.Hz(), &mut rcc);
    let select = b.pb12.into_push_pull_output_in_state(PinState::High).speed(Speed::High);
    let Ok(device) = ExclusiveDevice::new_no_delay(spi, select);
    let bus = Spi::new(device, core.SYST.delay(&rcc.clocks)).with_clock_hz(SPI_HZ);
    let mut storage = Storage::new(DataFlash::new(bus, At45db161), LAYOUT);

    let (mut led, button) = (a.pa5.into_push_pull_output(), c.pc13.into_floating_input());
    let mut timer = board.TIM5.delay_us(&mut rcc);
    let Err(error) = run(&mut storage, |ms| {
        led.toggle();
        timer.delay_ms(ms);
        button.is_low()
    });
    panic!("{error}");
}

/// `blink` toggles the LED, waits for so many milliseconds and says whether the button is down.
fn run<B: Bus>(
    storage: &mut Storage<B, At45db161>,
    mut blink: impl FnMut(u32) -> bool,
) -> Result<Infallible, Error<B::Error>> {
    // This formats a blank chip. One that holds anything else is refused and left as it is.
    storage.mount()?;

    let boots = storage.kv().get::<u32>("boots")?.unwrap_or(0) + 1;
    storage.kv().set("boots", &boots)?;
    rprintln!("boot {} on an {}", boots, storage.flash().chip().identify()?);

    let mut files = storage.files();
    match files.read("config/name.txt", &mut [0; 64]) {
        Ok(name) => rprintln!("this is the {}", name.escape_ascii()),
        Err(Error::NotFound) => {
            files.create_dir_all("config")?;
            files.replace("config/name.txt", b"weather station")?;
        }
        Err(error) => return Err(error),
    }
    files.list("config", |entry| rprintln!("config/{}: {} bytes", entry.name, entry.len))?;

    let mut settings = storage.kv().get("settings")?.unwrap_or(Settings { blink_ms: 400 });
    rprintln!("{:?}; hold the blue button to change it", settings);
    let mut was_down = false;
    loop {
        let down = blink(settings.blink_ms);
        if down && !was_down {
            settings.blink_ms = if settings.blink_ms > 50 { settings.blink_ms / 2 } else { 400 };
            storage.kv().set("settings", &settings)?;
            rprintln!("saved {:?}", settings);
        }
        was_down = down;
    }
}
