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
    #[cfg(any(feature = "keys-only", feature = "files-only"))]
    one_region();
    unwired::halt()
}

#[cfg(any(feature = "keys-only", feature = "files-only"))]
fn one_region() {
    use dataflash_core::{DataFlash, Spi, geometry::At45db161};
    use dataflash_storage::{Layout, Storage};
    use size::Wire;
    use static_cell::ConstStaticCell;

    static STORAGE: ConstStaticCell<Storage<Spi<Wire, Wire>, At45db161>> =
        ConstStaticCell::new(Storage::new(DataFlash::new(Spi::new(Wire, Wire), At45db161), Layout::new()));
    let (storage, name) = (black_box(STORAGE.take()), black_box(""));
    storage.set_layout(black_box(Layout::new()));
    #[cfg(feature = "keys-only")]
    {
        let mut kv = storage.kv();
        black_box(&kv.mount());
        black_box(&kv.get::<(u32, i16, bool)>(name));
        black_box(&kv.set(name, black_box(&(0u32, 0i16, false))));
        black_box(&kv.remove(name));
    }
    #[cfg(feature = "files-only")]
    {
        let mut files = storage.files();
        black_box(&files.mount());
        black_box(&files.read(name, black_box(&mut [])));
        black_box(&files.replace(name, black_box(&[])));
        black_box(&files.append(name, black_box(&[])));
        black_box(&files.stat(name));
        black_box(&files.list(name, black_box((|_| ()) as fn(dataflash_storage::DirEntry<'_>))));
        black_box(&files.create_dir_all(name));
        black_box(&files.rename(name, black_box("")));
        black_box(&files.remove(name));
    }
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
        #[cfg(feature = "maintain")]
        black_box(&black_box(&mut *storage).maintain());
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
