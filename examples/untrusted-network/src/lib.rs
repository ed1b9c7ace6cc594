//! On a network that the owner does not know, someone is more likely to be listening.
//!
//! Signals, each 1 or 0: `trusted-network`, and optionally `vpn`. An unknown network is untrusted.

use alpine_sdk::{Assessment, NoSettings, Result, Scorer, Subscription, Terminal};

alpine_sdk::export_scorer!(UntrustedNetwork);

struct UntrustedNetwork;

impl Scorer for UntrustedNetwork {
    type Settings = NoSettings;

    fn configure(_: NoSettings, terminal: &Terminal) -> Result<(Self, Subscription)> {
        let vpn = terminal.signals.iter().map(String::as_str).filter(|&name| name == "vpn");
        Ok((Self, Subscription::new("network", ["trusted-network"].into_iter().chain(vpn))))
    }

    fn score(&mut self, signals: &[Option<f64>]) -> Result<Assessment> {
        let risk = match signals {
            [Some(1.0), ..] => 0.0,
            [_, Some(1.0)] => 0.4,
            _ => 1.0,
        };
        Ok(risk.into())
    }
}
