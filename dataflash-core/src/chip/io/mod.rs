//! The bare chip: its state, its frames and its status.

mod array;
mod bus;
mod evidence;
mod lend;
mod operations;
mod power;
mod read;
mod readings;
mod settings;
mod supply;

pub use bus::Bus;
pub(super) use evidence::{Cells, Check, Outcome, PageRun, TRIES};
pub(super) use readings::{CHUNK, IfBlank, Readings};

use core::marker::PhantomData;

use self::supply::Protection;
use super::{DelayNs, NorFlash, ReadNorFlash, Result, SpiDevice, bisync};
use crate::chip::command::{Activity, Buffers};
use crate::chip::part::feature::{E_SERIES, MODIFY, SECOND_BUFFER, WIDE};
use crate::geometry::{Geometry, Shape};
use crate::validity::Validity;
use crate::{Buffer, Error, Lanes, Part, Status};

/// The status is read at most this often, because one reading may be wrong and the chip may become ready
/// during the next.
const STATUS_READINGS: u32 = 4;
/// A delay on a 32 kHz timer can end one tick early, so this is added to each short delay.
const TICK_US: u32 = 31;

/// An AT45 chip at fixed addresses, with every command of the datasheet. It does not keep the rewrite rule
/// for you.
///
/// The first call finds the chip, from whatever state it was left in. Each call waits for the
/// operation before it, and wakes the chip if it sleeps.
///
/// # What you owe the chip
///
/// With `Chip`, and with its `NorFlash` impl, you must keep the rewrite rule yourself. Erase and rewrite
/// every page of a sector within [`Part::rewrite_limit`] page erases and programs in that sector, counted
/// across reboots. A sector that is always rewritten as a whole, such as one for a boot image, keeps the
/// rule.
///
/// You must also handle wear, failing pages and pages that a power cut tore. [`DataFlash`](super::DataFlash)
/// does all of this for you.
#[repr(C)] // See `DataFlash`.
pub struct Chip<B, G> {
    // By default each field starts as zeros, so that a static needs no copy in flash.
    bus: B,
    /// Whether the user named `part`. If not, `part` is valid only after the chip has been found.
    named: bool,
    part: Part,
    /// The QE bit has been cleared since the start-up.
    quad_off: bool,
    /// Whether the chip is awake and the fields below describe it. The state is lost during each frame, so
    /// that an error or a dropped future leads to a new start-up.
    validity: Validity,
    /// The delay from power-up to the first write, tPUW, has passed since the last start-up.
    is_ready_to_write: bool,
    /// The state in which the driver left the chip, which the next start-up has to end.
    last_state: LastState,
    /// The last operation was seen to make the chip busy, so its command did arrive.
    seen_busy: bool,
    protection: Protection,
    /// The page in the address of a marker's write. A bus error can overwrite this page, so it must hold no
    /// data.
    marker_page: u16,
    /// The buffer that already holds the next page. Any frame that could change a buffer clears this field.
    preloaded: Buffers,
    /// The permit: the number of operations that have been counted and not yet sent.
    permitted: u32,
    running: Option<Activity>,
    suspended_erase: Option<Activity>,
    suspended_program: Option<Activity>,
    /// The shape that was found on the chip. Only the `Any` geometry uses it.
    shape: Shape,
    geometry: PhantomData<G>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum LastState {
    Unknown,
    /// The chip is in deep power-down, which only ABh ends.
    Asleep,
    /// The chip is busy with an operation that must be aborted.
    Stuck,
}

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Creates a driver for a chip of this geometry and of any generation. This does not use the bus.
    pub const fn new(bus: B, geometry: G) -> Self {
        Self::build(bus, geometry, None)
    }

    /// Creates a driver for exactly this part. That also allows the commands that other parts with the same
    /// ID lack.
    pub const fn with_part(bus: B, geometry: G, part: Part) -> Self {
        Self::build(bus, geometry, Some(part))
    }

    pub(super) const fn build(bus: B, _: G, named: Option<Part>) -> Self {
        Self {
            bus,
            named: named.is_some(),
            part: match named {
                Some(part) => part,
                None => Part::AT45DB011D,
            },
            shape: if G::SHAPE.is_some() { Shape::ZERO } else { Shape::UNKNOWN },
            quad_off: false,
            validity: Validity::LOST,
            is_ready_to_write: false,
            last_state: LastState::Unknown,
            running: None,
            seen_busy: false,
            permitted: 0,
            marker_page: 0,
            protection: Protection::UNKNOWN,
            preloaded: Buffers::NONE,
            suspended_erase: None,
            suspended_program: None,
            geometry: PhantomData,
        }
    }

    /// Gives back the bus.
    pub fn release(self) -> B {
        self.bus
    }

