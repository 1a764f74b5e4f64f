//! Just enough of a host to talk to the chip.

use dataflash_sim::{Breach, Config, Model, Sim};
use embedded_hal::spi::{Operation, SpiDevice};
use std::time::Duration;

pub const PAGE: usize = 528;
pub const BLANK: [u8; PAGE] = [0xFF; PAGE];

pub fn chip(model: Model) -> Sim<'static> {
    Sim::new(Config::new(model))
}

pub fn e161() -> Sim<'static> {
    chip(Model::At45db161e)
}

pub fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

/// An opcode and address for 528-byte pages.
pub fn at(opcode: u8, page: u32, byte: u32) -> [u8; 4] {
    (u32::from(opcode) << 24 | page << 10 | byte).to_be_bytes()
}

pub trait Host {
    fn send(&self, header: &[u8], data: &[u8]);
    fn ask(&self, header: &[u8], len: usize) -> Vec<u8>;
    /// Polls until ready, and returns how long that took.
    fn wait(&self) -> Duration;
    /// Takes the breaches so far.
    fn verdict(&self) -> Vec<Breach>;
    /// Powers up and waits out tPUW.
    fn boot(&self);

    fn run(&self, header: &[u8], data: &[u8]) -> Duration {
        self.send(header, data);
        self.wait()
    }

    fn status(&self) -> Vec<u8> {
        self.ask(&[0xD7], 2)
    }

    fn read_page(&self, page: u32) -> Vec<u8> {
        self.ask(&at(0x03, page, 0), PAGE)
    }
}

impl Host for Sim<'_> {
    fn send(&self, header: &[u8], data: &[u8]) {
        self.spi().transaction(&mut [Operation::Write(header), Operation::Write(data)]).unwrap();
    }

    fn ask(&self, header: &[u8], len: usize) -> Vec<u8> {
        let mut answer = vec![0; len];
        self.spi().transaction(&mut [Operation::Write(header), Operation::Read(&mut answer)]).unwrap();
        answer
    }

    fn wait(&self) -> Duration {
        let start = self.now();
        while self.ask(&[0xD7], 1)[0] & 0x80 == 0 {
            self.advance((self.now() - start) / 1000);
        }
        self.now() - start
    }

    fn verdict(&self) -> Vec<Breach> {
        let breaches = self.breaches().collect();
        self.clear_breaches();
        breaches
    }

    fn boot(&self) {
        self.power_on();
        self.advance(us(20_000));
    }
}
