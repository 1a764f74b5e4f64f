//! Self-timed operations. Each takes effect when it ends or is torn, not when it starts.

use crate::{
    Breach, Tear,
    cells::Extent,
    chip::{Chip, State, Time},
    command::Setting,
    model::BLOCK_PAGES,
};
use core::ops::Range;

#[derive(Clone, Copy)]
pub(crate) enum Job {
    /// `protection_on` is the state when the erase started, because WP does not affect an erase that is
    /// running.
    Erase {
        first: u32,
        end: u32,
        protection_on: bool,
    },
    Program {
        page: u32,
        buffer: usize,
        extent: Extent,
        kind: ProgramKind,
    },
    Transfer {
        page: u32,
        buffer: usize,
    },
    Compare {
        page: u32,
        buffer: usize,
    },
    Write {
        setting: Setting,
        page: u32,
    },
    Reset,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ProgramKind {
    Plain,
    WithErase,
    Rewrite,
}

impl Job {
    #[inline]
    pub fn buffer(&self) -> Option<usize> {
        match *self {
            Self::Program { buffer, .. } | Self::Transfer { buffer, .. } | Self::Compare { buffer, .. } => {
                Some(buffer)
            }
            _ => None,
        }
    }

    pub fn can_suspend(&self) -> bool {
        match self {
            Self::Erase { .. } => true,
            Self::Program { kind, .. } => *kind != ProgramKind::Rewrite,
            _ => false,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Running {
    pub job: Job,
    /// When the chip turns ready.
    pub until: Time,
    /// The time that the operation still needs at that moment. It is zero unless a suspend is pending.
    left: Time,
    /// A suspend is ignored until a resume has taken effect.
    resumed_at: Time,
}

#[derive(Clone, Copy)]
pub(crate) struct Suspended {
    pub job: Job,
    left: Time,
}

impl State {
    pub fn run(&mut self, job: Job, time: Time) {
        self.running = Some(Running { job, until: self.now + time, left: 0, resumed_at: 0 });
    }

    /// tSUSP, which equals tRES.
    fn suspend_time(&self, job: &Job) -> Time {
        let delays = self.part.series.delays();
        self.time(match job {
            Job::Erase { .. } => delays.suspend_erase,
            _ => delays.suspend_program,
        })
    }

    pub fn suspend(&mut self) {
        let Some(running) = self.running.filter(|running| running.until != Time::MAX) else { return };
        let until = self.now + self.suspend_time(&running.job);
        if self.now >= running.resumed_at && until < running.until {
            self.running = Some(Running { until, left: running.until - until, ..running });
        }
    }

    pub fn resume(&mut self) {
        let held = self.suspended_program.take().or_else(|| self.suspended_erase.take());
        if let Some(Suspended { job, left }) = held {
            let resumed_at = self.now + self.suspend_time(&job);
            self.running = Some(Running { job, until: resumed_at + left, left: 0, resumed_at });
        }
    }

    /// The part of `pages` that lies in `sector` and may be erased.
    fn erasable(&self, pages: &Range<u32>, sector: usize, protection_on: bool) -> Range<u32> {
        let all = self.part.pages_of(sector);
        let (mut first, mut end) = (all.start, all.end);
        // The two ends differ only in sector 0, whose parts 0a and 0b are protected separately.
        if self.is_read_only(all.start, protection_on) {
            first += BLOCK_PAGES;
        }
        if self.is_read_only(all.end - 1, protection_on) {
            end = all.start + BLOCK_PAGES;
        }
        first.max(pages.start)..end.min(pages.end)
    }

    fn sectors_of(&self, pages: &Range<u32>) -> Range<usize> {
        self.part.sector_of(pages.start)..self.part.sector_of(pages.end - 1) + 1
    }
}

impl Chip<'_> {
    /// Ends the running operation if its time has come.
    #[inline]
    pub fn settle(&mut self) {
        if self.state.running.as_ref().is_some_and(|running| running.until <= self.state.now) {
            self.turn_ready();
        }
    }

    fn turn_ready(&mut self) {
        let Some(Running { job, left, .. }) = self.state.running.take() else {
            return;
        };
        match job {
            _ if left == 0 => self.apply(job, None),
            Job::Erase { .. } => self.state.suspended_erase = Some(Suspended { job, left }),
            _ => self.state.suspended_program = Some(Suspended { job, left }),
        }
    }

    /// Tears whatever is running or suspended.
    pub fn interrupt(&mut self, tear: Tear) {
        self.settle();
        let jobs = [
            self.state.running.take().map(|running| running.job),
            self.state.suspended_program.take().map(|held| held.job),
            self.state.suspended_erase.take().map(|held| held.job),
        ];
        for job in jobs.into_iter().flatten() {
            self.apply(job, Some(tear));
        }
    }

    pub fn start_erase(&mut self, pages: Range<u32>, time: Time) {
        let state = &mut *self.state;
        let protection_on = state.protection_on();
        let count: usize =
            state.sectors_of(&pages).map(|sector| state.erasable(&pages, sector, protection_on).len()).sum();
        state.registers.failed = false;
        if count > 0 {
            state.stats.erases += count as u64;
            self.start_on_array(Job::Erase { first: pages.start, end: pages.end, protection_on }, time);
        }
    }

    pub fn start_program(&mut self, page: u32, buffer: usize, extent: Extent, kind: ProgramKind, time: Time) {
        self.state.registers.failed = false;
        if self.state.is_read_only(page, self.state.protection_on()) {
            return;
        }
        if kind != ProgramKind::Plain {
            self.state.stats.erases += 1;
        } else if let Some(byte) = self.first_unerased(page, extent) {
            self.state.log.report(Breach::NotErased { page, byte: byte as u32 });
        }
        self.state.stats.programs += 1;
        self.start_on_array(Job::Program { page, buffer, extent, kind }, time);
    }

    fn start_on_array(&mut self, job: Job, time: Time) {
        let index = self.state.stats.operations;
        self.state.stats.operations += 1;
        self.state.run(job, time);
        if self.state.faults.hang.take_if(|at| *at == index).is_some() {
            self.state.running = self.state.running.map(|running| Running { until: Time::MAX, ..running });
            self.state.stats.passing_faults += 1;
        }
        if self.state.cut.operation == index {
            self.power_off(self.state.cut.tear);
        }
    }

    fn apply(&mut self, job: Job, tear: Option<Tear>) {
        let size = self.state.page_size;
        match job {
            Job::Erase { first, end, protection_on } => {
                let mut good = true;
                for sector in self.state.sectors_of(&(first..end)) {
                    let pages = self.state.erasable(&(first..end), sector, protection_on);
                    good &= pages.is_empty() || self.erase(pages, tear);
                }
                self.state.registers.failed = !good && tear.is_none();
            }
            Job::Program { page, buffer, extent, kind } => {
                let good = self.program(page, buffer, extent, kind, tear);
                self.state.registers.failed = !good && tear.is_none();
            }
            Job::Transfer { page, buffer } if tear.is_none() => self.transfer(page, buffer),
            Job::Transfer { buffer, .. } => self.state.rng.fill(&mut self.state.buffers[buffer]),
            Job::Compare { page, buffer } if tear.is_none() => {
                self.sample(page);
                self.state.registers.mismatch = self.state.view[..size] != self.state.buffers[buffer][..size];
            }
            Job::Write { setting, page } => {
                let done = match tear {
                    None | Some(Tear::Finished) => true,
                    Some(Tear::Blank) => false,
                    Some(Tear::Partial | Tear::Unstable) => self.state.rng.bool(),
                };
                if done {
                    self.state.finish_setting(setting, page);
                }
            }
            Job::Compare { .. } | Job::Reset => {}
        }
    }

    pub fn transfer(&mut self, page: u32, buffer: usize) {
        let size = self.state.page_size;
        self.sample(page);
        self.state.buffers[buffer][..size].copy_from_slice(&self.state.view[..size]);
    }

    /// Erases pages of one sector. Returns whether all are blank.
    fn erase(&mut self, pages: Range<u32>, tear: Option<Tear>) -> bool {
        let mut good = true;
        for page in pages.clone() {
            good &= self.erase_cells(page, tear);
        }
        let count = pages.end - pages.start;
        match tear {
            None => self.renew(pages, count),
            Some(_) => self.disturb(pages.start, count),
        }
        good
    }

    fn program(
        &mut self,
        page: u32,
        buffer: usize,
        extent: Extent,
        kind: ProgramKind,
        tear: Option<Tear>,
    ) -> bool {
        if kind != ProgramKind::Plain {
            let in_erase_phase =
                matches!(tear, Some(Tear::Partial | Tear::Unstable)) && self.state.rng.bool();
            self.erase(page..page + 1, tear.filter(|_| in_erase_phase));
            if in_erase_phase {
                self.disturb(page, 1);
                return false;
            }
        }
        self.disturb(page, 1);
        self.program_cells(page, buffer, extent, tear)
    }
}
