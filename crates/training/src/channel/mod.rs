//! Trains LightAE, the block-scalable channel anomaly detector, from a trace of normal operation.
//!
//! 1. Features are standardised, and heavy-tailed ones first become ln(1 + x). The range that the network is shown
//!    leaves out what 3 or fewer of the trace's 50 stretches reach.
//! 2. A denoising autoencoder of four blocks is trained.
//! 3. Each block gets descendants with a half, a quarter and an eighth of its hidden units, by structured pruning and
//!    local distillation. Each variant's memory, latency and added error are measured.
//! 4. Each of the 256 combinations gets its own threshold: the error that 0.1% of the training rows exceed, or up to
//!    0.5% in a short trace, but at least 0.5.
//!
//! Risk rises by a sixth for each tenfold rarity among normal samples, is 0.5 at the threshold, and tends to 1 beyond it.

mod autoencoder;
mod profile;
mod trace;

use alpine_protocol::component;
use alpine_runtime::builtin;
use anyhow::Result;
pub use autoencoder::{Descent, Size};
use detector::Family;
use rand::{SeedableRng, rngs::StdRng};
pub use trace::{Logarithms, Trace};

use self::autoencoder::Autoencoder;

/// How many times [`train`] and one [`Trained::descend`] report progress, together.
pub const STEPS: usize = autoencoder::STEPS;

/// The full autoencoder for one trace.
pub struct Trained<'a> {
    trace: &'a Trace,
    autoencoder: Autoencoder,
    rng: StdRng,
}

/// A family of blocks, ready to pack.
pub struct Detector {
    /// The scaling, the profiles and the calibrations.
    pub family: Family,
    /// Each variant's asset name and ONNX.
    pub models: Vec<(String, Vec<u8>)>,
}

/// Trains the full autoencoder, calling `advanced` after each step.
pub fn train<'a>(trace: &'a Trace, size: Size, seed: u64, advanced: &dyn Fn()) -> Result<Trained<'a>> {
    let mut rng = StdRng::seed_from_u64(seed);
    Ok(Trained { autoencoder: Autoencoder::train(trace, size, &mut rng, advanced)?, trace, rng })
}

impl Trained<'_> {
    /// Makes each block's descendants, profiles them, and calibrates every combination.
    pub fn descend(&mut self, descent: Descent, advanced: &dyn Fn()) -> Result<Detector> {
        let variants = self.autoencoder.descendants(self.trace, descent, &mut self.rng, advanced)?;
        profile::profile(self.trace, &variants, &mut self.rng)
    }
}

impl Detector {
    /// The detector as a risk component.
    pub fn pack(&self) -> Result<Vec<u8>> {
        let family = serde_json::to_vec(&self.family)?;
        let models = self.models.iter().map(|(name, onnx)| (name.as_str(), &onnx[..]));
        Ok(component::pack(builtin::DETECTOR_SHELL.bytes, models.chain([("family.json", &family[..])]))?)
    }
}
