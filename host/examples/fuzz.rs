//! The parsers' checks as a libFuzzer target. `tests/fuzz.sh` builds and runs it.
#![no_main]

#[allow(unreachable_pub, reason = "the tests export it")]
#[path = "../../tests/src/parsers/mod.rs"]
mod parsers;

use std::{env, fs, path::Path, sync::LazyLock};

/// The check that `ALPINE_FUZZ` names. Its seeds go into the folder of that name.
static CHECK: LazyLock<fn(&[u8]) -> bool> = LazyLock::new(|| {
    let name = env::var("ALPINE_FUZZ").expect("ALPINE_FUZZ names a parser");
    for (index, seed) in parsers::seeds(&name).iter().enumerate() {
        fs::write(Path::new(&name).join(format!("seed-{index}")), seed).expect("the corpus folder exists");
    }
    parsers::TARGETS.iter().find(|(known, _)| *known == name).expect("ALPINE_FUZZ names a parser").1
});

#[expect(unsafe_code, reason = "libFuzzer calls it by name")]
#[unsafe(no_mangle)]
extern "C" fn LLVMFuzzerInitialize(_: *mut i32, _: *mut *mut *mut u8) -> i32 {
    LazyLock::force(&CHECK);
    0
}

#[expect(unsafe_code, reason = "libFuzzer calls it by name")]
#[unsafe(no_mangle)]
unsafe extern "C" fn LLVMFuzzerTestOneInput(data: *const u8, size: usize) -> i32 {
    // SAFETY: libFuzzer passes `size` readable bytes that outlive the call.
    CHECK(unsafe { std::slice::from_raw_parts(data, size) });
    0
}
