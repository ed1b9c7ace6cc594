use std::collections::HashMap;

use alpine_dap::HpkeSecret;
use alpine_protocol::{
    Digest, Epsilon, Field, Length, SecretKey, Split,
    internal::{Aggregation, Design, Noise, Offer, Scale, SignedOffer},
};
use rand::Rng;
use rand_08::SeedableRng as _;

use super::*;
use crate::Limits;

const HOUR: i64 = 3600;

fn field() -> Field {
    "x:0:100".parse().unwrap()
}

fn sums(slot: &str, noise: Noise, bins: Option<u16>) -> Vec<Aggregation> {
    let design = Design { bins, ..Design::of("4/day".parse().unwrap(), slot.parse().unwrap(), noise) };
    design.aggregations(&[field()], &Split::Even).unwrap()
}

fn offers(slot: &str, noise: Noise) -> Vec<CheckedOffer> {
    let (helper, hpke_key) = (SecretKey::generate(), HpkeSecret::generate().public());
    let check = |(aggregation, index)| {
        let verify_key_digest = Digest::of(&[]);
        let offer = Offer { address: String::new(), hpke_key, aggregation, verify_key_digest, expires: 0 };
        CheckedOffer::check(&SignedOffer::sign(offer, &helper), &helper.public(), index, hpke_key).unwrap()
    };
    sums(slot, noise, None).into_iter().zip(0..).map(check).collect()
}

fn ledger(folder: &tempfile::TempDir, budget: &str) -> Ledger {
    let mut ledger = Ledger::open(folder.path(), Limits { per_report: Epsilon::MAX, window: None }).unwrap();
    ledger.keep_to(budget.parse().ok());
    ledger
}

/// How many reports are made of these slots.
fn report(ledger: &mut Ledger, offers: &[CheckedOffer], slots: impl Iterator<Item = i64>) -> usize {
    let mut sharder = Sharder::new().unwrap();
    let length = offers[0].aggregation().slot;
    let readings: Vec<_> = offers.iter().map(|offer| (offer, None)).collect();
    let of_slot = |index: i64| {
        let slot = length.around(index * i64::from(length.seconds()));
        match sharder.release(ledger, (1, Portion::WHOLE), (slot, Timeline::Recorded), &readings).unwrap() {
            Release::Made(reports) => reports.len(),
            Release::Withheld(_) => 0,
        }
    };
    slots.map(of_slot).sum()
}

#[test]
fn a_day_costs_exactly_its_budget_across_restarts_and_is_never_reported_twice() {
    for (slot, slots) in [("1h", 24), ("15m", 96)] {
        let (folder, offers) = (tempfile::tempdir().unwrap(), offers(slot, Noise::Laplace));
        assert_eq!(report(&mut ledger(&folder, "4/day"), &offers, 0..5), 5);
        let mut ledger = ledger(&folder, "4/day");
        assert!((ledger.spent() - 5.0 * 3.8 / slots as f64).abs() < 1e-12);
        assert_eq!(report(&mut ledger, &offers, 0..slots), slots as usize - 5 + 1);
        assert_eq!(report(&mut ledger, &offers, 0..slots), 0);
        assert_eq!(ledger.spent(), 4.0);
    }
}

#[test]
fn local_and_secure_reports_share_one_budget() {
    let folder = tempfile::tempdir().unwrap();
    let mut ledger = ledger(&folder, "4/day");
    let mut local = |hour, epsilon| {
        let (slot, epsilon) = (Length::HOUR.around(hour * HOUR), Epsilon::floor(epsilon).unwrap());
        ledger.charge_slot(slot, Timeline::Recorded, epsilon).unwrap().is_some()
    };
    assert!(local(0, 3.0));
    // Six hours at 3.8 / 24 leave 0.05.
    assert_eq!(report(&mut ledger, &offers("1h", Noise::Laplace), 1..20), 6);
    assert_eq!(report(&mut ledger, &offers("1h", Noise::Cube), 0..24), 0);
    assert!((ledger.spent() - 3.95).abs() < 1e-12);
}

#[test]
fn a_vector_is_sent_only_of_a_whole_span_within_one_window() {
    let made = |budget, hours| {
        report(&mut ledger(&tempfile::tempdir().unwrap(), budget), &offers("1h", Noise::Cube), hours)
    };
    assert_eq!([made("4/day", 0..24), made("4/day", 1..24), made("10/hour", 0..24)], [1, 0, 0]);
}

