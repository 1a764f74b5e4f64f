//! The blocks that open handles need, although no folder may lead to them.
//!
//! A handle and its `Storage` do not point at each other, so either may move or be leaked. They share a
//! ticket instead, and a table in a static says which tickets still have a handle.

#[cfg(target_has_atomic = "ptr")]
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

#[cfg(not(target_has_atomic = "ptr"))]
use portable_atomic::AtomicUsize;

use super::skip_list::Chain;

/// The handles that one `Storage` can have.
pub const MAX_HANDLES: usize = 8;
/// Those of all together. A host may simulate many devices at once.
const TICKETS: usize = if cfg!(target_os = "none") { 2 * MAX_HANDLES } else { 512 * MAX_HANDLES };

/// Each is odd while its ticket is out.
static SERIALS: [AtomicUsize; TICKETS] = [const { AtomicUsize::new(0) }; TICKETS];

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ticket {
    place: usize,
    serial: usize,
}

impl Ticket {
    fn take() -> Option<Self> {
        SERIALS.iter().enumerate().find_map(|(place, serial)| {
            let before = serial.fetch_or(1, Relaxed);
            (before % 2 == 0).then_some(Self { place, serial: before | 1 })
        })
    }

    fn is_out(self) -> bool {
        self.serial % 2 == 1 && SERIALS[self.place % TICKETS].load(Relaxed) == self.serial
    }

    pub fn give_back(self) {
        if self.is_out() {
            let serial = &SERIALS[self.place % TICKETS];
            let _ = serial.compare_exchange(self.serial, self.serial.wrapping_add(1), Relaxed, Relaxed);
        }
    }
}

#[derive(Clone, Copy)]
pub struct Pin {
    ticket: Ticket,
    /// The head and the length of each chain.
    chains: [[u16; 2]; 3],
}

impl Pin {
    pub fn hold(&mut self, chains: [Option<Chain>; 3]) {
        // A head that damage has put out of range stays so.
        let short = |number: u32| number.min(u16::MAX.into()) as u16;
        self.chains =
            chains.map(|chain| chain.map_or([0; 2], |chain| [chain.head, chain.index + 1].map(short)));
    }
}

pub struct Pins([Pin; MAX_HANDLES]);

impl Pins {
    pub const NEW: Self =
        Self([Pin { ticket: Ticket { place: 0, serial: 0 }, chains: [[0; 2]; 3] }; MAX_HANDLES]);

    /// Takes a ticket for a new handle.
    pub fn add(&mut self, chains: [Option<Chain>; 3]) -> Option<Ticket> {
        let pin = self.0.iter_mut().find(|pin| !pin.ticket.is_out())?;
        pin.ticket = Ticket::take()?;
        pin.hold(chains);
        Some(pin.ticket)
    }

    pub fn find(&mut self, ticket: Ticket) -> Option<&mut Pin> {
        self.0.iter_mut().find(|pin| pin.ticket == ticket && ticket.is_out())
    }

    /// Closes every handle.
    pub fn clear(&mut self) {
        self.0.iter().for_each(|pin| pin.ticket.give_back());
    }

    pub fn chains(&self) -> impl Iterator<Item = Chain> {
        let held = self.0.iter().filter(|pin| pin.ticket.is_out()).flat_map(|pin| &pin.chains);
        held.filter_map(|&[head, len]| Some(Chain { head: head.into(), index: len.checked_sub(1)?.into() }))
    }
}
