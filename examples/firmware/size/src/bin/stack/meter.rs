//! Runs a call on a painted stack of its own, and the simulator on another.

use core::arch::naked_asm;
use core::ptr;

use rtt_target::rprintln;

const PAINT: u32 = 0xC5AC_CE55;
const WORDS: usize = 2048;

#[repr(align(8))]
struct Stack<const N: usize>([u32; N]);

static mut MEASURED: Stack<WORDS> = Stack([PAINT; WORDS]);
static mut UNMEASURED: Stack<8192> = Stack([0; 8192]);

/// The most stack that each call has taken.
pub struct Meter {
    baseline: usize,
    peaks: [Option<(&'static str, usize)>; 32],
}

impl Meter {
    /// What an empty call takes is taken off every figure.
    pub fn new() -> Self {
        Self { baseline: painted(|| ()).1, peaks: [None; 32] }
    }

    pub fn call<T>(&mut self, name: &'static str, call: impl FnOnce() -> T) -> T {
        let (result, bytes) = painted(call);
        let slot = self.peaks.iter_mut().find(|slot| slot.is_none_or(|(other, _)| other == name));
        let (_, peak) = slot.expect("too many calls").get_or_insert((name, 0));
        *peak = bytes.saturating_sub(self.baseline).max(*peak);
        result
    }

    pub fn print(&self) {
        for (name, bytes) in self.peaks.iter().flatten() {
            rprintln!("stack {} {}", bytes, name);
        }
    }
}

/// Runs `call` on a stack that is not measured.
///
/// # Safety
/// `call` must not come back here.
pub unsafe fn unmeasured(call: &mut dyn FnMut()) {
    // SAFETY: the caller makes this the stack's only user.
    unsafe { on_stack(&raw mut UNMEASURED, call) }
}

/// Returns the result of `call`, and the bytes of stack that it touched.
fn painted<T>(call: impl FnOnce() -> T) -> (T, usize) {
    let (mut call, mut result) = (Some(call), None);
    // SAFETY: there is one meter, which a measured call cannot borrow, and no interrupt is enabled.
    let words = unsafe {
        on_stack(&raw mut MEASURED, &mut || result = call.take().map(|call| call()));
        &mut *ptr::addr_of_mut!(MEASURED.0)
    };
    let untouched = words.iter().take_while(|&&word| word == PAINT).count();
    assert!(untouched > WORDS / 8, "the measured stack is too small");
    words[untouched..].fill(PAINT);
    (result.unwrap(), 4 * (WORDS - untouched))
}

/// # Safety
/// Nothing else may use `stack`, and it must be large enough for `call`.
unsafe fn on_stack<const N: usize>(stack: *mut Stack<N>, mut call: &mut dyn FnMut()) {
    extern "C" fn enter(call: &mut &mut dyn FnMut()) {
        call();
    }
    #[unsafe(naked)]
    unsafe extern "C" fn switch(call: &mut &mut dyn FnMut(), top: *mut u32) {
        naked_asm!("push {{r4, lr}}", "mov r4, sp", "mov sp, r1", "bl {}", "mov sp, r4", "pop {{r4, pc}}", sym enter)
    }
    // SAFETY: the caller vouches for the stack, and a panic never unwinds.
    unsafe { switch(&mut call, stack.add(1).cast()) }
}
