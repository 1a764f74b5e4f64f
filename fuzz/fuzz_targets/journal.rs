//! Feeds damage to the journal reader.

#![no_main]

use dataflash_tests::damage::JournalTarget;

thread_local!(static TARGET: JournalTarget = JournalTarget::default());

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    TARGET.with(|target| target.run(script));
});
