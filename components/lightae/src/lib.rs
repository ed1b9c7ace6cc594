//! Channel risk, R_cha, from LightAE.
//!
//! The built component is a shell. Training packs `family.json` and each block's ONNX into it.

use alpine_sdk::{
    Assessment, Result, Scorer, Settings as _, Subscription, Terminal,
    host::{self, Level, Model},
    require,
};
use detector::{Detector, Family, Runtime, Settings};

alpine_sdk::export_scorer!(LightAe);

struct LightAe(Detector<Host>);

impl Scorer for LightAe {
    type Settings = Settings;

    fn configure(settings: Settings, terminal: &Terminal) -> Result<(Self, Subscription)> {
        let family = host::asset("family.json")
            .ok_or("it carries no detector; make one with `alpine-edge train channel`")?;
        let family = Family::parse(&String::from_utf8_lossy(&family))?;

        let trained_on = || family.features.iter().map(|feature| feature.signal.clone()).collect();
        let mut signals: Vec<String> = settings.signals.clone().unwrap_or_else(trained_on);
        require(signals.len() == family.features.len(), "`signals` must name one signal for each feature")?;
        // The statistical scorer behind the detector watches the whole channel.
        let is_other = |name: &&String| name.starts_with("channel.") && !signals.contains(name);
        let others: Vec<_> = terminal.signals.iter().filter(is_other).cloned().collect();
        signals.extend(others);

        let detector = Detector::new(Host, family, settings, signals.len())?;
        signals.extend(["memory".into(), "cpu".into()]);
        Ok((Self(detector), Subscription::new("channel", signals)))
    }

    fn score(&mut self, signals: &[Option<f64>]) -> Result<Assessment> {
        let (sample, &load) = signals.split_last_chunk().ok_or("signals are missing")?;
        let (risk, anomaly) = self.0.assess(sample, load)?;
        Ok(Assessment { risk, anomaly: Some(anomaly) })
    }
}

struct Host;

impl Runtime for Host {
    type Block = Model;

    fn load(&self, asset: &str) -> Result<Model> {
        Model::from_asset(asset)
    }

    fn run(&self, blocks: &mut [Model], input: Vec<f32>) -> Result<Vec<f32>> {
        Model::chain(blocks, &input)
    }

    fn info(&self, message: &str) {
        host::log(Level::Info, message);
    }

    fn warn(&self, message: &str) {
        host::log(Level::Warn, message);
    }
}
