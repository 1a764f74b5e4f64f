//! Has one symbol for each type whose RAM is published, of that type's size. It is never run.

#![no_std]
#![no_main]

use core::mem::MaybeUninit;

use cortex_m as _;
use dataflash_core::geometry::*;
use dataflash_core::{DataFlash, Spi};
use dataflash_storage::{Storage, asynch};
use size::Wire;

#[path = "../unwired.rs"]
mod unwired;

type Bus = Spi<Wire, Wire>;
type Async = &'static mut asynch::Storage<Bus, At45db161>;

const fn size_of_future<F>(_call: &impl Fn(Async) -> F) -> usize {
    size_of::<F>()
}

macro_rules! symbol {
    ($name:expr, $size:expr) => {{
        #[unsafe(export_name = concat!("RAM ", $name))]
        static mut SYMBOL: MaybeUninit<[u8; $size]> = MaybeUninit::uninit();
        core::hint::black_box(&raw const SYMBOL);
    }};
}

macro_rules! parts {
    ($($geometry:ident)*) => {$(
        symbol!(concat!("of DataFlash on ", stringify!($geometry)), size_of::<DataFlash<Bus, $geometry>>());
        symbol!(concat!("of Storage on ", stringify!($geometry)), size_of::<Storage<Bus, $geometry>>());
    )*};
}

#[cortex_m_rt::entry]
fn main() -> ! {
    parts!(At45db011 At45db021 At45db041 At45db081 At45db161 At45db321 At45db641 At45db642);
    symbol!("of the future of mount", size_of_future(&|storage| storage.mount()));
    symbol!("of the future of set", size_of_future(&|storage| async { storage.kv().set("", &0).await }));
    symbol!("of the future of append", size_of_future(&|storage| async { storage.log().append(&0).await }));
    symbol!(
        "of the future of replace",
        size_of_future(&|storage| async { storage.files().replace("", &[]).await })
    );
    unwired::halt()
}
