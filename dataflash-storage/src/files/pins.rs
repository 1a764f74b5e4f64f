//! What the filesystem keeps for each open file.
//!
//! An open file can need blocks that no folder points to. They hold content that is not committed yet, or old
//! content that is still being read. The file's *pin* lists these blocks, so that they do not count as free.
//! The pin also notes whether another call has changed the file's path.
//!
//! A handle and its `Storage` do not point to each other, so firmware may move or leak either of them.
//! Instead, the handle and its pin both hold the same *ticket*, which identifies the handle. A static table
//! says which tickets are in use. Dropping a handle releases its ticket in that table, and the filesystem
//! then ignores the pin.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::littlefs::pair::Blocks;
use crate::littlefs::skip_list::Chain;

/// The largest number of open handles in one `Storage`.
pub const MAX_HANDLES: usize = 8;
/// The index of the pin for a file that is open only during one call.
pub const CALL_PIN: usize = MAX_HANDLES;
/// The largest number of open handles in all `Storage`s together. A host may simulate many devices at once.
const TICKETS: usize = if cfg!(target_os = "none") { 2 * MAX_HANDLES } else { 512 * MAX_HANDLES };

/// The table of tickets. Each element is a *slot*, and holds a serial number. The number is odd while a
/// ticket of that slot is in use.
static SERIALS: [AtomicUsize; TICKETS] = [const { AtomicUsize::new(0) }; TICKETS];

/// Adds one to a serial number if its value is still `from`. Returns whether it did.
fn advance(serial: &AtomicUsize, from: usize) -> bool {
    #[cfg(target_has_atomic = "ptr")]
    return serial.compare_exchange(from, from.wrapping_add(1), Relaxed, Relaxed).is_ok();
    #[cfg(not(target_has_atomic = "ptr"))]
    critical_section::with(|_| {
        (serial.load(Relaxed) == from).then(|| serial.store(from.wrapping_add(1), Relaxed)).is_some()
    })
}

/// A ticket is in use while its slot in [`SERIALS`] has the ticket's serial number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ticket {
    slot: usize,
    serial: usize,
}

impl Ticket {
    fn take() -> Option<Self> {
        SERIALS.iter().enumerate().find_map(|(slot, serial)| {
            let even = serial.load(Relaxed) & !1;
            advance(serial, even).then_some(Self { slot, serial: even + 1 })
        })
    }

    fn is_in_use(self) -> bool {
        self.serial % 2 == 1 && SERIALS[self.slot % TICKETS].load(Relaxed) == self.serial
    }

    pub fn release(self) {
        if self.serial % 2 == 1 {
            advance(&SERIALS[self.slot % TICKETS], self.serial);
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
    /// The last block and the number of blocks of each chain that the file needs. `Content::chains` lists the
    /// three chains.
    chains: [[u16; 2]; 3],
    /// The path at which the file was last opened or committed.
    path: PathHash,
    /// Another call has changed what is at `path` since then.
    pub has_changed: bool,
}

impl Pin {
    pub fn set_chains(&mut self, chains: [Option<Chain>; 3]) {
        // A block number that damage has put out of range must stay out of range.
        let short = |number: u32| number.min(u16::MAX.into()) as u16;
        for (held, chain) in self.chains.iter_mut().zip(&chains) {
            *held = chain.map_or([0; 2], |chain| [short(chain.head), short(chain.index + 1)]);
        }
    }

    /// Starts to watch `path` for changes by other calls, and forgets any earlier change.
    pub fn watch(&mut self, path: PathHash) {
        (self.path, self.has_changed) = (path, false);
    }
}

pub struct Pins([Pin; MAX_HANDLES + 1]);

impl Pins {
    pub const NEW: Self = {
        let ticket = Ticket { slot: 0, serial: 0 };
        Self([Pin { ticket, chains: [[0; 2]; 3], path: PathHash(0), has_changed: false }; MAX_HANDLES + 1])
    };

    /// Takes a ticket for a new handle, and returns it with its pin.
    pub fn add(&mut self) -> Option<(Ticket, &mut Pin)> {
        let pin = self.0[..CALL_PIN].iter_mut().find(|pin| !pin.ticket.is_in_use())?;
        pin.ticket = Ticket::take()?;
        Some((pin.ticket, pin))
    }

    /// Returns the index of a handle's pin, or `None` if the handle is closed.
    pub fn find(&self, ticket: Ticket) -> Option<usize> {
        self.0.iter().position(|pin| pin.ticket == ticket && ticket.is_in_use())
    }

    pub fn get(&mut self, number: usize) -> &mut Pin {
        &mut self.0[number.min(CALL_PIN)]
    }

    /// Closes every handle.
    pub fn clear(&mut self) {
        self.0.iter().for_each(|pin| pin.ticket.release());
    }

    /// Notes that a file is about to be stored at `path`, or removed from it. This marks each pin of that
    /// path as changed, except the caller's own pin, whose index is `number`.
    pub fn note_change(&mut self, path: PathHash, number: usize) {
        self.0.iter_mut().for_each(|pin| pin.has_changed |= pin.path == path);
        self.get(number).watch(path);
    }

    /// A number that changes whenever a handle is opened or closed.
    pub fn fingerprint(&self) -> usize {
        let open = self.0.iter().filter(|pin| pin.ticket.is_in_use());
        open.fold(0, |sum, pin| {
            sum.wrapping_mul(0x9E37_79B1)
                .wrapping_add(pin.ticket.serial.wrapping_mul(TICKETS) + pin.ticket.slot)
        })
    }

    /// Whether an open handle may still need content that was replaced or removed at its path.
    pub fn holds_old_content(&self) -> bool {
        self.0.iter().any(|pin| pin.ticket.is_in_use() && pin.has_changed)
    }

    /// Returns one chain of one pin. The chains of all pins are numbered together, and `number` is below
    /// [`CHAINS`].
    pub fn chain(&self, number: usize) -> Option<Chain> {
        let pin = self.0.get(number / 3).filter(|pin| number / 3 == CALL_PIN || pin.ticket.is_in_use())?;
        let [head, len] = pin.chains[number % 3];
        Some(Chain { head: head.into(), index: len.checked_sub(1)?.into() })
    }
}

/// The number of chains in all pins together.
pub const CHAINS: usize = 3 * (MAX_HANDLES + 1);
