//! The host's side of WIT 1.3.

use wasmtime::component::Resource;

pub(super) use self::bindings::alpine::plugin1_3_0::direct_inference::add_to_linker;
use self::bindings::alpine::plugin1_3_0::direct_inference::{Host, Row};
use super::guest::{Guest, MAX_CHAIN};
use crate::inference::Model;

mod bindings {
    wasmtime::component::bindgen!({
        path: ["../../wit/1.0.0", "../../wit/1.3.0"],
        world: "alpine:plugin/direct-imports@1.3.0",
        with: { "alpine:plugin/inference": crate::sandbox::bindings::alpine::plugin::inference },
    });
}

/// The name of its interface.
pub(super) const DIRECT_INFERENCE: &str = "alpine:plugin/direct-inference@1.3.0";

impl Host for Guest {
    fn choose(&mut self, models: Vec<Resource<Model>>) {
        self.chain.models.clear();
        if models.len() <= MAX_CHAIN {
            self.chain.models.extend(models.iter().map(Resource::rep));
        }
    }

    fn run(&mut self, (count, a, b, c, d, e, f, g, h): Row) -> Option<Row> {
        self.chain.models.first()?;
        let mut numbers = [a, b, c, d, e, f, g, h];
        let mut row = std::mem::take(&mut self.chain.row);
        row.clear();
        row.extend(numbers.get(..count.into())?);
        for &key in &self.chain.models {
            row = self.models.get_mut(&Resource::<Model>::new_borrow(key)).ok()?.run(row).ok()?;
        }
        numbers.get_mut(..row.len())?.copy_from_slice(&row);
        let ([a, b, c, d, e, f, g, h], count) = (numbers, row.len() as u8);
        self.chain.row = row;
        Some((count, a, b, c, d, e, f, g, h))
    }
}
