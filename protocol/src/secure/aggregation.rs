//! One kind of report, the noise on its sums, and what that makes a report cost.

use serde::{Deserialize, Serialize};

use crate::{Epsilon, Field, Length, Result, cost::Cost, require};

/// The most bits in a report's vector. Each takes 16 bytes of the report.
const MAX_BITS: usize = 2048;

/// What the two aggregators add up, and the noise that each adds to a sum.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Aggregation {
    /// The field, with the range that its values are clamped to.
    pub field: Field,
    /// A threshold. With one, a value counts as the top of the range if it is above that, and else as the bottom.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub above: Option<f64>,
    /// What a report holds of it.
    pub encoding: Encoding,
    /// The time that one value stands for.
    pub slot: Length,
    /// The time that one report is of, and that its batch is.
    pub span: Length,
    /// The law of the noise.
    pub noise: Noise,
    /// Its size, in the vector's own unit.
    pub scale: Scale,
}

/// How the slots of a report's span become a vector of whole numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Encoding {
    /// One slot's place in the range, from 0 to 255. "No value" is 0.
    Value,
    /// Two shares of the span's slots, from 0 to 255: those with no value, and those that were cut off.
    Counts,
    /// The value of each slot, and then the counts.
    Vector,
    /// One slot, as a single 1: at one of so many levels, at "no value", or at "cut off".
    OneOf(u16),
}

/// The law of the noise.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Noise {
    /// P(y) ∝ exp(−‖y‖₁ / scale).
    #[default]
    Laplace,
    /// P(y) ∝ exp(−‖y‖∞ / scale).
    Cube,
}

/// The scale of the noise, as a numerator and a denominator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scale(pub u64, pub u64);

/// The parameters of Prio3SumVec.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[allow(missing_docs, reason = "the names are the draft's")]
pub struct Shape {
    pub bits: usize,
    pub length: usize,
    pub chunk_length: usize,
}

impl Aggregation {
    /// The highest value of an element that is not a single bit.
    pub const TOP: u8 = u8::MAX;

    /// The one whose noise makes a report cost exactly `cost`.
    pub(super) fn costing(self, cost: Cost) -> Self {
        let (numerator, denominator) = (self.sensitivity() * Cost::PER_UNIT, cost.0);
        let (mut common, mut rest) = (numerator, denominator);
        while rest > 0 {
            (common, rest) = (rest, common % rest);
        }
        Self { scale: Scale(numerator / common, denominator / common), ..self }
    }

    /// The ε that one aggregator's noise gives a report, rounded up: the sensitivity over the scale.
    pub fn cost(&self) -> Cost {
        let Scale(numerator, denominator) = self.scale;
        let grains = u128::from(self.sensitivity() * Cost::PER_UNIT) * u128::from(denominator);
        Cost(grains.div_ceil(numerator.max(1).into()).try_into().unwrap_or(u64::MAX))
    }

    /// How far apart any two vectors of the encoding are, in the norm of the noise.
    pub fn sensitivity(&self) -> u64 {
        match (self.encoding, self.noise) {
            (Encoding::OneOf(_), _) => 2,
            (_, Noise::Laplace) => u64::from(Self::TOP) * self.length() as u64,
            (_, Noise::Cube) => Self::TOP.into(),
        }
    }

    /// How many slots a report is of.
    pub fn slots(&self) -> u32 {
        self.span.seconds() / self.slot.seconds()
    }

    /// How many elements the vector has.
    pub fn length(&self) -> usize {
        match self.encoding {
            Encoding::Value => 1,
            Encoding::Counts => 2,
            Encoding::Vector => self.slots() as usize + 2,
            Encoding::OneOf(levels) => usize::from(levels) + 2,
        }
    }

    /// Its chunk length is the one that gives the shortest proof, and of several such the smallest.
    pub fn shape(&self) -> Shape {
        let (bits, length) = (self.bits(), self.length());
        let calls = (1..=(bits * length + 1).ilog2()).rev().map(|power| (1_usize << power) - 1);
        let chunks = calls.map(|calls| ((bits * length).div_ceil(calls), calls));
        let shortest = chunks.min_by_key(|(chunk, calls)| chunk + calls);
        Shape { bits, length, chunk_length: shortest.map_or(1, |(chunk, _)| chunk) }
    }

    /// Refuses what no terminal could report, or no aggregator add up in good time.
    pub fn validate(&self) -> Result<()> {
        let Self { field, above, encoding, slot, span, noise, scale: Scale(numerator, denominator) } = self;
        let (name, domain) = (field.name(), field.domain());
        require!(
            slot.divides(*span) && span.divides(Length::DAY),
            "a secure report is of whole slots, and of a day or a part of one; not of {span} in slots of {slot}"
        );
        let fits = match *encoding {
            Encoding::Value => !domain.categorical && slot == span,
            Encoding::Counts | Encoding::Vector => !domain.categorical,
            Encoding::OneOf(levels) if domain.categorical => {
                usize::from(levels) == domain.levels && slot == span
            }
            Encoding::OneOf(levels) => (2..=256).contains(&levels) && slot == span,
        };
        require!(fits, "the encoding does not fit `{name}`; a histogram has 2 to 256 levels");
        let (low, high) = field.range();
        require!(
            above.is_none_or(|above| low < above
                && above < high
                && matches!(encoding, Encoding::Value | Encoding::Vector)),
            "a threshold must lie inside the range of `{name}`, which must be a number without bins"
        );
        require!(
            self.bits() * self.length() <= MAX_BITS,
            "one report holds at most {} slots, and {span} has {} of {slot}",
            MAX_BITS / 8 - 2,
            self.slots()
        );
        require!(
            *numerator > 0 && *denominator > 0 && numerator / denominator < 1 << 40,
            "the ε of a report of `{name}` is next to nothing"
        );
        // Past this, the sampler would take minutes.
        require!(
            *noise == Noise::Laplace || (*encoding == Encoding::Vector && self.cost() <= Epsilon::MAX.into()),
            "cube noise is for a vector of numbers, at an ε of at most {}",
            Epsilon::MAX
        );
        Ok(())
    }

    fn bits(&self) -> usize {
        if matches!(self.encoding, Encoding::OneOf(_)) { 1 } else { u8::BITS as usize }
    }
}

impl Scale {
    /// The scale as a number.
    pub fn get(self) -> f64 {
        self.0 as f64 / self.1 as f64
    }
}

impl std::str::FromStr for Noise {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self> {
        serde_json::from_value(text.into())
            .map_err(|_| crate::Error::Invalid(format!("{text:?} is not `laplace` or `cube`")))
    }
}
