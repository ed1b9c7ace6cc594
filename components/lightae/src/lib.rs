//! Channel risk, R_cha, from LightAE.
//!
//! The built component is a shell. Training packs `family.json` and each block's ONNX into it.

use alpine::plugin::{assets, inference::Model, log};
use detector::{Detector, Family, Runtime, Settings};
use exports::alpine::plugin::scorer::{About, Assessment, Guest, Subscription, Terminal};
use guest::Configured;

wit_bindgen::generate!({ path: "../../wit/1.0.0", world: "risk-scorer" });
export!(LightAe);

static DETECTOR: Configured<Detector<Host>> = Configured::empty();

struct LightAe;

impl Guest for LightAe {
    fn describe() -> About {
        guest::about!()
    }

    fn configure(settings: String, terminal: Terminal) -> Result<Subscription, String> {
        let settings: Settings = guest::settings(&settings)?;
        let family = assets::read("family.json")
            .ok_or("it carries no detector; make one with `alpine-edge train channel`")?;
        let family: Family = guest::settings(&String::from_utf8_lossy(&family))?;

        let trained_on = || family.features.iter().map(|feature| feature.signal.clone()).collect();
        let mut signals: Vec<String> = settings.signals.clone().unwrap_or_else(trained_on);
        guest::require(
            signals.len() == family.features.len(),
            "`signals` must name one signal for each feature",
        )?;
        // The statistical scorer behind the detector watches the whole channel.
        let others: Vec<_> = terminal
            .signals
            .into_iter()
            .filter(|s| s.starts_with("channel.") && !signals.contains(s))
            .collect();
        signals.extend(others);

        DETECTOR.set(Detector::new(Host, family, settings, signals.len())?);
        signals.extend(["memory".into(), "cpu".into()]);
        Ok(Subscription { dimension: "channel".into(), signals })
    }

    fn score(signals: Vec<Option<f64>>) -> Result<Assessment, String> {
        let (sample, &load) = signals.split_last_chunk().ok_or("signals are missing")?;
        let (risk, anomaly) = DETECTOR.with(|detector| detector.assess(sample, load))??;
        Ok(Assessment { risk, anomaly: Some(anomaly) })
    }
}

struct Host;

impl Runtime for Host {
    type Block = Model;

    fn load(&self, asset: &str) -> Result<Model, String> {
        Model::from_asset(asset)
    }

    fn run(&self, blocks: &mut [Model], input: Vec<f32>) -> Result<Vec<f32>, String> {
        Model::chain(&blocks.iter().collect::<Vec<_>>(), &input)
    }

    fn info(&self, message: &str) {
        log::write(log::Level::Info, message);
    }

    fn warn(&self, message: &str) {
        log::write(log::Level::Warn, message);
    }
}
