//! What was used between two readings of a running total, which may roll over, be reset, or misread.

/// A register that falls from this near to a round number has rolled over.
const NEARLY_FULL: f64 = 0.99;

/// The use between `before` and `now`; `None` if it would be above `most`, as when a meter is replaced.
/// `fell_from` is the reading before `before`, if that was higher.
pub(super) fn rise(fell_from: Option<f64>, before: f64, now: f64, most: f64) -> Option<f64> {
    let rise = if now >= before {
        // A fall that the next reading undoes was a misreading.
        now - fell_from.filter(|&earlier| now >= earlier).unwrap_or(before)
    } else if now > before / 2.0 {
        0.0
    } else {
        let capacities = [10_f64.powf(before.log10().floor() + 1.0), 65_536.0, 4_294_967_296.0];
        let unseen = |&capacity: &f64| {
            (NEARLY_FULL * capacity..capacity).contains(&before).then_some(capacity - before)
        };
        // A register that was reset has counted up from nothing.
        capacities.iter().find_map(unseen).filter(|&unseen| unseen <= most / 10.0).unwrap_or(0.0)
            + now.max(0.0)
    };
    (rise <= most).then_some(rise)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_fall_is_a_huge_or_a_negative_use() {
        for (fell_from, before, now, used) in [
            (None, 5200.0, 5200.5, Some(0.5)),
            (None, 99_999.75, 0.25, Some(0.5)),
            (None, 65_535.0, 2.0, Some(3.0)),
            (None, 5200.0, 0.25, Some(0.25)),
            (None, 99_500.0, 0.25, Some(0.25)),
            (None, 5200.0, 5199.75, Some(0.0)),
            (Some(5200.0), 0.0, 5200.5, Some(0.5)),
            (Some(5200.0), 0.0, 0.5, Some(0.5)),
            (None, 5200.0, 80_000.0, None),
            (None, 5200.0, 1200.0, None),
        ] {
            assert_eq!(rise(fell_from, before, now, 50.0), used, "{before} to {now}");
        }
    }
}
