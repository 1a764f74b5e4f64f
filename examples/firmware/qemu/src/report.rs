//! RTT output, and the verdict that `qemu-rtt` waits for.

use core::panic::PanicInfo;

use cortex_m_rt::{ExceptionFrame, exception};
use rtt_target::{ChannelMode, rprintln, rtt_init_print};

pub fn init() {
    rtt_init_print!(ChannelMode::BlockIfFull, 256);
}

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
