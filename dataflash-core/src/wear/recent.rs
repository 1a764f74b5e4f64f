//! A list of the last four page numbers or slot numbers.

/// The newest number comes first. Each number is stored with its bits inverted. Zero can then mark an empty
/// place, although 0 is a valid page or slot.
#[derive(Clone, Copy)]
pub struct Recent([u16; 4]);

impl Recent {
    pub const EMPTY: Self = Self([0; 4]);

    pub fn contains(&self, number: u16) -> bool {
        self.0.contains(&!number)
    }

    pub fn newest(&self) -> Option<u16> {
        (self.0[0] != 0).then_some(!self.0[0])
    }

    pub fn is_full(&self) -> bool {
        self.0[3] != 0
    }

    /// Adds a number. If the list is full, this drops the oldest number.
    pub fn push(&mut self, number: u16) {
        let [a, b, c, _] = self.0;
        self.0 = [!number, a, b, c];
    }

    pub fn pop(&mut self) -> Option<u16> {
        let (newest, [_, a, b, c]) = (self.newest(), self.0);
        self.0 = [a, b, c, 0];
        newest
    }
}
