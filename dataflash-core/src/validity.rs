//! Whether the state in RAM still describes the chip.
//!
//! An error or a dropped future can stop a call at any await point, with the chip and the RAM half updated.
//! The driver therefore marks its state as lost before it starts such work, and marks it as valid only when the
//! work is complete. A call that finds the state lost reads it from the chip again, as after a power cut.

/// Says whether the state beside it is valid or lost. A lost state can only become valid through a token.
pub struct Validity {
    is_valid: bool,
}

/// The token for a change that has begun. If the token is dropped, the state stays lost.
#[must_use = "the state stays lost until this token is given to `Validity::end`"]
pub struct OpenChange(());

/// The token for a frame that is on the bus. If the token is dropped, the state stays lost.
#[must_use = "the state stays lost until this token is given to `Validity::end_frame`"]
pub struct OpenFrame {
    was_valid: bool,
}

impl Validity {
    pub const LOST: Self = Self { is_valid: false };

    pub const fn is_valid(&self) -> bool {
        self.is_valid
    }

    /// Marks the state as lost, so that the next call reads it from the chip.
    pub const fn lose(&mut self) {
        self.is_valid = false;
    }

    /// Marks the state as lost until [`end`](Self::end).
    pub const fn begin(&mut self) -> OpenChange {
        self.lose();
        OpenChange(())
    }

    /// Marks the state as valid, because the change is complete.
    pub const fn end(&mut self, _: OpenChange) {
        debug_assert!(!self.is_valid, "the state became valid in the middle of a change");
        self.is_valid = true;
    }

    /// Marks the state as lost until [`end_frame`](Self::end_frame). A frame can be part of a longer change.
    pub const fn begin_frame(&mut self) -> OpenFrame {
        OpenFrame { was_valid: core::mem::replace(&mut self.is_valid, false) }
    }

    /// Makes the state as valid or as lost as it was before the frame.
    pub const fn end_frame(&mut self, frame: OpenFrame) {
        self.is_valid = frame.was_valid;
    }
}
