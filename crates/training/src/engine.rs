//! Runs ONNX models on the edge: with ONNX Runtime where its library is found, and else with tract.

use std::{
    env, fs,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use anyhow::{Context, Result, anyhow, ensure};
use ort::{environment::Environment, session::Session, value::Tensor as OrtTensor};
use tract_onnx::prelude::*;

/// The most bytes in an operator's model.
pub const MAX_MODEL_BYTES: usize = 32 << 20;
const LIBRARY: &str = "libonnxruntime.so";
const HOW_TO_GET: &str =
    "run `pip install onnxruntime`, and set ORT_DYLIB_PATH to the libonnxruntime.so in its `capi` folder";

/// `ort` can hang on a library that is missing, so it is given only a file that exists.
static ORT: LazyLock<Option<Environment>> = LazyLock::new(|| {
    let loaded = find_library().context("no ONNX Runtime library was found").and_then(|path| {
        let builder = ort::init_from(&path).map_err(|e| anyhow!("{} cannot be used: {e}", path.display()))?;
        builder.with_telemetry(false).build().map_err(|e| anyhow!("{e}"))
    });
    loaded
        .inspect_err(|error| tracing::warn!("{error}, so models run on tract; to get it, {HOW_TO_GET}"))
        .ok()
});

/// Which library runs a model.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    /// ONNX Runtime, through `ort`.
    OnnxRuntime,
    /// tract, as on terminals.
    Tract,
}

impl Engine {
    /// ONNX Runtime if it is there. The first call says how to get it if not.
    pub fn best() -> Self {
        if ORT.is_some() { Self::OnnxRuntime } else { Self::Tract }
    }

    /// Runs a model on each row by itself, giving the last number of its last output.
    pub fn run(self, onnx: &[u8], rows: &[Vec<f32>]) -> Result<Vec<f64>> {
        let last =
            |output: &[f32]| output.last().map(|&x| f64::from(x)).context("the model's output is empty");
        let width = rows.first().map_or(0, Vec::len);
        if self == Self::Tract {
            let model = tract_onnx::onnx()
                .with_ignore_output_shapes(true)
                .with_ignore_value_info(true)
                .model_for_read(&mut { onnx })?;
            let model =
                model.with_input_fact(0, f32::fact([1, width]).into())?.into_optimized()?.into_runnable()?;
            let run = |row: &Vec<f32>| {
                let outputs = model.run(tvec![Tensor::from_shape(&[1, width], row)?.into()])?;
                last(
                    outputs
                        .last()
                        .context("the model has no output")?
                        .cast_to::<f32>()?
                        .try_as_plain_ram()?
                        .as_slice()?,
                )
            };
            return rows.iter().map(run).collect();
        }

        let failed = |error: &dyn std::fmt::Display| anyhow!("ONNX Runtime: {error}");
        let builder = Session::builder(ORT.as_ref().context(HOW_TO_GET)?).map_err(|e| failed(&e))?;
        let mut session = builder
            .with_intra_threads(1)
            .map_err(|e| failed(&e))?
            .commit_from_memory(onnx)
            .map_err(|e| failed(&e))?;
        let run = |row: &Vec<f32>| {
            let input = OrtTensor::from_array(([1, width], row.clone())).map_err(|e| failed(&e))?;
            let outputs = session.run(ort::inputs![input]).map_err(|e| failed(&e))?;
            ensure!(outputs.len() > 0, "the model has no output");
            last(outputs[outputs.len() - 1].try_extract_tensor::<f32>().map_err(|e| failed(&e))?.1)
        };
        rows.iter().map(run).collect()
    }
}

impl std::fmt::Display for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if *self == Self::Tract { "tract" } else { "ONNX Runtime" })
    }
}

/// Checks that ONNX Runtime gives an actor's `curve`, which tract computed at `risks`. Returns
/// what to say of the check.
pub fn cross_check(onnx: &[u8], risks: impl Iterator<Item = f64>, curve: &[f64]) -> Result<String> {
    if Engine::best() == Engine::Tract {
        return Ok("not cross-checked, for want of ONNX Runtime".into());
    }
    let second = Engine::OnnxRuntime.run(onnx, &risks.map(|risk| vec![risk as f32]).collect::<Vec<_>>())?;
    let gap = curve.iter().zip(second).map(|(a, b)| (a - b).abs()).max_by(f64::total_cmp).unwrap_or(f64::NAN);
    ensure!(gap <= 1e-4, "ONNX Runtime and tract differ by {gap} on the actor");
    Ok(format!("ONNX Runtime agrees with tract to {gap:.0e}"))
}

fn find_library() -> Option<PathBuf> {
    let in_folder = |folder: &Path| {
        let mut files = fs::read_dir(folder).ok()?.flatten().map(|entry| entry.path());
        files.find(|path| path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(LIBRARY)))
    };
    if let Some(path) = env::var_os("ORT_DYLIB_PATH").map(PathBuf::from) {
        return if path.is_file() { Some(path) } else { in_folder(&path) };
    }
    let system =
        ["/usr/local/lib".into(), "/usr/lib".into(), format!("/usr/lib/{}-linux-gnu", env::consts::ARCH)];
    system.iter().find_map(|folder| in_folder(Path::new(folder)))
}
