//! Runs small models by the calls of WIT 1.3.

use self::bindings::alpine::plugin1_3_0::direct_inference::{choose, run};
use super::Model;

mod bindings {
    wit_bindgen::generate!({
        path: ["wit/1.0.0", "wit/1.3.0"],
        world: "alpine:plugin/direct-imports@1.3.0",
        with: { "alpine:plugin/inference@1.0.0": crate::host::inference },
    });
}

const WIDTH: usize = 8;

thread_local! {
    /// The handles of the models that were last chosen.
    static CHOSEN: std::cell::RefCell<Vec<u32>> = const { std::cell::RefCell::new(Vec::new()) };
}

/// As [`Model::chain`]. `None` leaves the answer, or the error, to the call of 1.0.
pub(super) fn chain(models: &[Model], input: &[f32]) -> Option<Vec<f32>> {
    let mut row = [0.0; WIDTH];
    row.get_mut(..input.len())?.copy_from_slice(input);
    CHOSEN.with_borrow_mut(|chosen| {
        let handles = || models.iter().map(|model| model.0.handle());
        if !handles().eq(chosen.iter().copied()) {
            choose(&models.iter().map(|model| &model.0).collect::<Vec<_>>());
            *chosen = handles().collect();
        }
        let [a, b, c, d, e, f, g, h] = row;
        let Some((count, a, b, c, d, e, f, g, h)) = run((input.len() as u8, a, b, c, d, e, f, g, h)) else {
            // A new model may have the handle of one that was dropped.
            chosen.clear();
            return None;
        };
        [a, b, c, d, e, f, g, h].get(..count.into()).map(Vec::from)
    })
}
