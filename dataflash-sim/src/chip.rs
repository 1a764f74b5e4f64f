//! The chip's state, apart from its pages.

use crate::{
    Config, Timing,
    ages::Ages,
    breach::Log,
    cells::Shadows,
    memory::{Layout, Memory},
    model::{MAX_PAGE, Part, Series, Span},
    operation::{Running, Suspended},
    power::{ArmedCut, Mode},
    registers::Registers,
    schedule::Faults,
};
use fastrand::Rng;

/// A time in picoseconds. That unit is fine enough for any SPI clock, and the type is too wide to overflow.
pub(crate) type Time = u128;

pub(crate) const NANOSECOND: Time = 1_000;

#[inline]
pub(crate) fn micros(us: u32) -> Time {
    Time::from(u64::from(us) * 1_000_000)
}

/// Totals since the simulator was made. Operations count when they start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Stats {
    /// Pages erased, including the built-in erase of a program.
    pub erases: u64,
    /// Page and byte programs.
    pub programs: u64,
    /// Erase or program commands started on the array. A program with built-in erase is one.
    pub operations: u64,
    /// Bytes clocked on the bus.
    pub bus_bytes: u64,
    /// Chip-select frames.
    pub frames: u64,
    /// Injected faults that have happened: restarts, misread and flipped bits, weak programs and hangs.
    pub passing_faults: u64,
    /// Frames that were dropped, or that an open contact has cut short.
    pub lost_frames: u64,
}

#[derive(Clone)]
pub(crate) struct State {
    pub config: Config,
    pub part: &'static Part,
    pub layout: Layout,
    pub rng: Rng,
    pub now: Time,
    /// Picoseconds for one byte on one lane.
    pub byte_time: u64,
    /// Whether the SPI clock is within the limit for a status read.
    pub status_clock_ok: bool,

    pub mode: Mode,
    pub awake_at: Time,
    pub writable_at: Time,
    /// Whether the last power-up happened without the driver's knowledge.
    pub restarted_unseen: bool,
    pub wp_low: bool,
    pub reset_low_since: Option<Time>,

    pub page_size: usize,
    pub buffers: [[u8; MAX_PAGE]; 2],
    /// What the read in progress sees of an unstable page.
    pub view: [u8; MAX_PAGE],
    pub registers: Registers,
    pub running: Option<Running>,
    pub suspended_erase: Option<Suspended>,
    pub suspended_program: Option<Suspended>,

    pub ages: Ages,
    pub shadows: Shadows,
    pub log: Log,
    pub stats: Stats,
    pub cut: ArmedCut,
    pub faults: Faults,
}

impl State {
    pub fn new(config: Config) -> Self {
        let part = config.model.part();
        let mut rng = Rng::with_seed(config.seed);
        let mut state = Self {
            config,
            part,
            layout: Layout::new(part),
            registers: Registers::new(config.binary_pages, &mut rng),
            rng,
            now: 0,
            byte_time: 8_000_000_000_000 / u64::from(config.spi_hz),
            status_clock_ok: config.spi_hz <= crate::command::max_hz(part.series, 0xD7),
            mode: Mode::Awake,
            awake_at: 0,
            writable_at: 0,
            restarted_unseen: false,
            wp_low: false,
            reset_low_since: None,
            page_size: 0,
            buffers: [[0; MAX_PAGE]; 2],
            view: [0; MAX_PAGE],
            running: None,
            suspended_erase: None,
            suspended_program: None,
            ages: Ages::new(),
            shadows: Shadows::new(),
            log: Log::default(),
            stats: Stats::default(),
            cut: ArmedCut::NONE,
            faults: Faults::default(),
        };
        state.apply_page_mode();
        state.scramble_buffers();
        state
    }

    pub fn apply_page_mode(&mut self) {
        self.page_size =
            if self.registers.binary_pages { self.part.binary_page_bytes() } else { self.part.page_bytes };
    }

    pub fn scramble_buffers(&mut self) {
        self.rng.fill(self.buffers.as_flattened_mut());
    }

    pub fn time(&self, [typical, maximum]: Span) -> Time {
        micros(match self.config.timing {
            Timing::Typical => typical,
            Timing::Maximum => maximum,
        })
    }

    /// The two bytes that a status read repeats (161E section 9.4).
    #[inline]
    pub fn status(&self) -> [u8; 2] {
        let ready = u8::from(self.running.is_none()) << 7;
        let density = (self.part.device_id[0] & 0x1F) * 2 - 1;
        let first = ready
            | u8::from(self.registers.mismatch) << 6
            | density << 2
            | u8::from(self.protection_on()) << 1
            | u8::from(self.page_size != self.part.page_bytes);
        if self.part.series == Series::D {
            return [first; 2];
        }
        let program = self.suspended_program.as_ref().and_then(|held| held.job.buffer());
        let second = ready
            | u8::from(self.registers.failed) << 5
            | u8::from(!self.registers.frozen) << 3
            | program.map_or(0, |buffer| 2 << buffer)
            | u8::from(self.suspended_erase.is_some());
        [first, second]
    }
}

/// The state and the pages, borrowed together for one call.
pub(crate) struct Chip<'a> {
    pub state: &'a mut State,
    pub memory: Memory<'a>,
}
