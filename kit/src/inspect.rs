//! `alpine-kit inspect`.

use std::{io::Write, path::Path};

use alpine_diagnostics::printable;
use alpine_protocol::component::Parts;
use alpine_runtime::{builtin, inference::Vetted, sandbox::Sandbox};
use anyhow::Result;
use serde_json::json;

pub fn run(path: &Path, as_json: bool, out: &mut impl Write) -> Result<()> {
    let bytes = builtin::read(path)?;
    let component = Sandbox::for_user()?.load(&path.display().to_string(), &bytes)?;
    let parts = Parts::parse(&bytes)?;
    let about = component.describe()?;
    let vet = |name: &str, data| {
        name.ends_with(".onnx")
            .then(|| Vetted::new(data).map(|model| model.cost()).map_err(|e| format!("{e:#}")))
    };
    let assets = parts.assets.iter().map(|(&name, &data)| (name, data.len(), vet(name, data)));

    if as_json {
        let assets = assets.map(|(name, size, model)| {
            json!({"name": name, "size": size, "model": model.clone().and_then(Result::ok), "refused": model.and_then(Result::err)})
        });
        let summary = json!({
            "name": about.name, "version": about.version, "summary": about.summary,
            "slot": component.slot(), "wit": component.contract(), "imports": component.imports(),
            "size": bytes.len(), "digest": component.digest(), "signer": parts.signer(), "assets": assets.collect::<Vec<_>>(),
        });
        return Ok(writeln!(out, "{summary}")?);
    }
    writeln!(out, "name     {} {}: {}", about.name, about.version, about.summary)?;
    writeln!(out, "slot     {}, of alpine:plugin@{}", component.slot(), component.contract())?;
    writeln!(out, "file     {} bytes, SHA-256 {}", bytes.len(), component.digest())?;
    writeln!(out, "signer   {}", parts.signer().map_or("none".into(), |key| key.to_string()))?;
    component.imports().iter().try_for_each(|import| writeln!(out, "import   {import}"))?;
    for (name, size, model) in assets {
        let name = printable(name, 128);
        match model {
            Some(Ok(cost)) => writeln!(
                out,
                "model    {name}, {size} bytes: {} in, {} out, {} operations",
                cost.inputs, cost.outputs, cost.operations
            )?,
            Some(Err(why)) => writeln!(out, "model    {name}, {size} bytes, refused: {why}")?,
            None => writeln!(out, "asset    {name}, {size} bytes")?,
        }
    }
    Ok(())
}
