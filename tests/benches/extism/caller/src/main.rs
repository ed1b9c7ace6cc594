//! Times calls of the plug-in: caller PLUGIN SAMPLES CALLS. SAMPLES holds three little-endian `f64` for each.
//! Prints the nanoseconds for a call, and the mean risk.

use std::{env, fs, time::Instant};

use extism::{Error, Manifest, Plugin, Wasm};

fn main() -> Result<(), Error> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [plugin, samples, calls] = &arguments[..] else {
        return Err(Error::msg("expected PLUGIN SAMPLES CALLS"));
    };
    let samples = fs::read(samples)?;
    let calls: u32 = calls.parse()?;
    // With no timeout, which would cost it more. ALPINE's calls always have one.
    let mut plugin = Plugin::new(Manifest::new([Wasm::data(fs::read(plugin)?)]), [], false)?;
    let mut total = 0.0;
    let mut pass = || {
        let started = Instant::now();
        total = 0.0;
        for sample in samples.chunks(3 * size_of::<f64>()).cycle().take(calls as usize) {
            let answer: &[u8] = plugin.call("score", sample)?;
            total += f64::from_le_bytes(answer[..size_of::<f64>()].try_into()?);
        }
        Ok::<_, Error>(started.elapsed())
    };
    // The first pass warms it up.
    let elapsed = pass().and_then(|_| pass())?;
    println!("[{}, {}]", elapsed.as_nanos() as f64 / f64::from(calls), total / f64::from(calls));
    Ok(())
}
