//! [`Sim`], the public interface through which a test sets up, inspects and disturbs the chip.

use crate::{
    Breach, Config, Cut, Delay, ReadyPin, ResetPin, Spi, Stats, Tear, WpPin,
    chip::{Chip, NANOSECOND, State},
    handles::Link,
    power::{ArmedCut, Mode},
};
use core::{cell::RefCell, fmt, ops::Range, time::Duration};
#[cfg(feature = "std")]
use std::{vec, vec::Vec};

/// A slice had the wrong length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[error("{given} bytes were given, but the simulated chip needs {needed}")]
#[non_exhaustive]
pub struct SizeError {
    /// The length that is needed.
    pub needed: usize,
    /// The slice's length.
    pub given: usize,
}

enum Backing<'m> {
    Borrowed(&'m mut [u8]),
    #[cfg(feature = "std")]
    Owned(Vec<u8>),
}

impl AsMut<[u8]> for Backing<'_> {
    fn as_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            #[cfg(feature = "std")]
            Self::Owned(bytes) => bytes,
        }
    }
}

/// One simulated chip. It starts blank, idle and powered, and its power-up delay has already passed.
///
/// Every method takes `&self`, so a test can inspect and disturb the chip while a driver holds its handles.
/// An offset in the array is `page * page_size + byte`. A method panics if it is given a page or an offset
/// beyond the end of the chip.
pub struct Sim<'m> {
    pub(crate) state: RefCell<State>,
    memory: RefCell<Backing<'m>>,
}

impl fmt::Debug for Sim<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let config = self.state.borrow().config;
        f.debug_struct("Sim").field("config", &config).field("now", &self.now()).finish_non_exhaustive()
    }
}

#[cfg(feature = "std")]
impl Sim<'static> {
    /// A chip that owns its memory.
    pub fn new(config: Config) -> Self {
        Self::blank(config, Backing::Owned(vec![0; config.memory_size()]))
    }
}

/// Construction, handles and the clock.
impl<'m> Sim<'m> {
    /// A chip that lives in `memory`, whose content is overwritten.
    ///
    /// # Errors
    /// If `memory` is shorter than [`Config::memory_size`].
    pub fn with_memory(config: Config, memory: &'m mut [u8]) -> Result<Self, SizeError> {
        let error = SizeError { needed: config.memory_size(), given: memory.len() };
        let memory = memory.get_mut(..error.needed).ok_or(error)?;
        Ok(Self::blank(config, Backing::Borrowed(memory)))
    }

    fn blank(config: Config, memory: Backing<'m>) -> Self {
        let sim = Self { state: RefCell::new(State::new(config)), memory: RefCell::new(memory) };
        sim.with(|chip| chip.memory.format());
        sim
    }

    /// Returns an independent copy of the chip, including its clock and its random state. Use it to try a
    /// different fault from the same starting point.
    #[cfg(feature = "std")]
    pub fn fork(&self) -> Sim<'static> {
        let memory = Backing::Owned(self.memory.borrow_mut().as_mut().to_vec());
        Sim { state: self.state.clone(), memory: RefCell::new(memory) }
    }

    fn link(&self) -> Link<'_> {
        Link { state: &self.state, memory: &self.memory }
    }

    pub(crate) fn with<T>(&self, action: impl FnOnce(&mut Chip<'_>) -> T) -> T {
        self.link().with(action)
    }

    /// The chip's SPI device.
    pub fn spi(&self) -> Spi<'_> {
        Spi(self.link())
    }

    /// A delay on the chip's clock.
    pub fn delay(&self) -> Delay<'_> {
        Delay(self.link())
    }

    /// The WP pin.
    pub fn wp_pin(&self) -> WpPin<'_> {
        WpPin(self.link())
    }

    /// The RESET pin.
    pub fn reset_pin(&self) -> ResetPin<'_> {
        ResetPin(self.link())
    }

    /// The RDY/BUSY pin.
    ///
    /// # Panics
    /// If the part is not a 161D, 321D or 642D. The other parts have no such pin.
    #[track_caller]
    pub fn ready_pin(&self) -> ReadyPin<'_> {
        let model = self.state.borrow().config.model;
        assert!(model.has_ready_pin(), "the {} has no RDY/BUSY pin", model.name());
        ReadyPin(self.link())
    }

    /// The virtual time so far: bus bytes at the SPI rate, plus delays.
    pub fn now(&self) -> Duration {
        let nanos = self.state.borrow().now / NANOSECOND;
        let seconds = u64::try_from(nanos / 1_000_000_000).unwrap_or(u64::MAX);
        Duration::new(seconds, (nanos % 1_000_000_000) as u32)
    }

    /// Lets time pass.
    pub fn advance(&self, time: Duration) {
        self.state.borrow_mut().now += time.as_nanos() * NANOSECOND;
    }
}

