//! The command tables (161E section 15, and the same section of the D and DQ sheets).

use crate::{Model, model::Series};

/// A decoded command. A `usize` field is the number of a buffer: 0 or 1.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Command {
    ReadArray,
    ReadPage,
    ReadBuffer(usize),
    WriteBuffer(usize),
    Program(usize),
    EraseProgram(usize),
    ProgramThrough(usize),
    ProgramBytes,
    Rewrite(usize),
    Transfer(usize),
    Compare(usize),
    ErasePage,
    EraseBlock,
    EraseSector,
    EraseChip,
    Suspend,
    Resume,
    Status,
    Id,
    ReadProtection,
    ReadLockdown,
    ReadSecurity,
    ReadConfiguration,
    Protect(bool),
    Write(Setting),
    DeepPowerDown,
    UltraDeepPowerDown,
    Wake,
    Reset,
}

/// A self-timed write to a non-volatile register.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Setting {
    EraseProtection,
    ProgramProtection,
    Lockdown,
    Freeze,
    ProgramSecurity,
    BinaryPages(bool),
    Quad(bool),
}

pub(crate) enum Decoded {
    /// The opcode has several bytes, and more of them must arrive.
    Incomplete,
    Unknown,
    /// A command, and the bytes before its data: opcode, address and dummies.
    Known(Command, usize),
}

/// Decodes the first bytes of a frame, of which there is at least one.
pub(crate) fn decode(model: Model, bytes: &[u8]) -> Decoded {
    use Command::*;
    use Setting::*;
    let series = model.part().series;
    let (modern, quad) = (series != Series::D, series == Series::Dq);
    let (command, header) = match *bytes {
        [0xD7] => (Status, 1),
        [0x57] if !quad => (Status, 1),
        [0x9F] => (Id, 1),
        [0x01] if modern => (ReadArray, 4),
        [0x03] => (ReadArray, 4),
        [0x0B] => (ReadArray, 5),
        [0x1B] if modern => (ReadArray, 6),
        [0x3B | 0x6B] if quad => (ReadArray, 5),
        [0xE8] => (ReadArray, 8),
        [0x68] if !quad => (ReadArray, 8),
        [0xD2] => (ReadPage, 8),
        [0x52] if !quad => (ReadPage, 8),
        [0xD1] => (ReadBuffer(0), 4),
        [0xD3] => (ReadBuffer(1), 4),
        [0xD4] => (ReadBuffer(0), 5),
        [0xD6] => (ReadBuffer(1), 5),
        [0x54] if !quad => (ReadBuffer(0), 5),
        [0x56] if !quad => (ReadBuffer(1), 5),
        [0x84] => (WriteBuffer(0), 4),
        [0x87] => (WriteBuffer(1), 4),
        [0x24 | 0x44] if quad => (WriteBuffer(0), 4),
        [0x27 | 0x47] if quad => (WriteBuffer(1), 4),
        [0x88] => (Program(0), 4),
        [0x89] => (Program(1), 4),
        [0x83] => (EraseProgram(0), 4),
        [0x86] => (EraseProgram(1), 4),
        [0x82] => (ProgramThrough(0), 4),
        [0x85] => (ProgramThrough(1), 4),
        [0x02] if modern => (ProgramBytes, 4),
        [0x58] => (Rewrite(0), 4),
        [0x59] => (Rewrite(1), 4),
        [0x53] => (Transfer(0), 4),
        [0x55] => (Transfer(1), 4),
        [0x60] => (Compare(0), 4),
        [0x61] => (Compare(1), 4),
        [0x81] => (ErasePage, 4),
        [0x50] => (EraseBlock, 4),
        [0x7C] => (EraseSector, 4),
        [0xB0] if model.can_suspend() => (Suspend, 1),
        [0xD0] if model.can_suspend() => (Resume, 1),
        [0x32] => (ReadProtection, 4),
        [0x35] => (ReadLockdown, 4),
        [0x77] => (ReadSecurity, 4),
        [0x3F] if quad => (ReadConfiguration, 1),
        [0xB9] => (DeepPowerDown, 1),
        [0x79] if modern => (UltraDeepPowerDown, 1),
        [0xAB] => (Wake, 1),
        [0xC7, 0x94, 0x80, 0x9A] => (EraseChip, 4),
        [0x3D, 0x2A, 0x7F, 0xA9] => (Protect(true), 4),
        [0x3D, 0x2A, 0x7F, 0x9A] => (Protect(false), 4),
        [0x3D, 0x2A, 0x7F, 0xCF] => (Write(EraseProtection), 4),
        [0x3D, 0x2A, 0x7F, 0xFC] => (Write(ProgramProtection), 4),
        [0x3D, 0x2A, 0x7F, 0x30] => (Write(Lockdown), 7),
        [0x3D, 0x2A, 0x80, 0xA6] => (Write(BinaryPages(true)), 4),
        [0x3D, 0x2A, 0x80, 0xA7] if modern => (Write(BinaryPages(false)), 4),
        [0x3D, 0x2A, 0x81, 0x66] if quad => (Write(Quad(true)), 4),
        [0x3D, 0x2A, 0x81, 0x67] if quad => (Write(Quad(false)), 4),
        [0x34, 0x55, 0xAA, 0x40] => (Write(Freeze), 4),
        [0x9B, 0, 0, 0] => (Write(ProgramSecurity), 4),
        [0xF0, 0, 0, 0] => (Reset, 4),
        [0xC7 | 0x3D | 0x9B, ..] if bytes.len() < 4 => return Decoded::Incomplete,
        [0x34 | 0xF0, ..] if modern && bytes.len() < 4 => return Decoded::Incomplete,
        _ => return Decoded::Unknown,
    };
    if command.buffer().is_some_and(|buffer| buffer >= model.buffers()) {
        return Decoded::Unknown;
    }
    Decoded::Known(command, header)
}