#[test]
fn no_two_vectors_are_further_apart_than_the_sensitivity() {
    let rng = &mut StdRng::seed_from_u64(1);
    let all = [(Noise::Laplace, None), (Noise::Cube, None), (Noise::Laplace, Some(256))];
    for sum in all.into_iter().flat_map(|(noise, bins)| sums("12h", noise, bins)) {
        let mut vector = || {
            let mut draft = Draft::default();
            for _ in 0..sum.slots() {
                let value = [f64::NAN, f64::NEG_INFINITY, 0.0, 37.0, 100.0, 1e300][rng.random_range(0..6)];
                draft.add(&sum, sum.slot.around(0), Reading::new(value, &field()), rng);
            }
            draft.finish(&sum, rng).unwrap()
        };
        let distance = |_| {
            let apart = vector().into_iter().zip(vector()).map(|(a, b)| u64::from(a.abs_diff(b)));
            if sum.noise == Noise::Cube { apart.max().unwrap() } else { apart.sum() }
        };
        assert_eq!((0..20_000).map(distance).max(), Some(sum.sensitivity()), "{:?}", sum.encoding);
    }
}

/// Pearson's test over every point whose norm is at most 3, and the rest as one more cell.
#[test]
fn both_kinds_of_noise_have_their_laws() {
    const DRAWS: usize = 60_000;
    let rng = &mut rand_08::rngs::StdRng::seed_from_u64(1);
    for (kind, dimensions, scale) in
        [(Noise::Cube, 2, Scale(3, 2)), (Noise::Cube, 3, Scale(2, 3)), (Noise::Laplace, 2, Scale(3, 2))]
    {
        let norm = |point: &[i64]| {
            let sizes = point.iter().map(|y| y.abs());
            if kind == Noise::Cube { sizes.max().unwrap() } else { sizes.sum() }
        };
        let points = |reach: i64| {
            let side = 2 * reach + 1;
            (0..side.pow(dimensions)).map(move |index| {
                (0..dimensions).map(|axis| index / side.pow(axis) % side - reach).collect::<Vec<_>>()
            })
        };
        let weight = |point: &[i64]| (-norm(point) as f64 / scale.get()).exp();
        let total: f64 = points(40).map(|point| weight(&point)).sum();
        let mut seen = HashMap::<Option<Vec<i64>>, f64>::new();
        for _ in 0..DRAWS {
            let point = noise::draw(kind, scale, dimensions as usize, rng).unwrap();
            *seen.entry(Some(point).filter(|point| norm(point) <= 3)).or_default() += 1.0;
        }
        let near = points(3).filter(|point| norm(point) <= 3);
        let mut cells: Vec<_> = near.map(|point| (weight(&point) / total, Some(point))).collect();
        cells.push((1.0 - cells.iter().map(|(chance, _)| chance).sum::<f64>(), None));
        let term = |(chance, cell): &(f64, _)| {
            let expected = chance * DRAWS as f64;
            (seen.get(cell).unwrap_or(&0.0) - expected).powi(2) / expected
        };
        let (statistic, freedom) = (cells.iter().map(term).sum::<f64>(), cells.len() as f64 - 1.0);
        assert!(statistic < freedom + 4.0 * (2.0 * freedom).sqrt(), "{kind:?}: {statistic} on {freedom}");
    }
}

/// At the size of a day's vector, the radius is all but Gamma(d + 1), so ‖y‖∞ is Gamma(d) times the scale.
#[test]
fn a_days_cube_has_the_norm_that_its_law_gives() {
    const DRAWS: usize = 1000;
    let rng = &mut rand_08::rngs::StdRng::seed_from_u64(2);
    let norm =
        |_| noise::draw(Noise::Cube, Scale(255, 4), 26, rng).unwrap().iter().map(|y| y.abs()).max().unwrap();
    let mean = (0..DRAWS).map(norm).sum::<i64>() as f64 / DRAWS as f64 / 63.75;
    assert!((mean - 26.0).abs() < 4.0 * (26.0 / DRAWS as f64).sqrt(), "{mean}");
}
