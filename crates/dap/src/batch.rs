//! One aggregator's running sum of a batch, and how it reaches the collector.

use alpine_protocol::{Digest, Length, internal::HpkeKey};
use anyhow::{Context, Result, anyhow, ensure};
use janus_messages::{
    AggregateShareAad, AggregateShareReq, BatchSelector, Duration, HpkeCiphertext, Interval, ReportId, Role,
    Time, problem_type::DapProblemType, query_type::TimeInterval,
};
use prio::{
    codec::Encode,
    field::{Field128, FieldElement},
};

use crate::{
    OutputShare, Problem,
    encryption::{self, HpkeSecret, Purpose},
};

/// Times are refused from here on, so that no arithmetic on them overflows.
const END_OF_TIME: u64 = 1 << 40;

/// The times of one sum, under one offer. They are seconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Period {
    pub offer: Digest,
    pub start: u64,
    pub seconds: u64,
}

/// A share of the sum of some reports. Alone, it is a vector of random numbers.
#[derive(Clone)]
pub struct BatchShare {
    pub reports: u64,
    /// By this and the count, the aggregators tell that they have added up the same reports.
    pub checksum: [u8; 32],
    elements: Vec<Field128>,
}

impl Period {
    /// Refuses an interval that is not whole batches of `span`.
    pub fn of(offer: Digest, interval: &Interval, span: Length) -> Result<Self, Problem> {
        let (start, seconds) = (interval.start().as_seconds_since_epoch(), interval.duration().as_seconds());
        let is_whole = |time: u64| time < END_OF_TIME && time.is_multiple_of(span.seconds().into());
        let period =
            (is_whole(start) && is_whole(seconds) && seconds > 0).then_some(Self { offer, start, seconds });
        period.ok_or_else(|| {
            Problem::new(DapProblemType::BatchInvalid, format!("a sum is of whole batches of {span}"))
        })
    }

    pub fn interval(self) -> Result<Interval> {
        Ok(Interval::new(Time::from_seconds_since_epoch(self.start), Duration::from_seconds(self.seconds))?)
    }

    fn selector(self) -> Result<BatchSelector<TimeInterval>> {
        self.interval().map(BatchSelector::new_time_interval)
    }

    fn aad(self) -> Result<Vec<u8>> {
        Ok(AggregateShareAad::new(self.offer.0.into(), Vec::new(), self.selector()?).get_encoded()?)
    }
}

impl BatchShare {
    /// The sum of no reports.
    pub fn empty(length: usize) -> Self {
        Self { reports: 0, checksum: [0; 32], elements: vec![Field128::zero(); length] }
    }

    pub fn add(&mut self, id: &ReportId, share: &OutputShare) {
        self.combine(1, Digest::of(id.as_ref()).0, share.as_ref());
    }

    pub fn merge(&mut self, other: &Self) {
        self.combine(other.reports, other.checksum, &other.elements);
    }

    /// Adds a whole number to each element.
    pub fn shift(&mut self, amounts: &[i64]) {
        assert_eq!(amounts.len(), self.elements.len());
        for (element, amount) in self.elements.iter_mut().zip(amounts) {
            let size = Field128::from(u128::from(amount.unsigned_abs()));
            *element += if *amount < 0 { -size } else { size };
        }
    }

    /// The leader's request for the helper's share of the same reports.
    pub fn request(&self, period: Period) -> Result<AggregateShareReq<TimeInterval>> {
        Ok(AggregateShareReq::new(period.selector()?, Vec::new(), self.reports, self.checksum.into()))
    }

    /// Encrypts it to the collector.
    pub fn seal(&self, from: Role, period: Period, collector: HpkeKey) -> Result<HpkeCiphertext> {
        encryption::seal(
            collector,
            Purpose::AggregateShareFrom(from),
            &self.encode_elements(),
            &period.aad()?,
        )
    }

    /// Adds the helper's share, and gives the sum. Noise can make an element negative.
    pub fn unshard(
        mut self,
        helpers: &HpkeCiphertext,
        period: Period,
        collector: &HpkeSecret,
    ) -> Result<Vec<i64>> {
        let opened = collector.open(Purpose::AggregateShareFrom(Role::Helper), helpers, &period.aad()?);
        let elements = decode_elements(&opened.map_err(|_| anyhow!("the helper's share cannot be opened"))?)?;
        ensure!(elements.len() == self.elements.len(), "the helper's share has another length");
        self.combine(0, [0; 32], &elements);
        let size = |element: Field128| i64::try_from(u128::from(element)).ok();
        let signed = |&element: &Field128| size(element).or_else(|| Some(-size(-element)?));
        self.elements
            .iter()
            .map(signed)
            .collect::<Option<_>>()
            .context("the two shares add up to no possible sum")
    }

    /// The form that is stored.
    pub fn encode(&self) -> Vec<u8> {
        [&self.reports.to_le_bytes()[..], &self.checksum, &self.encode_elements()].concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (reports, rest) = bytes.split_first_chunk().context("a stored share is cut off")?;
        let (&checksum, rest) = rest.split_first_chunk().context("a stored share is cut off")?;
        Ok(Self { reports: u64::from_le_bytes(*reports), checksum, elements: decode_elements(rest)? })
    }

    fn combine(&mut self, reports: u64, checksum: [u8; 32], elements: &[Field128]) {
        assert_eq!(elements.len(), self.elements.len());
        self.reports += reports;
        self.checksum.iter_mut().zip(checksum).for_each(|(own, other)| *own ^= other);
        self.elements.iter_mut().zip(elements).for_each(|(own, other)| *own += *other);
    }

    fn encode_elements(&self) -> Vec<u8> {
        self.elements.iter().flat_map(|&element| <[u8; 16]>::from(element)).collect()
    }
}

fn decode_elements(bytes: &[u8]) -> Result<Vec<Field128>> {
    let (elements, []) = bytes.as_chunks::<16>() else { anyhow::bail!("a share is cut off") };
    elements.iter().map(|element| Ok(Field128::try_from(&element[..])?)).collect()
}
