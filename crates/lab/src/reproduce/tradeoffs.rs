//! The paper's figures 6 to 11: utility and attack success against ε, and against other methods.

use alpine_analysis::{
    verification,
    verification::{Measurement, Noise, Reference, Tabulate, Utility},
};
use alpine_protocol::{Epsilon, Split};
use alpine_readings::statistics::mean;
use anyhow::Result;
use rayon::prelude::*;

use super::{
    Adaptive,
    page::{Page, Series},
    rivals::Rival,
};

const BUDGETS: [f64; 6] = [0.5, 1.0, 2.0, 3.0, 5.0, 10.0];
const COLUMNS: [&str; 8] =
    ["", "F1", "AUC", "membership AUC", "property AUC", "reconstruction error", "privacy strength", "mean ε"];

/// One data set's experiments.
pub(super) struct Study<'a> {
    pub name: &'a str,
    pub reference: Reference,
    pub seeds: u64,
}

/// The mean over the seeds of each of [`COLUMNS`].
#[derive(Clone, Copy)]
struct Scores {
    f1: f64,
    auc: f64,
    membership: f64,
    property: f64,
    reconstruction: [f64; 4],
    privacy: f64,
    epsilon: f64,
}

impl Scores {
    fn of(runs: &[Measurement], epsilon: f64) -> Self {
        let average = |part: &dyn Fn(&Measurement) -> f64| mean(runs.iter().map(part));
        let denoisers = |m: &Measurement| {
            [
                m.reconstruction.moving_average,
                m.reconstruction.savitzky_golay,
                m.reconstruction.wiener,
                m.reconstruction.autoencoder,
            ]
        };
        Self {
            f1: average(&|m| m.utility),
            auc: average(&|m| if let Utility::Classification { auc, .. } = m.task { auc } else { f64::NAN }),
            membership: average(&|m| m.membership_auc),
            property: average(&|m| m.property_auc.unwrap_or(f64::NAN)),
            reconstruction: [0, 1, 2, 3].map(|index| average(&|m| denoisers(m)[index])),
            privacy: average(&|m| m.privacy),
            epsilon,
        }
    }

    fn best_reconstruction(self) -> f64 {
        self.reconstruction.into_iter().fold(f64::MAX, f64::min)
    }

    fn row(self, name: impl ToString) -> (String, Vec<f64>) {
        (
            name.to_string(),
            vec![
                self.f1,
                self.auc,
                self.membership,
                self.property,
                self.best_reconstruction(),
                self.privacy,
                self.epsilon,
            ],
        )
    }
}

