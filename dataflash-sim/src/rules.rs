//! Which commands are allowed when (161E section 14 and table 6-4).

use crate::{
    Breach,
    chip::State,
    command::{self, Command},
    model::Series,
    operation::Job,
};

impl State {
    /// Decides whether an awake chip accepts a command.
    pub fn admit(&mut self, command: Command, opcode: u8) -> Result<(), Breach> {
        let max_hz = command::max_hz(self.part.series, opcode);
        if self.config.spi_hz > max_hz {
            self.log.report(Breach::ClockTooFast { opcode, max_hz });
        }
        if command::lanes(opcode) == 4 && !self.registers.quad {
            return Err(Breach::QuadDisabled { opcode });
        }
        if let Some(running) = &self.running {
            self.admit_while_busy(&running.job, command, opcode)?;
        }
        if self.suspended_erase.is_some() || self.suspended_program.is_some() {
            self.admit_while_suspended(command, opcode)?;
        }
        if command.writes() && self.now < self.writable_at {
            return Err(Breach::WriteTooEarly { opcode });
        }
        Ok(())
    }

    fn admit_while_busy(&self, job: &Job, command: Command, opcode: u8) -> Result<(), Breach> {
        let allowed = match command {
            Command::Status => true,
            _ if matches!(job, Job::Write { .. } | Job::Reset) => false,
            Command::Id | Command::Reset | Command::WriteBuffer(_) => true,
            Command::ReadBuffer(_) => self.part.series != Series::E,
            Command::Suspend => job.can_suspend(),
            _ => false,
        };
        if !allowed {
            Err(Breach::Busy { opcode })
        } else if command.buffer().is_some() && command.buffer() == job.buffer() {
            Err(Breach::BufferInUse { opcode })
        } else {
            Ok(())
        }
    }

    fn admit_while_suspended(&self, command: Command, opcode: u8) -> Result<(), Breach> {
        use Command::*;
        let held = self.suspended_program.and_then(|program| program.job.buffer());
        match command {
            WriteBuffer(buffer) | Transfer(buffer) | Compare(buffer) if held == Some(buffer) => {
                Err(Breach::BufferInUse { opcode })
            }
            Program(_) | ProgramBytes if held.is_none() => Ok(()),
            Protect(_) | DeepPowerDown | UltraDeepPowerDown | Wake => Err(Breach::Suspended { opcode }),
            _ if command.writes() => Err(Breach::Suspended { opcode }),
            _ => Ok(()),
        }
    }

    /// Whether `page` shares a sector with a suspended operation.
    pub fn in_suspended_sector(&self, page: u32) -> bool {
        let sector = self.part.pages_of(self.part.sector_of(page));
        [&self.suspended_erase, &self.suspended_program].into_iter().flatten().any(|held| match held.job {
            Job::Erase { first, end, .. } => first < sector.end && sector.start < end,
            Job::Program { page, .. } => sector.contains(&page),
            _ => false,
        })
    }
}
