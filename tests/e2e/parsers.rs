//! Every parser, on damaged copies of good input: it may refuse, but must not panic or lie.
//! `tests/fuzz.sh` runs the same checks under a coverage-guided fuzzer.

use alpine_tests::parsers::{TARGETS, seeds};
use proptest::{
    collection::vec,
    prelude::*,
    sample::Index,
    test_runner::{RngSeed, TestRunner},
};

#[test]
fn damaged_input_is_handled() {
    for (name, check) in TARGETS {
        let seeds = seeds(name);
        assert!(seeds.iter().all(|seed| check(seed)), "{name} must accept its own seeds");
        let config = ProptestConfig {
            cases: 1500,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Default::default()
        };
        let edits = vec((0..5_u8, any::<Index>(), any::<u8>()), 1..5);
        let outcome = TestRunner::new(config).run(&(any::<Index>(), edits), |(seed, edits)| {
            let mut bytes = seed.get(&seeds).clone();
            for (kind, place, byte) in edits {
                let at = place.index(bytes.len().max(1));
                match kind {
                    _ if bytes.is_empty() => {}
                    0 => bytes[at] = byte,
                    1 => bytes[at] ^= 1 << (byte % 8),
                    2 => bytes.insert(at, byte),
                    3 => drop(bytes.remove(at)),
                    _ => bytes.truncate(at),
                }
            }
            check(&bytes);
            Ok(())
        });
        assert!(outcome.is_ok(), "{name}: {outcome:?}");
    }
}