impl Study<'_> {
    pub(super) fn run(&self, page: &mut Page, laplace: &mut dyn Tabulate, adaptive: &Adaptive) -> Result<()> {
        let name = self.name;
        let reference = &self.reference;
        let fields: Vec<_> = reference.fields.iter().map(ToString::to_string).collect();
        let method = format!(
            "{} rows of {}. ε is a whole report's, split evenly over the fields. The mean of {} seeds. An AUC of 0.5, or a \
             reconstruction error of 1, is a guess. The row without noise is each attack's positive control.",
            reference.rows.len(),
            fields.join(", "),
            self.seeds
        );
        page.section(name, &method);
        let clean = Scores::of(&[verification::measure(reference, &reference.rows, None, 0)?], f64::INFINITY);
        let mut clamped = Rival::clamped_laplace();
        let mut ap_ldp = Rival::ap_ldp();
        let [ours, of_clamped, of_ap_ldp] =
            [self.sweep(laplace)?, self.sweep(&mut clamped)?, self.sweep(&mut ap_ldp)?];

        let line = |name: &str, scores: &[Scores], point: &dyn Fn(&Scores) -> (f64, f64)| -> Series {
            (name.into(), scores.iter().map(point).collect())
        };
        let over_epsilon =
            |name, part: &dyn Fn(&Scores) -> f64| line(name, &ours, &|scores| (scores.epsilon, part(scores)));
        page.plot(
            "ε",
            "score",
            &[
                over_epsilon("task F1", &|s| s.f1),
                over_epsilon("task AUC", &|s| s.auc),
                over_epsilon("membership AUC", &|s| s.membership),
                over_epsilon("property AUC", &|s| s.property),
            ],
        )?;
        let denoisers = ["moving average", "Savitzky-Golay", "Wiener", "autoencoder"].into_iter().enumerate();
        page.plot(
            "ε",
            "reconstruction error",
            &denoisers
                .map(|(index, name)| over_epsilon(name, &|s| s.reconstruction[index]))
                .collect::<Vec<_>>(),
        )?;
        page.table(
            &COLUMNS,
            ours.iter().map(|scores| scores.row("bounded Laplace")).chain([clean.row("no noise")]),
        );
        self.judge(page, clean, ours[1], ours[4]);

        let methods = [("bounded Laplace", &ours), ("clamped Laplace", &of_clamped), ("AP-LDP", &of_ap_ldp)];
        page.plot(
            "privacy strength",
            "task AUC",
            &methods.map(|(name, scores)| line(name, scores, &|s| (s.privacy, s.auc))),
        )?;
        let alpine = self.measure(laplace, &adaptive.budgets)?;
        let others = [
            ("fixed ε, bounded Laplace", self.measure(laplace, &adaptive.fixed)?),
            ("fixed ε, clamped Laplace", self.measure(&mut clamped, &adaptive.fixed)?),
            ("fixed ε, AP-LDP", self.measure(&mut ap_ldp, &adaptive.fixed)?),
        ];
        page.table(
            &COLUMNS,
            [alpine.row("ALPINE")].into_iter().chain(others.map(|(name, scores)| scores.row(name))),
        );
        let pair = |scores: Scores| format!("{:.3} and {:.3}", scores.auc, scores.privacy);
        let rivals = others.map(|(name, scores)| format!("{name}: {}", pair(scores))).join("; ");
        let dominates =
            others.iter().all(|(_, other)| alpine.auc >= other.auc && alpine.privacy >= other.privacy);
        page.claim(
            &format!("{name}: ALPINE has the better trade-off."),
            format!("at equal spend, its task AUC and privacy strength are {}; {rivals}.", pair(alpine)),
            dominates,
        );
        Ok(())
    }

    fn judge(&self, page: &mut Page, clean: Scores, low: Scores, high: Scores) {
        let mut claim = |paper: &str, part: fn(Scores) -> f64, what: &str, holds| {
            let measured = format!(
                "{what} is {:.3} at ε = 1, {:.3} at ε = 5, and {:.3} without noise.",
                part(low),
                part(high),
                part(clean)
            );
            page.claim(&format!("{}: {paper}", self.name), measured, holds);
        };
        claim("utility rises with ε.", |s| s.auc, "the task's AUC", high.auc > low.auc);
        claim(
            "a large ε brings utility close to the noise-free level (taken as within 0.05).",
            |s| s.auc,
            "the task's AUC",
            clean.auc - high.auc <= 0.05,
        );
        claim(
            "membership inference stays near a guess (within 0.05).",
            |s| s.membership,
            "its AUC",
            (high.membership - 0.5).abs() <= 0.05,
        );
        claim(
            "a small ε keeps property inference near a guess (within 0.05).",
            |s| s.property,
            "its AUC",
            (low.property - 0.5).abs() <= 0.05,
        );
        claim(
            "a small ε resists reconstruction (an error above 0.8).",
            Scores::best_reconstruction,
            "the best denoiser's error",
            low.best_reconstruction() > 0.8,
        );
    }

    fn sweep(&self, mechanism: &mut dyn Tabulate) -> Result<Vec<Scores>> {
        BUDGETS
            .into_iter()
            .filter_map(Epsilon::floor)
            .map(|epsilon| self.measure(mechanism, &[epsilon]))
            .collect()
    }

    fn measure(&self, mechanism: &mut dyn Tabulate, budgets: &[Epsilon]) -> Result<Scores> {
        let reference = &self.reference;
        let noise = Noise { fields: &self.reference.fields, split: &Split::Even };
        let released: Vec<_> = (0..self.seeds)
            .map(|seed| Ok((seed, noise.apply(reference, mechanism, budgets, seed)?)))
            .collect::<Result<_>>()?;
        let runs: Vec<_> = released
            .par_iter()
            .map(|(seed, rows)| verification::measure(reference, rows, None, *seed))
            .collect::<Result<_>>()?;
        Ok(Scores::of(
            &runs,
            mean(budgets.iter().cycle().take(reference.rows.len()).map(|epsilon| epsilon.get())),
        ))
    }
}
