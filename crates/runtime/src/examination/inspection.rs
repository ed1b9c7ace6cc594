//! What a component's file holds.

use std::fmt;

use alpine_diagnostics::printable;
use alpine_protocol::{Digest, PublicKey, component::Parts};
use anyhow::Result;
use serde::Serialize;

use crate::{
    inference::{Cost, Vetted},
    sandbox::{About, Component, Policy, Role},
};

/// The rows of the drawing of a policy, and the columns for each of its points.
const DRAWING: (usize, usize) = (10, 2);

/// A description of a component. Its `Display` is for people.
#[derive(Serialize)]
pub struct Inspection {
    #[serde(flatten)]
    about: About,
    #[serde(rename = "slot")]
    role: Role,
    wit: String,
    /// Whether it also has the cheaper calls of WIT 1.1.
    direct_calls: bool,
    imports: Vec<String>,
    size: usize,
    digest: Digest,
    signer: Option<PublicKey>,
    assets: Vec<Asset>,
    /// For a policy that needs no settings, its [`Policy::curve`].
    curve: Vec<f64>,
}

#[derive(Serialize)]
struct Asset {
    name: String,
    size: usize,
    /// For a model, what it costs, or else why it is refused.
    model: Option<Cost>,
    refused: Option<String>,
}

impl Inspection {
    /// With the curve that a policy has under some settings.
    #[doc(hidden)]
    pub fn with_curve(self, curve: Vec<f64>) -> Self {
        Self { curve, ..self }
    }

    /// Describes `component`, which was loaded from `bytes`.
    pub fn of(component: &Component, bytes: &[u8]) -> Result<Self> {
        let parts = Parts::parse(bytes)?;
        let asset = |(&name, &data): (&&str, &&[u8])| {
            let vetted = name.ends_with(".onnx").then(|| Vetted::new(data));
            Asset {
                name: name.into(),
                size: data.len(),
                model: vetted.as_ref().and_then(|vetted| vetted.as_ref().ok()).map(Vetted::cost),
                refused: vetted.and_then(Result::err).map(|error| format!("{error:#}")),
            }
        };
        let policy = Policy::start(component, &Default::default());
        Ok(Self {
            about: component.describe()?,
            role: component.role(),
            wit: component.contract().into(),
            direct_calls: component.has_direct_calls(),
            imports: component.imports(),
            size: bytes.len(),
            digest: component.digest(),
            signer: parts.signer(),
            assets: parts.assets.iter().map(asset).collect(),
            curve: policy.ok().and_then(|mut policy| policy.curve().ok()).unwrap_or_default(),
        })
    }

    fn draw_curve(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, .., last] = self.curve[..] else { return Ok(()) };
        let (rows, width) = DRAWING;
        let top = self.curve.iter().fold(5.0, |top, epsilon| (epsilon - 0.05).ceil().max(top));
        writeln!(f, "ε        {first:.2} at risk 0, and {last:.2} at risk 1")?;
        for row in (0..=rows).rev() {
            let mark =
                |epsilon: &f64| if (epsilon / top * rows as f64).round() as usize == row { "*" } else { "" };
            let marks: String =
                self.curve.iter().map(|epsilon| format!("{:width$}", mark(epsilon))).collect();
            writeln!(f, "{:8.1} |{}", top * row as f64 / rows as f64, marks.trim_end())?;
        }
        let inner = (self.curve.len() - 1) * width - 1;
        writeln!(f, "{:9}+{}\n{:10}0{:^inner$}1", "", "-".repeat(inner + 2), "", "risk")
    }
}

impl fmt::Display for Inspection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let About { name, version, summary } = &self.about;
        writeln!(f, "name     {name} {version}: {summary}")?;
        let direct = if self.direct_calls { ", with the direct calls of 1.1.0" } else { "" };
        writeln!(f, "slot     {}, of alpine:plugin@{}{direct}", self.role, self.wit)?;
        writeln!(f, "file     {} bytes, SHA-256 {}", self.size, self.digest)?;
        writeln!(f, "signer   {}", self.signer.map_or("none".into(), |key| key.to_string()))?;
        self.imports.iter().try_for_each(|import| writeln!(f, "import   {import}"))?;
        for Asset { name, size, model, refused } in &self.assets {
            let name = printable(name, 128);
            match (model, refused) {
                (Some(Cost { inputs, outputs, operations, .. }), _) => writeln!(
                    f,
                    "model    {name}, {size} bytes: {inputs} in, {outputs} out, {operations} operations"
                )?,
                (_, Some(why)) => writeln!(f, "model    {name}, {size} bytes, refused: {why}")?,
                _ => writeln!(f, "asset    {name}, {size} bytes")?,
            }
        }
        self.draw_curve(f)
    }
}
