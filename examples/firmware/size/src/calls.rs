//! One function for each measured call. None is inlined, so both binaries get them whole.

use dataflash_core::geometry::At45db161;
use dataflash_core::{Config, DataFlash, Spi};

use crate::Wire;

pub type Flash = DataFlash<Spi<Wire, Wire>, At45db161>;

pub const fn new_flash(config: Config) -> Flash {
    DataFlash::with_config(Spi::new(Wire, Wire), At45db161, config)
}

macro_rules! calls {
    ($($name:ident($($argument:ident: $type:ty),*) -> $output:ty = $body:expr;)*) => {$(
        #[inline(never)]
        pub fn $name($($argument: $type),*) -> Result<$output, Error> {
            $body
        }
    )*};
}

pub mod driver {
    use super::Flash;

    pub type Error = dataflash_core::Error<embedded_hal::spi::ErrorKind>;

    calls! {
        mount(flash: &mut Flash) -> () = flash.mount();
        read(flash: &mut Flash, offset: u32, data: &mut [u8]) -> () = flash.read(offset, data);
        write(flash: &mut Flash, offset: u32, data: &[u8]) -> () = flash.write(offset, data);
        erase(flash: &mut Flash, from: u32, to: u32) -> () = flash.erase(from, to);
        maintain(flash: &mut Flash) -> bool = flash.maintain();
    }
}

#[cfg(feature = "records")]
pub mod records {
    use dataflash_storage::{Cursor, Layout, WhenFull};

    use super::{At45db161, Config, Spi, Wire, new_flash};

    /// With the defaults: 64 keys, and a file cache of one page.
    pub type Storage = dataflash_storage::Storage<Spi<Wire, Wire>, At45db161>;
    pub type Error = dataflash_storage::Error<embedded_hal::spi::ErrorKind>;
    pub type Value = (u32, i16, bool);

    /// Small regions that a workload goes round often, with the store in a sector of static data.
    pub const LAYOUT: Layout = Layout::new().kv_blocks(3).log_blocks(8, WhenFull::Overwrite);

    /// `mount` gives it its layout, so that a static is all zeros.
    pub const fn new_storage(config: Config) -> Storage {
        Storage::new(new_flash(config), Layout::new())
    }

    calls! {
        mount(storage: &mut Storage) -> () = { storage.set_layout(LAYOUT); storage.mount() };
        get(storage: &mut Storage, key: &str) -> Option<Value> = storage.kv().get(key);
        set(storage: &mut Storage, key: &str, value: &Value) -> () = storage.kv().set(key, value);
        remove(storage: &mut Storage, key: &str) -> bool = storage.kv().remove(key);
        append(storage: &mut Storage, value: &Value) -> u64 = storage.log().append(value);
        read(storage: &mut Storage, cursor: &mut Cursor) -> Option<(u64, Value)> = storage.log().read(cursor);
        discard_before(storage: &mut Storage, number: u64) -> () = storage.log().discard_before(number);
    }
}

#[cfg(feature = "files")]
pub mod files {
    use dataflash_storage::{DirEntry, Stat};

    use super::records::{Error, Storage};

    calls! {
        read(storage: &mut Storage, path: &str, buffer: &mut [u8]) -> usize =
            storage.files().read(path, buffer).map(<[u8]>::len);
        replace(storage: &mut Storage, path: &str, data: &[u8]) -> () = storage.files().replace(path, data);
        append(storage: &mut Storage, path: &str, data: &[u8]) -> () = storage.files().append(path, data);
        stat(storage: &mut Storage, path: &str) -> Stat = storage.files().stat(path);
        list(storage: &mut Storage, path: &str, visit: fn(DirEntry<'_>)) -> () = storage.files().list(path, visit);
        create_dir_all(storage: &mut Storage, path: &str) -> () = storage.files().create_dir_all(path);
        rename(storage: &mut Storage, from: &str, to: &str) -> () = storage.files().rename(from, to);
        remove(storage: &mut Storage, path: &str) -> () = storage.files().remove(path);
    }
}
