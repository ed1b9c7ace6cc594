//! Runs a scorer natively as a terminal would, for unit tests. The other traits need no help: call
//! their functions.

use crate::{Assessment, Result, Scorer, Settings, Subscription, Terminal, is_unit, require};

/// A configured scorer.
pub struct Trial<S> {
    scorer: S,
    /// What it subscribed to.
    pub subscription: Subscription,
}

impl<S: Scorer> Trial<S> {
    /// Configures the scorer with `settings`, as JSON, on a terminal that offers no field or signal.
    pub fn start(settings: &str) -> Result<Self> {
        Self::start_on(&Terminal { fields: Vec::new(), signals: Vec::new() }, settings)
    }

    /// Like [`Self::start`], for a scorer that looks at what the terminal offers.
    pub fn start_on(terminal: &Terminal, settings: &str) -> Result<Self> {
        let (scorer, subscription) = S::configure(Settings::parse(settings)?, terminal)?;
        Ok(Self { scorer, subscription })
    }

    /// Scores a sample, in which the signals that are not named are not measured. It is an error to name one
    /// that the scorer does not take, and for the scorer to answer what a host would refuse.
    pub fn score(&mut self, sample: &[(&str, f64)]) -> Result<Assessment> {
        let taken = &self.subscription.signals;
        let mut signals = vec![None; taken.len()];
        for &(name, value) in sample {
            require(
                taken.iter().any(|signal| signal == name),
                &format!("it does not take the signal `{name}`"),
            )?;
            for (slot, _) in signals.iter_mut().zip(taken).filter(|(_, signal)| *signal == name) {
                *slot = Some(value).filter(|value| value.is_finite());
            }
        }
        let assessment = self.scorer.score(&signals)?;
        require(is_unit(&assessment.risk), &format!("{} is not a risk from 0 to 1", assessment.risk))?;
        Ok(assessment)
    }

    /// The risk of [`Self::score`].
    pub fn risk(&mut self, sample: &[(&str, f64)]) -> Result<f64> {
        self.score(sample).map(|assessment| assessment.risk)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    struct Scaled(f64);

    impl Scorer for Scaled {
        type Settings = BTreeMap<String, f64>;

        fn configure(settings: Self::Settings, _: &Terminal) -> Result<(Self, Subscription)> {
            Ok((Self(settings["factor"]), Subscription::new("test", ["a", "b"])))
        }

        fn score(&mut self, signals: &[Option<f64>]) -> Result<Assessment> {
            Ok((self.0 * signals[1].unwrap_or(0.25)).into())
        }
    }

    #[test]
    fn signals_go_by_name_and_answers_are_checked() {
        let mut trial = Trial::<Scaled>::start(r#"{"factor": 2}"#).unwrap();
        assert_eq!(trial.risk(&[("b", 0.1), ("a", 9.0)]), Ok(0.2));
        assert_eq!(trial.risk(&[("b", f64::NAN)]), Ok(0.5));
        assert_eq!(trial.risk(&[("c", 0.1)]), Err("it does not take the signal `c`".into()));
        assert_eq!(trial.risk(&[("b", 1.0)]), Err("2 is not a risk from 0 to 1".into()));
    }
}
