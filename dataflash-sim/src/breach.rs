//! The violations of the datasheet that the simulator reports.

/// Something that the driver did and the datasheet forbids.
///
/// The chip ignores the offending command, unless the variant says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Breach {
    /// A page's [age](crate::Sim::age) passed the rewrite limit. The page is reported only once until it is
    /// erased. Its data stays intact in the simulator.
    #[error("page {page} was not rewritten within {limit} operations in its sector")]
    RewriteLimit {
        /// The overdue page.
        page: u32,
        /// The limit in force.
        limit: u32,
    },
    /// A command that must wait for the running operation.
    #[error("command {opcode:02X}h while the chip is busy")]
    Busy {
        /// The command's first byte.
        opcode: u8,
    },
    /// A program of cells that hold data or were torn. The program still clears its bits.
    #[error("program of page {page}, whose byte {byte} is not erased")]
    NotErased {
        /// The page programmed.
        page: u32,
        /// The first offending byte.
        byte: u32,
    },
    /// An opcode, or a four-byte opcode sequence, that this part lacks.
    #[error("this part has no such command as the one starting {opcode:02X}h")]
    UnknownOpcode {
        /// The command's first byte.
        opcode: u8,
    },
    /// The SPI clock is too fast for the command. The command still runs.
    #[error("command {opcode:02X}h is limited to {max_hz} Hz")]
    ClockTooFast {
        /// The command's first byte.
        opcode: u8,
        /// The fastest clock for it.
        max_hz: u32,
    },
    /// A command that is not allowed during a suspend, or that touches the suspended sector. A read of that
    /// sector returns random bytes.
    #[error("command {opcode:02X}h is not allowed during this suspend")]
    Suspended {
        /// The command's first byte.
        opcode: u8,
    },
    /// Any access to the buffer that a running operation uses, or a write to the buffer of a suspended
    /// operation.
    #[error("command {opcode:02X}h needs a buffer that is in use")]
    BufferInUse {
        /// The command's first byte.
        opcode: u8,
    },
    /// An erase or program within tPUW of [`power_on`](crate::Sim::power_on).
    #[error("command {opcode:02X}h writes too soon after power-up")]
    WriteTooEarly {
        /// The command's first byte.
        opcode: u8,
    },
    /// A byte address beyond the end of the page or buffer.
    #[error("command {opcode:02X}h addresses byte {byte}, beyond the page")]
    ByteAddress {
        /// The command's first byte.
        opcode: u8,
        /// The byte address.
        byte: u32,
    },
    /// A command to a powered-down chip, other than the probes 9Fh and D7h or a wake-up.
    #[error("command {opcode:02X}h while the chip is asleep")]
    Asleep {
        /// The command's first byte.
        opcode: u8,
    },
    /// A command before the chip has had its time to wake, or to recover from the RESET pin.
    #[error("command {opcode:02X}h while the chip is waking")]
    Waking {
        /// The command's first byte.
        opcode: u8,
    },
    /// A command while the RESET pin is low.
    #[error("command {opcode:02X}h while RESET is low")]
    InReset {
        /// The command's first byte.
        opcode: u8,
    },
    /// A RESET pulse shorter than tRST. It still resets the chip.
    #[error("RESET was low for less than 10 us")]
    ResetTooShort,
    /// Bytes on a number of lanes that the command does not use.
    #[error("command {opcode:02X}h does not use {lanes} lanes here")]
    WrongLanes {
        /// The command's first byte.
        opcode: u8,
        /// The lanes that the host used.
        lanes: u8,
    },
    /// A quad command while the QE bit is clear.
    #[error("command {opcode:02X}h needs quad mode enabled")]
    QuadDisabled {
        /// The command's first byte.
        opcode: u8,
    },
    /// Data after 58h or 59h on a part without read-modify-write.
    #[error("command {opcode:02X}h takes no data on this part")]
    UnexpectedData {
        /// The command's first byte.
        opcode: u8,
    },
}

/// The first few breaches, and a count of all.
#[derive(Clone, Copy, Default)]
pub(crate) struct Log {
    pub kept: [Option<Breach>; 16],
    pub count: u64,
}

impl Log {
    pub fn report(&mut self, breach: Breach) {
        if let Some(free) = self.kept.iter_mut().find(|entry| entry.is_none()) {
            *free = Some(breach);
        }
        self.count += 1;
    }
}