/// Direct access to the memory array, without the bus. The effect of an operation shows once it has ended.
impl Sim<'_> {
    /// The bytes of a page in the current page mode.
    pub fn page_size(&self) -> usize {
        self.with(|chip| chip.state.page_size)
    }

    /// The number of pages.
    pub fn pages(&self) -> u32 {
        self.state.borrow().part.pages
    }

    /// The bytes of the array in the current page mode.
    pub fn capacity(&self) -> usize {
        self.page_size() * self.pages() as usize
    }

    /// Replaces the whole array, as a factory programmer would. Afterwards no page is torn and every age is
    /// zero. Wear and faults stay, and a running operation is abandoned.
    ///
    /// # Errors
    /// If `image` is not exactly [`capacity`](Self::capacity) bytes long.
    pub fn load(&self, image: &[u8]) -> Result<(), SizeError> {
        if image.len() != self.capacity() {
            return Err(SizeError { needed: self.capacity(), given: image.len() });
        }
        self.with(|chip| {
            chip.state.running = None;
            chip.state.suspended_erase = None;
            chip.state.suspended_program = None;
            for (page, data) in (0..).zip(image.chunks(chip.state.page_size)) {
                chip.heal(page);
                chip.overwrite(page, 0, data);
                chip.renew(page..page + 1, 0);
            }
        });
        Ok(())
    }

    /// The whole array, as [`peek`](Self::peek) sees it.
    #[cfg(feature = "std")]
    pub fn image(&self) -> Vec<u8> {
        let mut image = vec![0; self.capacity()];
        self.peek(0, &mut image);
        image
    }

    /// Copies cells out. Unstable cells show the state after the interrupted phase.
    #[track_caller]
    pub fn peek(&self, offset: usize, out: &mut [u8]) {
        self.by_page(offset, out.len(), |chip, page, byte, part| {
            out[part.clone()].copy_from_slice(&chip.page(page)[byte..][..part.len()]);
        });
    }

    /// Overwrites cells directly, to model damage. Their age, wear and torn state do not change.
    #[track_caller]
    pub fn poke(&self, offset: usize, data: &[u8]) {
        self.by_page(offset, data.len(), |chip, page, byte, part| chip.overwrite(page, byte, &data[part]));
    }

    /// Calls `visit` for each page of a span. It passes the page, the span's first byte in that page, and the
    /// part of `0..len` that lies in the page.
    #[track_caller]
    fn by_page(
        &self,
        offset: usize,
        len: usize,
        mut visit: impl FnMut(&mut Chip<'_>, u32, usize, Range<usize>),
    ) {
        let (size, capacity) = (self.page_size(), self.capacity());
        assert!(
            offset.checked_add(len).is_some_and(|end| end <= capacity),
            "{len} bytes at offset {offset} go beyond the chip's {capacity}"
        );
        self.with(|chip| {
            let mut done = 0;
            while done < len {
                let (page, byte) = ((offset + done) / size, (offset + done) % size);
                let end = len.min(done + size - byte);
                visit(chip, page as u32, byte, done..end);
                done = end;
            }
        });
    }

    #[track_caller]
    pub(crate) fn check_page(&self, page: u32) {
        assert!(page < self.pages(), "page {page} is beyond the chip's {}", self.pages());
    }
}

