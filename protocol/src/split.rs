//! A report's ε among its fields.

use serde::{Deserialize, Serialize};

use crate::{Result, require};

/// How a report's ε is divided over the fields that are present (Theorem 1).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Split {
    /// Equal parts.
    #[default]
    Even,
    /// Parts in proportion to these weights, one per field, each from 1 to 100.
    Weighted(Vec<u32>),
    /// All of it on one field, chosen at random.
    OneAtRandom,
}

impl Split {
    /// Checks that the split suits this many fields.
    pub fn validate(&self, fields: usize) -> Result<()> {
        if let Self::Weighted(weights) = self {
            require!(
                weights.len() == fields && weights.iter().all(|weight| (1..=100).contains(weight)),
                "a weighted split needs a weight from 1 to 100 for each of the {fields} fields"
            );
        }
        Ok(())
    }

    /// The weight of field `index`.
    pub fn weight(&self, index: usize) -> u32 {
        match self {
            Self::Weighted(weights) => weights.get(index).copied().unwrap_or(1),
            Self::Even | Self::OneAtRandom => 1,
        }
    }
}

impl std::str::FromStr for Split {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "even" => Ok(Self::Even),
            "one-at-random" => Ok(Self::OneAtRandom),
            _ => text
                .split(',')
                .map(|weight| weight.trim().parse())
                .collect::<Result<_, _>>()
                .map(Self::Weighted)
                .map_err(|_| {
                    crate::Error::Invalid(format!(
                        "{text:?} is not `even`, `one-at-random`, or weights such as `3,1`"
                    ))
                }),
        }
    }
}
