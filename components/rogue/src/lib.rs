//! Misbehaviour that any slot can show. A test picks one by packing an asset named `behaviour`.

use std::hint::black_box;

/// Defines `behaviour()` and `misbehave()` over the caller's bindings.
#[macro_export]
macro_rules! helpers {
    () => {
        fn behaviour() -> String {
            String::from_utf8(alpine::plugin::assets::read("behaviour").unwrap_or_default())
                .unwrap_or_default()
        }

        /// Shows the packed behaviour, and gives the number to answer with.
        fn misbehave() -> f64 {
            use alpine::plugin::{inference::Model, log};
            match behaviour().as_str() {
                "flood" => {
                    (0..2000).for_each(|_| log::write(log::Level::Error, "flood\n\x1b[2Jforged line"));
                    0.5
                }
                "infer-forever" => {
                    let model = Model::from_asset("model.onnx").expect("the test packs a model");
                    loop {
                        let _ = model.run(&[0.0]);
                    }
                }
                "hoard-models" => {
                    let mut models = Vec::new();
                    loop {
                        models.push(Model::from_asset("model.onnx").expect("the host refuses in the end"));
                    }
                }
                other => $crate::misbehave(other),
            }
        }
    };
}

/// Shows a behaviour that needs no import. A number is simply returned; `late:N:B` is honest for
/// `N` calls and then shows `B`.
pub fn misbehave(behaviour: &str) -> f64 {
    static CALLS: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
    if let Some((after, then)) = behaviour.strip_prefix("late:").and_then(|rest| rest.split_once(':')) {
        let calls = CALLS.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        return if calls < after.parse().unwrap_or(0) { 0.5 } else { misbehave(then) };
    }
    match behaviour {
        "trap" => panic!(),
        "loop" => loop {
            black_box(());
        },
        "recurse" => recurse(0) as f64,
        "eat" => loop {
            black_box(Vec::<u8>::with_capacity(8 << 20).leak());
        },
        number => number.parse().unwrap_or(0.5),
    }
}

fn recurse(depth: u64) -> u64 {
    if black_box(false) { 0 } else { black_box(recurse(black_box(depth + 1))) + 1 }
}
