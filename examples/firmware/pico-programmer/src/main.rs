//! A Raspberry Pi Pico as a USB programmer, for `dataflash` and flashrom. `docs/firmware.md` has the wiring.

#![no_std]
#![no_main]

mod port;

use dataflash_core::Spi;
use dataflash_core::asynch::Bridge;
use embassy_executor::Spawner;
use embassy_futures::join::join;
use embassy_rp::gpio::{Level, Output};
use embassy_rp::peripherals::{DMA_CH0, DMA_CH1, USB};
use embassy_rp::{bind_interrupts, dma, spi, usb};
use embassy_time::Delay;
use embassy_usb::class::cdc_acm::{CdcAcmClass, State};
use embedded_hal_bus::spi::ExclusiveDevice;
use panic_halt as _;

use crate::port::{PACKET, Port};

const CLOCK_HZ: u32 = 8_000_000;
/// The test IDs of pid.codes. A product needs its own.
const USB_IDS: (u16, u16) = (0x1209, 0x0001);

bind_interrupts!(struct Irqs {
    USBCTRL_IRQ => usb::InterruptHandler<USB>;
    DMA_IRQ_0 => dma::InterruptHandler<DMA_CH0>, dma::InterruptHandler<DMA_CH1>;
});

#[embassy_executor::main]
async fn main(_spawner: Spawner) {
    let p = embassy_rp::init(Default::default());

    let mut config = spi::Config::default();
    config.frequency = CLOCK_HZ;
    let spi = spi::Spi::new(p.SPI0, p.PIN_2, p.PIN_3, p.PIN_4, p.DMA_CH0, p.DMA_CH1, Irqs, config);
    let Ok(device) = ExclusiveDevice::new(spi, Output::new(p.PIN_5, Level::High), Delay);
    let mut bus = Spi::new(device, Delay).with_clock_hz(CLOCK_HZ);

    let mut config = embassy_usb::Config::new(USB_IDS.0, USB_IDS.1);
    config.product = Some("dataflash programmer");
    let (mut descriptors, mut bos, mut control) = ([0; 256], [0; 32], [0; 64]);
    let (mut state, mut packet) = (State::new(), [0; PACKET]);
    let driver = usb::Driver::new(p.USB, Irqs);
    let mut builder =
        embassy_usb::Builder::new(driver, config, &mut descriptors, &mut bos, &mut [], &mut control);
    let mut port = Port::new(CdcAcmClass::new(&mut builder, &mut state, PACKET as u16), &mut packet);
    let mut usb = builder.build();

    let mut buffer = [0; 4096];
    let mut bridge = Bridge::new(&mut bus, &mut buffer);
    let serve = async {
        loop {
            port.wait_for_host().await;
            // An error means that the cable was pulled, and the next host starts afresh.
            let _ = bridge.serve(&mut port).await;
        }
    };
    join(usb.run(), serve).await;
}
