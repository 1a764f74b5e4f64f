//! What the client uses of flashrom's serial programmer protocol, version 1. Numbers are little-endian.

pub const VERSION: [u8; 2] = [1, 0];
pub const ACK: u8 = 0x06;
pub const NAK: u8 = 0x15;
pub const BUS_SPI: u8 = 0x08;
pub const PINS_RELEASED: u8 = 0;
pub const PINS_DRIVEN: u8 = 1;
/// The answer to `QUERY_COMMANDS` has a bit for each opcode.
pub const COMMAND_MAP_LEN: usize = 32;

pub const NOP: u8 = 0x00;
pub const QUERY_VERSION: u8 = 0x01;
pub const QUERY_COMMANDS: u8 = 0x02;
pub const QUERY_MAX_WRITE: u8 = 0x08;
pub const QUEUE_CLEAR: u8 = 0x0B;
pub const QUEUE_DELAY: u8 = 0x0E;
pub const QUEUE_RUN: u8 = 0x0F;
pub const SYNC: u8 = 0x10;
pub const QUERY_MAX_READ: u8 = 0x11;
pub const SET_BUS: u8 = 0x12;
pub const SPI_FRAME: u8 = 0x13;
pub const SET_CLOCK: u8 = 0x14;
pub const SET_PINS: u8 = 0x15;

pub fn encode_len(len: usize) -> [u8; 3] {
    let [low, middle, high, ..] = len.to_le_bytes();
    [low, middle, high]
}

pub fn decode_len([low, middle, high]: [u8; 3]) -> usize {
    u32::from_le_bytes([low, middle, high, 0]) as usize
}
