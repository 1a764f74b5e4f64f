//! Feeds damage to the filesystem.

#![no_main]

use dataflash_tests::damage::FileTarget;

thread_local!(static TARGET: FileTarget = FileTarget::default());

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    TARGET.with(|target| target.run(script));
});
