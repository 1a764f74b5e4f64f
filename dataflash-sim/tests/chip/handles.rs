//! The `embedded-hal` traits, the clock and borrowed memory.

use crate::host::*;
use dataflash_sim::{BusError, Config, Model, Sim};
use embedded_hal::{digital::InputPin, spi::Operation};
use std::{
    pin::pin,
    task::{Context, Waker},
};

/// Polls a future `times` times and drops it. Returns whether it finished.
fn poll(future: impl Future, times: usize) -> bool {
    let mut future = pin!(future);
    (0..times).any(|_| future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready())
}

#[test]
fn async_calls_can_be_dropped_before_and_after_their_effect() {
    use embedded_hal_async::{delay::DelayNs, spi::SpiDevice};
    let sim = e161();
    let frames = [1, 2, 3].map(|times| (poll(sim.spi().write(&[0x9F]), times), sim.stats().frames));
    assert_eq!(frames, [(false, 0), (false, 1), (true, 2)]);
    let delays = [1, 2].map(|times| (poll(sim.delay().delay_ms(5_000), times), sim.now()));
    assert_eq!(delays, [(false, us(2)), (true, us(5_000_002))]);
}

#[test]
fn time_is_bus_bytes_plus_delays() {
    use embedded_hal::{delay::DelayNs, spi::SpiDevice};
    let sim = Sim::new(Config::new(Model::At45db161e).spi_hz(1_000_000));
    sim.status();
    sim.read_page(0);
    sim.delay().delay_us(7);
    sim.spi().transaction(&mut [Operation::DelayNs(2_000)]).unwrap();
    assert_eq!(sim.now(), us(535 * 8 + 9));
    assert_eq!((sim.stats().bus_bytes, sim.stats().frames), (535, 3));
}

#[test]
fn full_duplex_transfers_see_the_same_frame() {
    use embedded_hal::spi::SpiDevice;
    let sim = e161();
    let (mut in_place, mut longer) = ([0x9F, 0, 0], [0; 3]);
    sim.spi().transfer_in_place(&mut in_place).unwrap();
    sim.spi().transfer(&mut longer, &[0x9F]).unwrap();
    assert_eq!([in_place, longer], [[0xFF, 0x1F, 0x26]; 2]);
    assert_eq!(sim.spi().read_wide(&[0x9F], 3, &mut longer), Err(BusError::Lanes(3)));
}

#[test]
fn the_ready_pin_is_low_while_busy() {
    let sim = chip(Model::At45db161d);
    sim.send(&at(0x81, 0, 0), &[]);
    assert_eq!(sim.ready_pin().is_low(), Ok(true));
    sim.advance(us(15_000));
    assert_eq!(sim.ready_pin().is_high(), Ok(true));
}

#[test]
fn a_161e_runs_in_under_three_megabytes_of_borrowed_memory() {
    const CONFIG: Config = Config::new(Model::At45db161e);
    const SIZE: usize = CONFIG.memory_size();
    let mut memory = vec![0xA5; 3_000_000];
    assert_eq!(Sim::with_memory(CONFIG, &mut memory[..SIZE - 1]).unwrap_err().needed, SIZE);
    let sim = Sim::with_memory(CONFIG, &mut memory).unwrap();
    sim.run(&at(0x02, 4095, 527), &[7]);
    assert_eq!(sim.fork().image().iter().filter(|&&byte| byte != 0xFF).count(), 1);
    assert_eq!(sim.load(&[0; 5]).unwrap_err().needed, 4096 * PAGE);
    sim.assert_clean();
}
