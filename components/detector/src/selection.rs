//! The paper's integer program: the least added error within the budgets, changing few blocks.

use crate::Family;

/// Bytes and nanoseconds.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    pub memory: f64,
    pub latency: f64,
}

/// What to run next.
#[derive(Debug, PartialEq)]
pub struct Selection {
    /// A variant for each block.
    pub combination: Vec<usize>,
    /// Whether any combination fits the budgets.
    pub possible: bool,
}

impl Family {
    /// The best combination within `max_changes` of `current`, which is empty at the start. If none
    /// that near fits, a step toward the best that does, or failing that toward the lightest.
    pub fn select(&self, budget: Budget, current: &[usize], max_changes: usize) -> Selection {
        if let Some(combination) = self.optimum(budget, current, max_changes) {
            return Selection { combination, possible: true };
        }
        let goal = self.optimum(budget, &[], 0);
        let possible = goal.is_some();
        let mut combination =
            goal.unwrap_or_else(|| self.blocks.iter().map(|block| block.len() - 1).collect());
        let mut changed: Vec<usize> = (0..current.len()).filter(|&i| current[i] != combination[i]).collect();
        let memory = |block: usize, variant: usize| i64::from(self.blocks[block][variant].memory_bytes);
        changed.sort_by_key(|&i| memory(i, combination[i]) - memory(i, current[i]));
        changed.into_iter().skip(max_changes).for_each(|i| combination[i] = current[i]);
        Selection { combination, possible }
    }

    fn optimum(&self, budget: Budget, current: &[usize], max_changes: usize) -> Option<Vec<usize>> {
        let mut search = Search { family: self, current, chosen: Vec::new(), best: None };
        search.extend(budget, max_changes, 0.0);
        search.best.map(|(_, combination)| combination)
    }
}

/// Branch and bound. Costs and errors are never negative, so a prefix that is over a budget, or no
/// better than the best so far, can be dropped with all that follows from it.
struct Search<'a> {
    family: &'a Family,
    current: &'a [usize],
    chosen: Vec<usize>,
    best: Option<(f64, Vec<usize>)>,
}

impl Search<'_> {
    fn extend(&mut self, left: Budget, changes_left: usize, error: f64) {
        if left.memory < 0.0
            || left.latency < 0.0
            || self.best.as_ref().is_some_and(|(best, _)| error >= *best)
        {
            return;
        }
        let depth = self.chosen.len();
        let Some(block) = self.family.blocks.get(depth) else {
            self.best = Some((error, self.chosen.clone()));
            return;
        };
        for (index, variant) in block.iter().enumerate() {
            let changes = usize::from(self.current.get(depth).is_some_and(|&current| current != index));
            if let Some(changes_left) = changes_left.checked_sub(changes) {
                let left = Budget {
                    memory: left.memory - f64::from(variant.memory_bytes),
                    latency: left.latency - f64::from(variant.latency_ns),
                };
                self.chosen.push(index);
                self.extend(left, changes_left, error + variant.added_error);
                self.chosen.pop();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Variant;

    /// A seeded generator of numbers below `bound`.
    fn next(state: &mut u64, bound: u32) -> u32 {
        *state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (*state >> 33) as u32 % bound
    }

    #[test]
    fn agrees_with_brute_force() {
        let (rng, mut impossible, mut distant) = (&mut 1, 0, 0);
        for _ in 0..2000 {
            let mut variant = |_| Variant {
                asset: String::new(),
                memory_bytes: next(rng, 100),
                latency_ns: next(rng, 100),
                added_error: next(rng, 50).into(),
            };
            let blocks = (0..4).map(|_| (0..4).map(&mut variant).collect()).collect();
            let family = Family { format: 1, features: Vec::new(), blocks, calibrations: Vec::new() };
            let budget = Budget { memory: next(rng, 300).into(), latency: next(rng, 300).into() };
            let (current, max_changes) = ([(); 4].map(|()| next(rng, 4) as usize), 1 + next(rng, 4) as usize);

            let fits = |c: &[usize]| {
                family.cost(c).memory <= budget.memory && family.cost(c).latency <= budget.latency
            };
            let near = |c: &[usize]| c.iter().zip(current).filter(|&(a, b)| *a != b).count() <= max_changes;
            let error = |c: &[usize]| (0..4).map(|i| family.blocks[i][c[i]].added_error).sum::<f64>();
            let fitting: Vec<_> =
                (0..256).map(|n| [n & 3, n >> 2 & 3, n >> 4 & 3, n >> 6]).filter(|c| fits(c)).collect();

            let Selection { combination, possible } = family.select(budget, &current, max_changes);
            assert!(near(&combination));
            assert_eq!(possible, !fitting.is_empty());
            if let Some(least) = fitting.iter().filter(|c| near(&c[..])).map(|c| error(c)).reduce(f64::min) {
                assert!(fits(&combination) && error(&combination) == least);
                continue;
            }
            let end = (0..4).fold(combination, |c, _| family.select(budget, &c, max_changes).combination);
            assert!(if possible { fits(&end) } else { end == [3; 4] });
            *if possible { &mut distant } else { &mut impossible } += 1;
        }
        assert!(impossible > 50 && distant > 50, "every case must come up");
    }
}
