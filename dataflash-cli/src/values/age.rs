//! The age of data, in operations on its sector.

use std::fmt;

/// The age at which the library stops counting. From there on it reports `u32::MAX`.
const CEILING: u32 = 65_024;

/// An age as the library reports it. JSON gives the bare number.
#[derive(Clone, Copy)]
pub struct Age(pub u32);

impl Age {
    pub fn is_past_counting(self) -> bool {
        self.0 >= CEILING
    }

    /// The age, limited to where counting stops, so that it can be drawn to scale.
    pub fn counted(self) -> u32 {
        self.0.min(CEILING)
    }
}

impl fmt::Display for Age {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_past_counting() { write!(f, "over {CEILING}") } else { write!(f, "{}", self.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_past_counting_is_not_shown_as_a_count() {
        assert_eq!([0, 65_023, u32::MAX].map(|age| Age(age).to_string()), ["0", "65023", "over 65024"]);
    }
}
