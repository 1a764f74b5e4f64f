//! The bridge, which lets a PC reach the chip through the board's own firmware.
//!
//! The bridge passes SPI frames between a byte stream and the bus, and knows nothing about the volume. It
//! speaks version 1 of flashrom's serial programmer protocol (serprog). This file holds the numbers of that
//! protocol, and `io` holds the server.
//!
//! A command is an opcode and its arguments. The answer is `ACK` and any data, or `NAK` alone. Numbers are
//! little-endian. The command that reaches the chip is:
//!
//! ```text
//! host:    13h | write length (3) | read length (3) | bytes to write
//! bridge:  ACK | bytes that were read
//! ```

pub const ACK: u8 = 0x06;
pub const NAK: u8 = 0x15;
pub const VERSION: u32 = 1;
pub const BUS_SPI: u8 = 0x08;
pub const NAME: &[u8] = b"dataflash";
pub const NAME_LEN: usize = 16;
pub const COMMAND_MAP_LEN: usize = 32;
/// A length has three bytes.
pub const MAX_LEN: usize = 0xFF_FFFF;

pub const NOP: u8 = 0x00;
pub const QUERY_VERSION: u8 = 0x01;
pub const QUERY_COMMANDS: u8 = 0x02;
pub const QUERY_NAME: u8 = 0x03;
pub const QUERY_SERIAL_BUFFER: u8 = 0x04;
pub const QUERY_BUSES: u8 = 0x05;
pub const QUERY_QUEUE_SIZE: u8 = 0x07;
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

/// A bit for each opcode that every bridge has. `SET_CLOCK` depends on the bus.
pub const COMMANDS: u32 = 1 << NOP
    | 1 << QUERY_VERSION
    | 1 << QUERY_COMMANDS
    | 1 << QUERY_NAME
    | 1 << QUERY_SERIAL_BUFFER
    | 1 << QUERY_BUSES
    | 1 << QUERY_QUEUE_SIZE
    | 1 << QUERY_MAX_WRITE
    | 1 << QUEUE_CLEAR
    | 1 << QUEUE_DELAY
    | 1 << QUEUE_RUN
    | 1 << SYNC
    | 1 << QUERY_MAX_READ
    | 1 << SET_BUS
    | 1 << SPI_FRAME
    | 1 << SET_PINS;
