//! Types that name a chip's size and page mode.
//!
//! A geometry does not name a generation: firmware built for [`At45db161`] runs on the
//! AT45DB161D, the AT45DB161E and the AT45DQ161.

use crate::Part;

/// The pages in an erase block, on every part.
pub(crate) const BLOCK_PAGES: u32 = 8;

pub(crate) mod sealed {
    /// A type that a `const` can fill an array with.
    pub trait Zero: Sized {
        const ZERO: Self;
    }

    impl<T: Zero, const N: usize> Zero for [T; N] {
        const ZERO: Self = [const { T::ZERO }; N];
    }

    /// A geometry at run time. All the logic works from this.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Shape {
        pub pages: u32,
        pub page_size: u32,
        pub sector_pages: u32,
    }

    #[cfg(feature = "generic-array")]
    #[allow(deprecated)] // littlefs2 needs this version.
    pub trait PageArray {
        type Length: generic_array::ArrayLength<u8>;
    }

    #[cfg(feature = "generic-array")]
    const _: () = {
        use generic_array::typenum::{Sum, U32, U256, U264, U512, U528, U1024};
        macro_rules! lengths {
            ($($len:literal $type:ty;)*) => {$(
                impl PageArray for [u8; $len] {
                    type Length = $type;
                }
            )*};
        }
        lengths! { 256 U256; 264 U264; 512 U512; 528 U528; 1024 U1024; 1056 Sum<U1024, U32>; }
    };

    pub trait Sealed {
        const SHAPE: Option<Shape>;
        type PerBlock<T: Zero>: Zero + AsRef<[T]> + AsMut<[T]>;
        type PerSector<T: Zero>: Zero + AsRef<[T]> + AsMut<[T]>;
    }
}

pub(crate) use sealed::{Shape, Zero};

impl Shape {
    pub(crate) const ZERO: Self = Self { pages: 0, page_size: 0, sector_pages: 0 };

    /// A placeholder until a chip of [`Any`] geometry has been identified.
    pub(crate) const UNKNOWN: Self = Self { pages: 0, page_size: 256, sector_pages: 128 };

    pub(crate) const fn standard(part: Part) -> Self {
        Self { pages: part.pages(), page_size: part.standard_page_size(), sector_pages: part.sector_pages() }
    }

    pub(crate) const fn binary(part: Part) -> Self {
        Self { page_size: part.binary_page_size(), ..Self::standard(part) }
    }

    pub(crate) const fn sectors(self) -> u32 {
        self.pages / self.sector_pages
    }

    pub(crate) const fn capacity(self) -> u32 {
        self.pages * self.page_size
    }

    pub(crate) const fn is_binary(self) -> bool {
        self.page_size.is_power_of_two()
    }

    /// Encodes the start of a command (161E §4). The caller sends as many of the dummy bytes as the command needs.
    ///
    /// ```text
    /// 0        1                                 4             8
    /// | opcode | page number, then byte in page  | dummy bytes |
    /// ```
    ///
    /// The address is big-endian. The byte takes as many bits as the page size needs: 10 for 528 bytes.
    pub(crate) const fn header(self, opcode: u8, page: u32, byte: u32) -> [u8; 8] {
        let byte_bits = u32::BITS - (self.page_size - 1).leading_zeros();
        let [_, high, middle, low] = (page << byte_bits | byte).to_be_bytes();
        [opcode, high, middle, low, 0, 0, 0, 0]
    }
}

/// A size and page mode. It sizes the driver's tables; only this crate implements it.
pub trait Geometry: sealed::Sealed + Copy {
    /// A byte array that holds one page.
    type Page: AsRef<[u8]> + AsMut<[u8]> + Copy;

    /// A page of zeros, to initialise buffers in a `const`.
    const ZERO_PAGE: Self::Page;

    /// A byte array with one bit for each block. It is part of the [extension](crate::extension).
    type BlockBits: AsMut<[u8]>;

    /// A [`BlockBits`](Self::BlockBits) with every bit clear. It is part of the [extension](crate::extension).
    const ZERO_BLOCK_BITS: Self::BlockBits;

    /// Returns several pages as one slice of bytes. It is part of the [extension](crate::extension).
    fn flatten(pages: &mut [Self::Page]) -> &mut [u8];
}

/// A geometry that is known at compile time, as the `NorFlash` traits need.
pub trait Fixed: Geometry {
    /// The bytes in a page.
    const PAGE_SIZE: usize;

    /// The bytes in an erase block of eight pages.
    const BLOCK_SIZE: usize = Self::PAGE_SIZE * BLOCK_PAGES as usize;

    /// The bytes in a page as a type, which is how littlefs2 takes the size of its cache.
    #[cfg(feature = "generic-array")]
    #[allow(deprecated)] // littlefs2 needs this version.
    type PageLength: generic_array::ArrayLength<u8>;
}

macro_rules! geometry {
    ($name:ident, $doc:expr, $shape:expr, $blocks:expr, $sectors:expr, $page:expr) => {
        #[doc = $doc]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[cfg_attr(feature = "defmt", derive(defmt::Format))]
        pub struct $name;

        impl sealed::Sealed for $name {
            const SHAPE: Option<Shape> = $shape;
            // The journal takes at least one block in 32, and has no entries.
            type PerBlock<T: Zero> = [T; $blocks as usize / 32 * 31];
            type PerSector<T: Zero> = [T; $sectors as usize];
        }

        impl Geometry for $name {
            type Page = [u8; $page as usize];
            const ZERO_PAGE: Self::Page = [0; $page as usize];
            type BlockBits = [u8; $blocks as usize / 8];
            const ZERO_BLOCK_BITS: Self::BlockBits = [0; $blocks as usize / 8];

            fn flatten(pages: &mut [Self::Page]) -> &mut [u8] {
                pages.as_flattened_mut()
            }
        }
    };
}

macro_rules! fixed {
    ($($standard:ident $binary:ident $part:ident $family:literal;)*) => {$(
        fixed!(@ $standard, Shape::standard(Part::$part), concat!($family, ", with pages as shipped."));
        fixed!(@ $binary, Shape::binary(Part::$part), concat!($family, ", with power-of-two pages."));
    )*};
    (@ $name:ident, $shape:expr, $doc:expr) => {
        geometry!($name, $doc, Some($shape), $shape.pages / BLOCK_PAGES, $shape.sectors(), $shape.page_size);

        impl Fixed for $name {
            const PAGE_SIZE: usize = $shape.page_size as usize;
            #[cfg(feature = "generic-array")]
            type PageLength = <[u8; $shape.page_size as usize] as sealed::PageArray>::Length;
        }
    };
}

fixed! {
    At45db011 At45db011Binary AT45DB011D "The AT45DB011D";
    At45db021 At45db021Binary AT45DB021E "The AT45DB021E";
    At45db041 At45db041Binary AT45DB041D "The AT45DB041D or E";
    At45db081 At45db081Binary AT45DB081D "The AT45DB081D or E";
    At45db161 At45db161Binary AT45DB161D "The AT45DB161D or E, or the AT45DQ161";
    At45db321 At45db321Binary AT45DB321D "The AT45DB321D or E";
    At45db641 At45db641Binary AT45DB641E "The AT45DB641E";
    At45db642 At45db642Binary AT45DB642D "The AT45DB642D";
}

geometry!(
    Any,
    "Whichever part answers, in whichever page mode. Its tables take 25 kB, and it has no `NorFlash`.",
    None,
    4096,
    64,
    1056
);
