//! Prints the peak stack of each measured call, on a simulated AT45DB161D and an AT45DB161E.

#![no_std]
#![no_main]

mod meter;
#[path = "../../../../qemu/src/report.rs"]
mod report;
mod workload;

use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use core::time::Duration;

use dataflash_sim::{Config, Model, Sim};
use embedded_hal::spi::{ErrorKind, Operation, SpiDevice};
use static_cell::ConstStaticCell;

use crate::meter::Meter;

const MEMORY_SIZE: usize = Config::new(Model::At45db161e).memory_size();

static MEMORY: ConstStaticCell<[u8; MEMORY_SIZE]> = ConstStaticCell::new([0; MEMORY_SIZE]);
/// The chip on the wire, while a workload runs.
static SIM: AtomicPtr<Sim<'static>> = AtomicPtr::new(core::ptr::null_mut());

#[cortex_m_rt::entry]
fn main() -> ! {
    rtt_target::rtt_init_print!(rtt_target::ChannelMode::BlockIfFull, 256);
    let memory = MEMORY.take();
    let mut meter = Meter::new();
    meter.call("the stand-in for the SPI device", size::baseline).unwrap();
    for model in [Model::At45db161d, Model::At45db161e] {
        for workload in workload::ALL {
            let sim = Sim::with_memory(Config::new(model), memory).unwrap();
            SIM.store((&raw const sim).cast_mut().cast(), Relaxed);
            workload(&sim, &mut meter);
            SIM.store(core::ptr::null_mut(), Relaxed);
            sim.assert_clean();
        }
    }
    meter.print();
    report::pass()
}

fn with_sim(mut action: impl FnMut(&Sim<'_>)) {
    // SAFETY: the pointer is null unless its simulator lives, and that never calls the wire.
    unsafe { meter::unmeasured(&mut || SIM.load(Relaxed).as_ref().into_iter().for_each(&mut action)) }
}

#[unsafe(no_mangle)]
fn wire_transaction(operations: &mut [Operation<'_, u8>]) -> Result<(), ErrorKind> {
    let mut result = Ok(());
    with_sim(|sim| result = sim.spi().transaction(operations).map_err(|_| ErrorKind::Other));
    result
}

#[unsafe(no_mangle)]
fn wire_delay(ns: u64) {
    with_sim(|sim| sim.advance(Duration::from_nanos(ns)));
}
