//! What the filesystem keeps for each open file: the blocks that it needs, although no folder may lead to
//! them, and whether another call has changed its path.
//!
//! A handle and its `Storage` do not point at each other, so either may move or be leaked. They share a
//! ticket instead, and a table in a static says which tickets still have a handle.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::littlefs::pair::Blocks;
use crate::littlefs::skip_list::Chain;

/// The handles that one `Storage` can have.
pub const MAX_HANDLES: usize = 8;
/// The number of the pin for a file that is open only within one call.
pub const CALL: usize = MAX_HANDLES;
/// The handles of all `Storage`s together. A host may simulate many devices at once.
const TICKETS: usize = if cfg!(target_os = "none") { 2 * MAX_HANDLES } else { 512 * MAX_HANDLES };

/// Each is odd while its ticket is out.
static SERIALS: [AtomicUsize; TICKETS] = [const { AtomicUsize::new(0) }; TICKETS];

/// Counts a serial up, if it is still `from`.
fn advance(serial: &AtomicUsize, from: usize) -> bool {
    #[cfg(target_has_atomic = "ptr")]
    return serial.compare_exchange(from, from.wrapping_add(1), Relaxed, Relaxed).is_ok();
    #[cfg(not(target_has_atomic = "ptr"))]
    critical_section::with(|_| {
        (serial.load(Relaxed) == from).then(|| serial.store(from.wrapping_add(1), Relaxed)).is_some()
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ticket {
    place: usize,
    serial: usize,
}

impl Ticket {
    fn take() -> Option<Self> {
        SERIALS.iter().enumerate().find_map(|(place, serial)| {
            let even = serial.load(Relaxed) & !1;
            advance(serial, even).then_some(Self { place, serial: even + 1 })
        })
    }

    fn is_out(self) -> bool {
        self.serial % 2 == 1 && SERIALS[self.place % TICKETS].load(Relaxed) == self.serial
    }

    pub fn give_back(self) {
        if self.serial % 2 == 1 {
            advance(&SERIALS[self.place % TICKETS], self.serial);
        }
    }
}

/// A name in a folder, as a 64-bit FNV-1a hash. A collision could only give a needless `Conflict`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PathHash(u64);

impl PathHash {
    pub fn new(folder: Blocks, name: &[u8]) -> Self {
        let step = |hash: u64, next: u32| (hash ^ u64::from(next)).wrapping_mul(0x100_0000_01B3);
        let start = step(0xCBF2_9CE4_8422_2325, folder[0].min(folder[1]));
        Self(name.iter().fold(start, |hash, &byte| step(hash, byte.into())))
    }
}

#[derive(Clone, Copy)]
pub struct Pin {
    ticket: Ticket,
    /// The head and the length of each chain.
    chains: [[u16; 2]; 3],
    /// The path that the file was last found or committed at, and whether another call has changed it since.
    path: PathHash,
    pub has_changed: bool,
}

impl Pin {
    pub fn hold(&mut self, chains: [Option<Chain>; 3]) {
        // A head that damage has put out of range stays so.
        let short = |number: u32| number.min(u16::MAX.into()) as u16;
        for (held, chain) in self.chains.iter_mut().zip(&chains) {
            *held = chain.map_or([0; 2], |chain| [short(chain.head), short(chain.index + 1)]);
        }
    }

    pub fn watch(&mut self, path: PathHash) {
        (self.path, self.has_changed) = (path, false);
    }
}

pub struct Pins([Pin; MAX_HANDLES + 1]);

impl Pins {
    pub const NEW: Self = {
        let ticket = Ticket { place: 0, serial: 0 };
        Self([Pin { ticket, chains: [[0; 2]; 3], path: PathHash(0), has_changed: false }; MAX_HANDLES + 1])
    };

    /// Takes a ticket for a new handle, and returns it with its pin.
    pub fn add(&mut self) -> Option<(Ticket, &mut Pin)> {
        let pin = self.0[..CALL].iter_mut().find(|pin| !pin.ticket.is_out())?;
        pin.ticket = Ticket::take()?;
        Some((pin.ticket, pin))
    }

    /// The number of a handle's pin, unless the handle is closed.
    pub fn find(&self, ticket: Ticket) -> Option<usize> {
        self.0.iter().position(|pin| pin.ticket == ticket && ticket.is_out())
    }

    pub fn get(&mut self, number: usize) -> &mut Pin {
        &mut self.0[number.min(CALL)]
    }

    /// Closes every handle.
    pub fn clear(&mut self) {
        self.0.iter().for_each(|pin| pin.ticket.give_back());
    }

    /// Notes that a call with the pin of this `number` is about to put a file at `path`, or take it away.
    pub fn note_change(&mut self, path: PathHash, number: usize) {
        self.0.iter_mut().for_each(|pin| pin.has_changed |= pin.path == path);
        self.get(number).watch(path);
    }

    /// A number that changes whenever a handle is opened or closed.
    pub fn fingerprint(&self) -> usize {
        let open = self.0.iter().filter(|pin| pin.ticket.is_out());
        open.fold(0, |sum, pin| {
            sum.wrapping_mul(0x9E37_79B1)
                .wrapping_add(pin.ticket.serial.wrapping_mul(TICKETS) + pin.ticket.place)
        })
    }

    /// Whether some handle may need bytes that its path no longer leads to.
    pub fn holds_old_content(&self) -> bool {
        self.0.iter().any(|pin| pin.ticket.is_out() && pin.has_changed)
    }

    /// One of the chains of all pins, which are numbered from 0 to [`CHAINS`].
    pub fn chain(&self, number: usize) -> Option<Chain> {
        let pin = self.0.get(number / 3).filter(|pin| number / 3 == CALL || pin.ticket.is_out())?;
        let [head, len] = pin.chains[number % 3];
        Some(Chain { head: head.into(), index: len.checked_sub(1)?.into() })
    }
}

pub const CHAINS: usize = 3 * (MAX_HANDLES + 1);