/// Checks against the datasheet, and counts of age, wear and activity.
impl Sim<'_> {
    /// The first 16 breaches, oldest first.
    pub fn breaches(&self) -> impl Iterator<Item = Breach> + use<> {
        self.with(|chip| chip.state.log.kept).into_iter().flatten()
    }

    /// How many breaches there have been.
    pub fn breach_count(&self) -> u64 {
        self.with(|chip| chip.state.log.count)
    }

    /// Forgets the breaches so far.
    pub fn clear_breaches(&self) {
        self.with(|chip| chip.state.log = Default::default());
    }

    /// Panics with a list of the breaches, if there are any.
    #[track_caller]
    pub fn assert_clean(&self) {
        struct List<'a, 'm>(&'a Sim<'m>);
        impl fmt::Display for List<'_, '_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.breaches().try_for_each(|breach| write!(f, "\n  {breach}"))
            }
        }
        let count = self.breach_count();
        assert!(count == 0, "datasheet breaches ({count}):{}", List(self));
    }

    /// The operations in a page's sector since the page's last completed erase.
    ///
    /// Each erased page counts as one operation, and so does each program. A block erase is thus eight
    /// operations, and a program with built-in erase is two. Sectors 0a and 0b count as one sector. An erase
    /// that fails still resets the age. An erase that is torn counts as operations, but does not reset the
    /// age.
    #[track_caller]
    pub fn age(&self, page: u32) -> u32 {
        self.check_page(page);
        self.with(|chip| chip.age(page))
    }

    /// How often a page has been erased, torn erases included.
    #[track_caller]
    pub fn wear(&self, page: u32) -> u32 {
        self.check_page(page);
        self.with(|chip| chip.memory.record(page).wear)
    }

    /// The highest [`age`](Self::age) of any page now.
    pub fn oldest_age(&self) -> u32 {
        self.with(|chip| chip.oldest_age())
    }

    /// The highest [`age`](Self::age) that any page has ever had.
    pub fn peak_age(&self) -> u32 {
        self.with(|chip| chip.oldest_age().max(chip.state.ages.peak))
    }

    /// The highest [`wear`](Self::wear) of any page.
    pub fn max_wear(&self) -> u32 {
        self.with(|chip| {
            (0..chip.state.part.pages).map(|page| chip.memory.record(page).wear).fold(0, u32::max)
        })
    }

    /// Totals of chip and bus activity.
    pub fn stats(&self) -> Stats {
        self.state.borrow().stats
    }
}

/// Power.
impl Sim<'_> {
    /// Schedules one power cut, which replaces any cut that was scheduled before. The cut tears any operation
    /// that is running or suspended at that moment.
    pub fn cut_power(&self, cut: Cut, tear: Tear) {
        self.with(|chip| chip.arm(cut, tear));
    }

    /// Disarms a cut that has not happened yet.
    pub fn cancel_cut(&self) {
        self.with(|chip| chip.state.cut = ArmedCut::NONE);
    }

    /// Whether the chip has power. Without it, transactions fail with
    /// [`BusError::PowerOff`](crate::BusError::PowerOff).
    pub fn is_powered(&self) -> bool {
        self.with(|chip| chip.state.mode != Mode::Off)
    }

    /// Powers the chip up. The buffers then hold random bytes, the volatile state is reset, the power-up
    /// delay tPUW starts, and no cut is scheduled. If the chip already has power, this call does a
    /// [`power_cycle`](Self::power_cycle).
    pub fn power_on(&self) {
        self.power_cycle();
    }

    /// Waits for a running operation, then turns the chip off and on. A suspended operation is
    /// left as [`Tear::Partial`].
    pub fn power_cycle(&self) {
        self.with(|chip| chip.power_cycle());
    }
}