    /// The bytes in a page. With [`Any`](crate::geometry::Any), identify the chip first.
    pub fn page_size(&self) -> u32 {
        self.shape().page_size
    }

    /// The bytes in the array. With [`Any`](crate::geometry::Any), identify the chip first.
    pub fn capacity(&self) -> usize {
        self.shape().capacity() as usize
    }

    /// Finds the chip and checks its size and page mode. An unnamed AT45DQ161 is reported as
    /// the AT45DB161E, whose ID it shares.
    pub async fn identify(&mut self) -> Result<Part, B> {
        if !self.validity.is_valid() {
            self.start_up().await?;
        }
        Ok(self.part)
    }

    /// Reads the status register (D7h), without waiting for a running operation.
    pub async fn status(&mut self) -> Result<Status, B> {
        self.identify().await?;
        self.checked_status().await
    }

    /// Returns the chip's shape. It is a constant for a fixed geometry, so the compiler can simplify the
    /// address arithmetic.
    #[inline(always)]
    pub(super) fn shape(&self) -> Shape {
        G::SHAPE.unwrap_or(self.shape)
    }

    pub(super) fn part(&self) -> Part {
        self.part
    }

    pub(super) fn max_transfer(&self) -> usize {
        self.bus.max_transfer().max(1)
    }

    /// Makes the next call start up afresh, as after a power cut.
    pub(super) fn require_start_up(&mut self) {
        self.validity.lose();
    }

    /// Finds the chip, and refuses if it lacks `features`.
    async fn require(&mut self, features: u8) -> Result<(), B> {
        self.identify().await?;
        // Older silicon with the same ID ignores the data of a 58h.
        let promised = features & MODIFY == 0 || self.named;
        if promised && self.part.has(features) { Ok(()) } else { Err(Error::Unsupported) }
    }

    /// The lanes that carry data. If the bus has only one lane, the compiler removes the code for more.
    fn lanes(&self) -> Lanes {
        match self.bus.lanes() {
            Lanes::One => Lanes::One,
            _ if !self.part.has(WIDE) => Lanes::One,
            _ if self.quad_off => Lanes::Two,
            lanes => lanes,
        }
    }

    fn features_for(buffers: Buffers) -> u8 {
        if buffers == Buffers::of(Buffer::Two) { SECOND_BUFFER } else { 0 }
    }

    async fn send_wide(&mut self, header: &[u8], lanes: Lanes, data: &[u8]) -> Result<(), B> {
        self.preloaded = Buffers::NONE;
        let frame = self.validity.begin_frame();
        self.bus.write(header, lanes, data).await.map_err(Error::Bus)?;
        self.validity.end_frame(frame);
        Ok(())
    }

    async fn fetch_wide(&mut self, header: &[u8], lanes: Lanes, data: &mut [u8]) -> Result<(), B> {
        let frame = self.validity.begin_frame();
        self.bus.read(header, lanes, data).await.map_err(Error::Bus)?;
        self.validity.end_frame(frame);
        Ok(())
    }

    async fn send(&mut self, header: &[u8]) -> Result<(), B> {
        self.send_wide(header, Lanes::One, &[]).await
    }

    async fn fetch(&mut self, header: &[u8], data: &mut [u8]) -> Result<(), B> {
        self.fetch_wide(header, Lanes::One, data).await
    }

    /// Reads the status until a reading is plausible.
    ///
    /// The chip repeats the register within a frame, and both copies of the first byte must agree. The
    /// density bits must match the part too, because a dead line would otherwise read as ready or as busy.
    async fn checked_status(&mut self) -> Result<Status, B> {
        let len = if self.part.has(E_SERIES) { 2 } else { 1 };
        let mut last = 0;
        for _ in 0..STATUS_READINGS {
            let mut copies = [0; 3];
            self.fetch(&[0xD7], &mut copies[..=len]).await?;
            let status = Status([copies[0], if len == 2 { copies[1] } else { 0 }]);
            // All ones has the density of a 64-Mbit part, but also sets the reserved bits of an E
            // part and the page size bit.
            let mode_changed = self.validity.is_valid() && status.binary_pages() != self.shape().is_binary();
            let plausible = status.density() == self.part.density() && status.0[1] != 0xFF && !mode_changed;
            // FFh is a real status of a 642D, but a lost frame reads the same. It therefore has to arrive
            // twice.
            let is_repeated = core::mem::replace(&mut last, copies[0]) == copies[0];
            if plausible && copies[0] == copies[len] && (copies[0] != 0xFF || is_repeated) {
                self.protection.is_on = status.protection_enabled();
                return Ok(status);
            }
        }
        Err(self.lose_contact())
    }
}
