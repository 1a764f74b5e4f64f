//! Formatting for the types that have nothing to show.

/// `Debug` and `defmt::Format` that give only the type's name, so that a struct that holds one can
/// derive them.
macro_rules! opaque {
    ($($name:ident [$($parameters:tt)*] [$($arguments:tt)*];)*) => {$(
        impl<$($parameters)*> core::fmt::Debug for $name<$($arguments)*> {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }

        #[cfg(feature = "defmt")]
        impl<$($parameters)*> defmt::Format for $name<$($arguments)*> {
            fn format(&self, f: defmt::Formatter<'_>) {
                defmt::write!(f, "{=str} {{ .. }}", stringify!($name));
            }
        }
    )*};
}

pub(crate) use opaque;
