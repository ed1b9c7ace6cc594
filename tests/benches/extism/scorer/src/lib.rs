//! The built-in `channel` scorer, as an Extism plug-in. Numbers travel as raw bytes, its cheapest form.

use std::cell::RefCell;

use baseline::Baseline;
use extism_pdk::{FnResult, plugin_fn};

thread_local! {
    static BASELINE: RefCell<Baseline> = RefCell::new(Baseline::new(Default::default(), 3).expect("the defaults hold"));
}

/// Takes three signals, and gives the risk and the verdict.
#[plugin_fn]
pub fn score(input: Vec<u8>) -> FnResult<Vec<u8>> {
    let sample = [0, 1, 2].map(|index| input.as_chunks().0.get(index).copied().map(f64::from_le_bytes));
    let (risk, anomaly) = BASELINE.with_borrow_mut(|baseline| baseline.assess(&sample));
    Ok([&risk.to_le_bytes()[..], &[anomaly.into()]].concat())
}
