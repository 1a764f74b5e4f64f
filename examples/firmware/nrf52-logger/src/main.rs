//! An Embassy data logger on an nRF52840-DK with an AT45DB161D or E, reporting over defmt-rtt.
//!
//! It logs the die temperature, does the flash's upkeep while it has nothing else to do, and puts
//! the chip to sleep between samples. Each boot also leaves a small file that says where its samples
//! start. `docs/firmware.md` has the wiring. It has not met hardware.

#![no_std]
#![no_main]

use core::convert::Infallible;

use dataflash_core::Spi;
use dataflash_core::asynch::{Bus, DataFlash};
use dataflash_core::geometry::At45db161;
use dataflash_storage::asynch::Storage;
use dataflash_storage::{Attributes, Error, Layout, WhenFull};
use defmt::{info, warn};
use embassy_executor::Spawner;
use embassy_nrf::gpio::{Level, Output, OutputDrive};
use embassy_nrf::spim::{self, Spim};
use embassy_nrf::temp::{self, Temp};
use embassy_nrf::{bind_interrupts, peripherals};
use embassy_time::{Delay, Duration, Instant, Timer};
use embedded_hal_bus::spi::ExclusiveDevice;
use serde::{Deserialize, Serialize};
use {defmt_rtt as _, panic_probe as _};

/// As in `dataflash create --kv-blocks 16 --log-blocks 400`.
const LAYOUT: Layout = Layout::new().kv_blocks(16).log_blocks(400, WhenFull::Overwrite);
/// Upkeep starts only with this much time to spare. A step moves at most one block.
const UPKEEP_MARGIN: Duration = Duration::from_millis(500);

bind_interrupts!(struct Irqs {
    SPI2 => spim::InterruptHandler<peripherals::SPI2>;
    TEMP => temp::InterruptHandler;
});

#[derive(Serialize, Deserialize, defmt::Format)]
struct Sample {
    boot: u32,
    uptime_s: u64,
    centi_celsius: i32,
}

#[embassy_executor::main]
async fn main(_spawner: Spawner) {
    let board = embassy_nrf::init(Default::default());
    let mut config = spim::Config::default();
    config.frequency = spim::Frequency::M8;
    let spim = Spim::new(board.SPI2, Irqs, board.P1_15, board.P1_14, board.P1_13, config);
    let select = Output::new(board.P1_12, Level::High, OutputDrive::Standard);
    let Ok(device) = ExclusiveDevice::new(spim, select, Delay);
    // EasyDMA cannot read the MCU's flash, and embassy-nrf copies at most 512 bytes out of it.
    let bus = Spi::new(device, Delay).with_clock_hz(8_000_000).with_max_transfer(512);

    let mut storage = Storage::new(DataFlash::new(bus, At45db161), LAYOUT);
    let Err(error) = run(&mut storage, Temp::new(board.TEMP, Irqs)).await;
    defmt::panic!("{}", error);
}

async fn run<B: Bus<Error: defmt::Format>>(
    storage: &mut Storage<B, At45db161, 16>,
    mut sensor: Temp<'_>,
) -> Result<Infallible, Error<B::Error>> {
    storage.mount().await?;
    let boot = storage.kv().get::<u32>("boots").await?.unwrap_or(0) + 1;
    storage.kv().set("boots", &boot).await?;
    let interval_s = storage.kv().get::<u32>("sample_interval_s").await?.unwrap_or(10);
    info!("boot {}, a sample every {} s, {}", boot, interval_s, storage.flash().health().await?);

    let first = storage.log().next_sequence().await?;
    match storage.files().read("last-boot.bin", &mut [0; 8]).await {
        Ok(bytes) => info!("the boot before started at {=[u8]:x}", bytes),
        Err(Error::NotFound) => {}
        Err(error) => warn!("{}", error),
    }
    let (mut files, attributes) = (storage.files(), Attributes::new().app(&boot));
    files
        .replace_with("last-boot.bin", attributes, async |file| file.write(&first.to_be_bytes()).await)
        .await?;

    let mut cursor = storage.log().newest(5).await?;
    loop {
        match storage.log().read::<Sample>(&mut cursor).await {
            Ok(Some((number, sample))) => info!("before this boot, {}: {}", number, sample),
            Ok(None) => break,
            Err(error @ (Error::Damaged | Error::Decode)) => warn!("skipped a record: {}", error),
            Err(error) => return Err(error),
        }
    }

    let mut next = Instant::now();
    loop {
        next += Duration::from_secs(interval_s.into());
        // The sensor counts quarters of a degree.
        let centi_celsius = sensor.read().await.to_bits() * 25;
        let sample = Sample { boot, uptime_s: Instant::now().as_secs(), centi_celsius };
        // The storage recovers by itself, so an error need not end the logging.
        if let Err(error) = record(storage, &sample, next).await {
            warn!("{}", error);
        }
        Timer::at(next).await;
    }
}

/// Wakes the chip, logs `sample` and leaves the chip asleep before `deadline`. Nothing is mounted
/// again, so on an E part the record shares its page with the last one.
async fn record<B: Bus>(
    storage: &mut Storage<B, At45db161, 16>,
    sample: &Sample,
    deadline: Instant,
) -> Result<(), Error<B::Error>> {
    let number = storage.log().append(sample).await?;
    info!("{}: {}", number, sample);
    while Instant::now() + UPKEEP_MARGIN < deadline && storage.maintain().await? {}
    Ok(storage.flash().sleep().await?)
}
