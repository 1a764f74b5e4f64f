//! Which part an answer to 9Fh stands for (161E §12).

use crate::{Error, Part, Status};

/// The maker's code.
pub const ATMEL: u8 = 0x1F;

impl Part {
    pub(crate) fn answers(self, id: [u8; 5]) -> bool {
        let [maker, family, variant, extended, _] = id;
        // flashrom has met the 321E with the 321C's variant.
        let variant = if [family, extended] == [0x27, 1] { variant | 1 } else { variant };
        maker == ATMEL && [family, variant, extended] == self.id()
    }

    pub(crate) fn with_id<E>(id: [u8; 5]) -> Result<Self, Error<E>> {
        Self::ALL.iter().copied().find(|part| part.answers(id)).ok_or(match id {
            [ATMEL, 0x23, 0, 0, _] => Error::UnsupportedChip { megabits: 2, series: b'D' },
            [ATMEL, 0x27, 0, 0, _] => Error::UnsupportedChip { megabits: 32, series: b'C' },
            _ => Error::UnknownChip { id: [id[0], id[1], id[2]] },
        })
    }

    /// Names the B part, or the earlier one, that has this status and does not answer 9Fh.
    pub(crate) fn without_id<E>(status: Status) -> Option<Error<E>> {
        let density = status.density();
        (density % 2 == 1 && density > 1)
            .then(|| Error::UnsupportedChip { megabits: 1 << (density / 2 - 1), series: b'B' })
    }
}
