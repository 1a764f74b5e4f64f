//! Handling of Ctrl-C. The first one only sets a flag, so that the programmer's pins can be released. A
//! second one ends the process.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

/// The status that a shell reports for a process that Ctrl-C ended.
pub const EXIT_STATUS: u8 = 130;

static CAUGHT: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static DEFERRED: AtomicBool = AtomicBool::new(false);

pub fn catch() -> std::io::Result<()> {
    static DONE: AtomicBool = AtomicBool::new(false);
    for signal in [SIGINT, SIGTERM].into_iter().filter(|_| !DONE.load(Relaxed)) {
        flag::register_conditional_shutdown(signal, EXIT_STATUS.into(), CAUGHT.clone())?;
        flag::register(signal, CAUGHT.clone())?;
    }
    DONE.store(true, Relaxed);
    Ok(())
}

pub fn is_pending() -> bool {
    CAUGHT.load(Relaxed) && !DEFERRED.load(Relaxed)
}

/// Runs `work` to its end, even if Ctrl-C is pressed meanwhile.
pub fn deferred<T>(work: impl FnOnce() -> T) -> T {
    DEFERRED.store(true, Relaxed);
    let result = work();
    DEFERRED.store(false, Relaxed);
    result
}
