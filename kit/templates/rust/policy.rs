//! A budget that falls in a straight line as risk rises, and a chance of reporting that falls with it.

use alpine_sdk::{Intent, NoSettings, Policy, Result, Situation};

alpine_sdk::export_policy!(Linear);

struct Linear;

impl Policy for Linear {
    type Settings = NoSettings;

    fn configure(_: NoSettings) -> Result<Self> {
        Ok(Self)
    }

    fn propose(&mut self, risk: f64) -> Result<f64> {
        Ok(4.0 - 3.0 * risk)
    }

    /// Spreads what is left over the slots that are left, and holds back as far as the channel is risky.
    fn plan(&mut self, situation: &Situation) -> Result<Option<Intent>> {
        let epsilon = situation.budget.min(4.0);
        let even = situation.budget_left / epsilon / f64::from(situation.slots_left);
        let safety = 1.0 - situation.risk_of("channel").unwrap_or(situation.risk);
        Ok(Some(Intent { epsilon, chance: (even * safety).min(1.0) }))
    }
}
