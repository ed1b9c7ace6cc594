//! A set of sequence numbers, as ranges.

/// Past this many ranges, the oldest gap is closed. An honest terminal leaves one gap for each crash,
/// and half of its sending window at the very most.
const MAX_RANGES: usize = 1024;

/// A million reports a second would take nine years to get here.
const OUT_OF_REACH: u64 = 1 << 48;

/// Sorted, disjoint, inclusive ranges.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Ranges(pub Vec<(u64, u64)>);

impl Ranges {
    /// Adds a number below 2^63. Returns whether it is new.
    pub fn insert(&mut self, seq: u64) -> bool {
        let index = self.0.partition_point(|&(_, last)| last + 1 < seq);
        match self.0.get(index).copied() {
            Some((first, last)) if (first..=last).contains(&seq) => return false,
            Some((first, _)) if seq + 1 == first => self.0[index].0 = seq,
            Some((_, last)) if last + 1 == seq => {
                let joins_next = self.0.get(index + 1).is_some_and(|&(first, _)| first == seq + 1);
                self.0[index].1 = if joins_next { self.0.remove(index + 1).1 } else { seq };
            }
            _ => self.0.insert(index, (seq, seq)),
        }
        if self.0.len() > MAX_RANGES {
            self.0[0].1 = self.0.remove(1).1;
        }
        true
    }

    /// The lowest number that is above all of them, but for those that no device can have counted up to.
    pub fn end(&self) -> u64 {
        self.0.iter().rfind(|&&(first, _)| first < OUT_OF_REACH).map_or(0, |&(_, last)| last + 1)
    }

    /// Whether one more range would close a gap.
    pub fn is_full(&self) -> bool {
        self.0.len() == MAX_RANGES
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        self.0.iter().flat_map(|&(first, last)| [first, last]).flat_map(u64::to_le_bytes).collect()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Self {
        Self(
            bytes
                .as_chunks::<8>()
                .0
                .chunks_exact(2)
                .map(|pair| (u64::from_le_bytes(pair[0]), u64::from_le_bytes(pair[1])))
                .collect(),
        )
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn behaves_like_a_set(numbers in vec(0..40_u64, 0..100)) {
            let mut ranges = Ranges::default();
            let mut set = std::collections::BTreeSet::new();
            for number in numbers {
                prop_assert_eq!(ranges.insert(number), set.insert(number));
            }
            prop_assert!(ranges.0.iter().flat_map(|&(first, last)| first..=last).eq(set));
            prop_assert!(ranges.0.windows(2).all(|pair| pair[0].1 + 1 < pair[1].0));
            prop_assert_eq!(Ranges::decode(&ranges.encode()), ranges);
        }
    }
}