impl Command {
    pub fn buffer(self) -> Option<usize> {
        match self {
            Self::ReadBuffer(buffer)
            | Self::WriteBuffer(buffer)
            | Self::Program(buffer)
            | Self::EraseProgram(buffer)
            | Self::ProgramThrough(buffer)
            | Self::Rewrite(buffer)
            | Self::Transfer(buffer)
            | Self::Compare(buffer) => Some(buffer),
            Self::ProgramBytes | Self::Write(Setting::ProgramProtection | Setting::ProgramSecurity) => {
                Some(0)
            }
            _ => None,
        }
    }

    /// Whether the command erases or programs anything non-volatile.
    pub fn writes(self) -> bool {
        use Command::*;
        matches!(
            self,
            Program(_)
                | EraseProgram(_)
                | ProgramThrough(_)
                | ProgramBytes
                | Rewrite(_)
                | ErasePage
                | EraseBlock
                | EraseSector
                | EraseChip
                | Write(_)
        )
    }
}

/// The lanes that carry a command's data.
pub(crate) fn lanes(opcode: u8) -> u8 {
    match opcode {
        0x3B | 0x24 | 0x27 => 2,
        0x6B | 0x44 | 0x47 => 4,
        _ => 1,
    }
}

/// The fastest clock for a command (section 18.4 of each sheet).
pub(crate) fn max_hz(series: Series, opcode: u8) -> u32 {
    let mhz = match (series, opcode) {
        (Series::D, 0x03 | 0xD1 | 0xD3) => 33,
        (Series::D, _) => 66,
        (_, 0x03 | 0xD1 | 0xD3) => 50,
        (Series::E, 0x01) => 15,
        (Series::E, 0x1B) => 104,
        (Series::E, 0x0B | 0xE8 | 0xD4 | 0xD6) => 85,
        (Series::E, _) => 70,
        (Series::Dq, 0x01) => 10,
        (Series::Dq, 0x1B) => 100,
        (Series::Dq, _) => 85,
    };
    mhz * 1_000_000
}
