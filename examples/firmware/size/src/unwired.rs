//! What a firmware needs that is only linked, and never run.

use embedded_hal::spi::{ErrorKind, Operation};

#[unsafe(no_mangle)]
fn wire_transaction(_: &mut [Operation<'_, u8>]) -> Result<(), ErrorKind> {
    Ok(())
}

#[unsafe(no_mangle)]
fn wire_delay(_: u64) {}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    halt()
}

pub fn halt() -> ! {
    loop {
        core::hint::spin_loop();
    }
}
