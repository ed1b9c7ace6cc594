//! A row of counts as bytes. Under a budget most outcomes come up once, and then take two bytes each.

use alpine_protocol::internal::Chance;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::rows::{Cells, FromRow};
use crate::internal::records::{Draw, Outcome};

/// The first byte of a row since format 5. An earlier row is a plain list of terminal, kind, output and count, so
/// it begins with its length, which is never 0.
const GROUPED: u8 = 0;

const COULD_BE_NO_VALUE: u8 = 0x40;
const NO_VALUE: u8 = 0x80;
/// Enough for the seconds of a week.
const SLOT_BITS: u32 = 20;

/// How often each outcome came up.
#[derive(Debug, PartialEq)]
pub(super) struct Counts(pub Vec<(Outcome, u64)>);

/// An outcome, less its terminal and its output. The two high bits of `field` tell the kinds of draw apart. Above
/// the length in `slot` is the step of a chance, plus 1.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Kind {
    field: u8,
    mechanism: u32,
    share: u32,
    slot: u32,
}

/// The outcomes of one kind. In each list, a terminal is given by its distance from the one before.
#[derive(Serialize, Deserialize)]
struct Group {
    kind: Kind,
    /// Terminals and outputs.
    once: Vec<(u32, u8)>,
    /// Terminals, outputs and counts.
    often: Vec<(u32, u8, u64)>,
}

impl Counts {
    /// Outcomes that are the same are added up.
    pub(super) fn encode(self) -> Result<Vec<u8>> {
        let mut cells: Vec<_> =
            self.0.into_iter().map(|(outcome, count)| (Kind::split(outcome), count)).collect();
        cells.sort_unstable();
        let mut groups = Vec::new();
        for of_a_kind in cells.chunk_by(|((a, ..), _), ((b, ..), _)| a == b) {
            let ((kind, ..), _) = of_a_kind[0];
            let mut group = Group { kind, once: Vec::new(), often: Vec::new() };
            let (mut last_once, mut last_often) = (0, 0);
            for same in of_a_kind.chunk_by(|(a, _), (b, _)| a == b) {
                let ((_, terminal, output), _) = same[0];
                let gap = |last: &mut u32| terminal - std::mem::replace(last, terminal);
                match same.iter().map(|(_, count)| count).sum() {
                    1 => group.once.push((gap(&mut last_once), output)),
                    count => group.often.push((gap(&mut last_often), output, count)),
                }
            }
            groups.push(group);
        }
        Ok(postcard::to_stdvec(&(GROUPED, groups))?)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let Some((&GROUPED, groups)) = bytes.split_first() else {
            let cells: Vec<(u32, Kind, u8, u64)> = postcard::from_bytes(bytes).ok()?;
            let join =
                |(terminal, kind, output, count): (_, Kind, _, _)| (kind.join(terminal, output), count);
            return Some(Self(cells.into_iter().map(join).collect()));
        };
        let mut counts = Vec::with_capacity(bytes.len() / 2);
        for Group { kind, once, often } in postcard::from_bytes::<Vec<Group>>(groups).ok()? {
            let mut terminal = 0_u32;
            for (gap, output) in once {
                terminal = terminal.checked_add(gap)?;
                counts.push((kind.join(terminal, output), 1));
            }
            terminal = 0;
            for (gap, output, count) in often {
                terminal = terminal.checked_add(gap)?;
                counts.push((kind.join(terminal, output), count));
            }
        }
        Some(Self(counts))
    }
}

impl FromRow for Counts {
    fn read(cells: &mut Cells<'_>) -> Result<Self> {
        Self::decode(&Vec::read(cells)?).context("stored counts are damaged")
    }
}

impl Kind {
    /// An outcome's kind, terminal and output.
    fn split(Outcome { terminal, field, mechanism, share, slot, chance, draw }: Outcome) -> (Self, u32, u8) {
        let (flags, output) = match draw {
            Draw::Plain(output) => (0, output),
            Draw::OrNoValue(Some(output)) => (COULD_BE_NO_VALUE, output),
            Draw::OrNoValue(None) => (NO_VALUE, 0),
        };
        let slot = slot | chance.map_or(0, |chance| u32::from(chance.step()) + 1) << SLOT_BITS;
        (Self { field: field | flags, mechanism, share, slot }, terminal, output)
    }

    fn join(self, terminal: u32, output: u8) -> Outcome {
        let Self { field, mechanism, share, slot } = self;
        let flags = field & (COULD_BE_NO_VALUE | NO_VALUE);
        let draw = if flags == 0 {
            Draw::Plain(output)
        } else {
            Draw::OrNoValue((flags < NO_VALUE).then_some(output))
        };
        let chance = ((slot >> SLOT_BITS) as u16).checked_sub(1).and_then(Chance::from_step);
        Outcome {
            terminal,
            field: field & !flags,
            mechanism,
            share,
            slot: slot % (1 << SLOT_BITS),
            chance,
            draw,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    const DAILY: Outcome = Outcome {
        terminal: 300,
        field: 1,
        mechanism: 2,
        share: 4_000_000,
        slot: 86_400,
        chance: None,
        draw: Draw::Plain(33),
    };

    #[test]
    fn a_row_gives_back_the_sums_of_what_went_in() {
        let mut rng = StdRng::seed_from_u64(1);
        let draws = [Draw::Plain(0), Draw::Plain(255), Draw::OrNoValue(Some(0)), Draw::OrNoValue(None)];
        let mut cell = || {
            let outcome = Outcome {
                terminal: [0, 1, 200, u32::MAX][rng.random_range(0..4)],
                field: rng.random_range(0..2) * 31,
                chance: Chance::from_step(rng.random_range(0..3)).filter(|_| rng.random()),
                draw: draws[rng.random_range(0..4)],
                ..DAILY
            };
            (outcome, rng.random_range(1..3))
        };
        let cells: Vec<_> = (0..150).map(|_| cell()).collect();
        let mut sums = BTreeMap::new();
        cells.iter().for_each(|&(outcome, count)| *sums.entry(outcome).or_default() += count);
        let Counts(mut read) = Counts::decode(&Counts(cells).encode().unwrap()).unwrap();
        read.sort();
        assert_eq!(read, Vec::from_iter(sums));
    }

    #[test]
    fn a_further_terminals_report_takes_two_bytes() {
        let bytes = |terminals| {
            let cells = (0..terminals).map(|terminal| (Outcome { terminal, ..DAILY }, 1));
            Counts(cells.collect()).encode().unwrap().len()
        };
        assert_eq!(bytes(101) - bytes(1), 200);
    }

    #[test]
    fn a_row_of_format_three_stays_readable() {
        let row = [1, 0xac, 0x02, 1, 2, 0x80, 0x92, 0xf4, 0x01, 0x80, 0xa3, 0x05, 33, 7];
        assert_eq!(Counts::decode(&row), Some(Counts(vec![(DAILY, 7)])));
    }
}
