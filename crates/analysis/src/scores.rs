//! How well a classifier did.

/// The chance that a positive scores above a negative, among (score, is positive) pairs. Ties count half.
pub fn auc(mut scored: Vec<(f64, bool)>) -> f64 {
    scored.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut wins = 0.0;
    let mut positives = 0.0;
    let mut negatives = 0.0;
    for tied in scored.chunk_by(|a, b| a.0 == b.0) {
        let yes = tied.iter().filter(|(_, positive)| *positive).count() as f64;
        let no = tied.len() as f64 - yes;
        wins += yes * (negatives + no / 2.0);
        positives += yes;
        negatives += no;
    }
    wins / (positives * negatives)
}

/// The F1 score of (predicted, actual) pairs.
pub fn f1(pairs: impl IntoIterator<Item = (bool, bool)>) -> f64 {
    let count = |(hits, errors): (f64, f64), (predicted, actual): (bool, bool)| {
        (hits + f64::from(predicted && actual), errors + f64::from(predicted != actual))
    };
    let (hits, errors) = pairs.into_iter().fold((0.0, 0.0), count);
    2.0 * hits / (2.0 * hits + errors).max(1.0)
}

/// The score from which saying yes gives the best F1, among (score, is positive) pairs.
pub fn best_threshold(mut scored: Vec<(f64, bool)>) -> f64 {
    scored.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
    let positives = scored.iter().filter(|(_, positive)| *positive).count();
    let mut best = (0.0, f64::INFINITY);
    let mut hits = 0;
    let mut said_yes = 0;
    for tied in scored.chunk_by(|a, b| a.0 == b.0) {
        hits += tied.iter().filter(|(_, positive)| *positive).count();
        said_yes += tied.len();
        let f1 = 2.0 * hits as f64 / (said_yes + positives) as f64;
        if f1 > best.0 {
            best = (f1, tied[0].0);
        }
    }
    best.1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn match_worked_examples() {
        assert_eq!(auc(vec![(0.1, false), (0.4, false), (0.4, true), (0.8, true)]), 0.875);
        assert_eq!(f1([(true, true), (true, false), (false, true), (true, true), (false, false)]), 2.0 / 3.0);
        assert_eq!(
            best_threshold(vec![(0.1, false), (0.2, false), (0.3, true), (0.4, false), (0.8, true)]),
            0.3
        );
    }
}
