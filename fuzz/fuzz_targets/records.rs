//! Feeds damage to the record reader.

#![no_main]

use dataflash_tests::damage::RecordTarget;

thread_local!(static TARGET: RecordTarget = RecordTarget::default());

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    TARGET.with(|target| target.run(script));
});
