//! The verdict that `qemu-rtt` waits for, on RTT's print channel.

use core::panic::PanicInfo;

use cortex_m_rt::{ExceptionFrame, exception};
use rtt_target::rprintln;

pub fn pass() -> ! {
    finish("all checks passed")
}

fn finish(verdict: &str) -> ! {
    rprintln!("dataflash: {}", verdict);
    loop {
        cortex_m::asm::wfi();
    }
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    rprintln!("{}", info);
    finish("FAILED")
}

#[exception]
unsafe fn HardFault(frame: &ExceptionFrame) -> ! {
    panic!("hard fault at {:#010x}", frame.pc())
}
