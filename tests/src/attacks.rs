//! What an edge can tell of a real home's minutes, from the reports of the built host.

use alpine_analysis::{
    scores::{best_threshold, f1},
    verification::Markov,
};

use crate::{homes, process::Scratch};

const FIELD: &str = "power:0:5000";
/// The time of the first row.
const START: usize = 1_370_115_480;
/// One reading every two seconds, as a sensor gives by default.
const READINGS_PER_MINUTE: usize = 30;

/// House 2 of UK-DALE. Attacks learn from the first half of its 22 days, and are scored on the second.
pub struct House {
    mains: Vec<f64>,
    /// For each minute: whether the house draws over 1.5 kW, and whether the kettle is on.
    secrets: [Vec<bool>; 2],
}

impl House {
    /// Reads the house, and writes its readings as `house.csv`.
    pub fn load(scratch: &Scratch) -> Self {
        let columns = homes::columns(scratch, "uk_dale/house2_1min.csv", ["mains", "kettle"].map(Into::into));
        let [mains, kettle]: [Vec<f64>; 2] = columns.try_into().unwrap();
        let reading =
            |index: usize| format!("{},{}\n", START + 2 * index, mains[index / READINGS_PER_MINUTE]);
        scratch.write(
            "house.csv",
            format!(
                "time,power\n{}",
                (0..mains.len() * READINGS_PER_MINUTE).map(reading).collect::<String>()
            ),
        );
        let secrets = [(&mains, 1500.0), (&kettle, 500.0)]
            .map(|(watts, on)| watts.iter().map(|&watts| watts > on).collect());
        Self { mains, secrets }
    }

    /// The F1 of averaging for the minutes over 1.5 kW, and of a hidden Markov model for the kettle,
    /// on the reports of a new terminal with these flags.
    pub fn attack(&self, scratch: &Scratch, flags: &str) -> [f64; 2] {
        let host = format!("alpine-host --input house.csv --time-column time --field {FIELD} --state house");
        let reports = scratch.run(&format!(
            "rm -f house/*.json house/lock; {host} --component builtin:best-mechanism {flags}"
        ));
        let mut sums = vec![(0.0, 0.0); self.mains.len()];
        for line in reports.stdout.lines() {
            let report: serde_json::Value = serde_json::from_str(line).unwrap();
            let start = report["time"].as_u64().unwrap() as usize;
            let end = start + report["slot"].as_u64().unwrap_or(1) as usize;
            for (sum, count) in sums
                .iter_mut()
                .take(end.saturating_sub(START).div_ceil(60))
                .skip(start.saturating_sub(START) / 60)
            {
                *sum += report["values"]["power"].as_f64().unwrap();
                *count += 1.0;
            }
        }
        // NaN for a minute that no report covers.
        let seen: Vec<f64> = sums.iter().map(|(sum, count)| sum / count).collect();

        let half = seen.len() / 2;
        let averages: Vec<f64> = seen.iter().map(|average| average.max(f64::MIN)).collect();
        let model = Markov::learn(&self.secrets[1][..half], &self.mains[..half], &seen[..half]);
        [score(&averages, &self.secrets[0]), score(&model.infer(&seen), &self.secrets[1])]
    }

    /// The F1 for the same two secrets of a guess that knows how often each holds in each hour of the day.
    pub fn guess(&self) -> [f64; 2] {
        let hour = |minute: usize| (START / 60 + minute) / 60 % 24;
        self.secrets.each_ref().map(|secret| {
            let mut counts = [0.0; 24];
            (0..secret.len() / 2).for_each(|minute| counts[hour(minute)] += f64::from(secret[minute]));
            score(&(0..secret.len()).map(|minute| counts[hour(minute)]).collect::<Vec<_>>(), secret)
        })
    }
}

/// The F1 on the second half, with the threshold that is best on the first.
fn score(guesses: &[f64], secret: &[bool]) -> f64 {
    let mut pairs: Vec<_> = guesses.iter().copied().zip(secret.iter().copied()).collect();
    let testing = pairs.split_off(pairs.len() / 2);
    let threshold = best_threshold(pairs);
    f1(testing.into_iter().map(|(guess, holds)| (guess >= threshold, holds)))
}
