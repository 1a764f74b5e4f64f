//! Links each measured call once, with arguments that the optimiser cannot know. It is never run.

#![no_std]
#![no_main]

use core::hint::black_box;

use cortex_m as _;

#[path = "../unwired.rs"]
mod unwired;

/// Makes each call, and keeps its result.
macro_rules! link {
    ($($function:path: $($argument:expr),*;)*) => {$(
        black_box(&$function($(black_box($argument)),*));
    )*};
}

#[cortex_m_rt::entry]
fn main() -> ! {
    link! { size::baseline: ; }
    #[cfg(feature = "driver")]
    layers();
    #[cfg(feature = "asynch")]
    size::asynch::link();
    unwired::halt()
}

#[cfg(feature = "driver")]
fn layers() {
    use dataflash_core::Config;
    use size::calls::*;
    use static_cell::ConstStaticCell;

    #[cfg(not(feature = "records"))]
    let flash = {
        static FLASH: ConstStaticCell<Flash> = ConstStaticCell::new(new_flash(Config::new()));
        FLASH.take()
    };
    #[cfg(feature = "records")]
    let flash = {
        use records::{Storage, new_storage};
        static STORAGE: ConstStaticCell<Storage> = ConstStaticCell::new(new_storage(Config::new()));
        let storage = STORAGE.take();
        link! {
            records::mount: storage;
            records::get: storage, "";
            records::set: storage, "", &(0, 0, false);
            records::remove: storage, "";
            records::append: storage, &(0, 0, false);
            records::read: storage, &mut dataflash_storage::Cursor::oldest();
            records::discard_before: storage, 0;
        }
        #[cfg(feature = "files")]
        link! {
            files::read: storage, "", &mut [][..];
            files::replace: storage, "", &[][..];
            files::append: storage, "", &[][..];
            files::stat: storage, "";
            files::list: storage, "", |_| ();
            files::create_dir_all: storage, "";
            files::rename: storage, "", "";
            files::remove: storage, "";
        }
        storage.flash()
    };
    link! {
        driver::mount: flash;
        driver::read: flash, 0, &mut [][..];
        driver::write: flash, 0, &[][..];
        driver::erase: flash, 0, 0;
        driver::maintain: flash;
    }
}
