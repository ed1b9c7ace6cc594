//! Preparing a report: each aggregator opens its share, and together they check that it is within the range.

use alpine_protocol::{Digest, internal::Shape};
use anyhow::Result;
use janus_messages::{
    HpkeCiphertext, InputShareAad, PlaintextInputShare, PrepareError, PrepareInit, PrepareStepResult, Report,
    ReportMetadata, ReportShare, Role, TaskId,
};
use prio::{
    codec::{Decode, Encode, ParameterizedDecode},
    field::Field128,
    topology::ping_pong::{PingPongContinuedValue, PingPongState, PingPongTopology},
    vdaf::{Vdaf, prio3::Prio3SumVec},
};
use serde::{Deserialize, Serialize};

use crate::encryption::{HpkeSecret, Purpose};

/// One aggregator's share of a valid report's vector.
pub type OutputShare = prio::vdaf::OutputShare<Field128>;
type Shares = (<Prio3SumVec as Vdaf>::PublicShare, <Prio3SumVec as Vdaf>::InputShare);

/// The secret that both aggregators check proofs with. It has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct VerifyKey(#[serde(with = "hex")] pub [u8; 16]);

/// The leader or the helper of one DAP task.
pub struct Aggregator {
    task: TaskId,
    vdaf: Prio3SumVec,
    verify_key: VerifyKey,
    secret: HpkeSecret,
}

/// A report for which the leader awaits the helper's answer.
pub struct Preparation(PingPongState<16, 16, Prio3SumVec>);

impl VerifyKey {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    pub fn digest(&self) -> Digest {
        Digest::of(&self.0)
    }
}

impl Aggregator {
    pub fn new(offer: Digest, shape: Shape, verify_key: VerifyKey, secret: HpkeSecret) -> Result<Self> {
        Ok(Self { task: offer.0.into(), vdaf: crate::vdaf(shape)?, verify_key, secret })
    }

    /// The leader's first step. The same report always gives the same message.
    pub fn lead(&self, report: &Report) -> Result<(Preparation, PrepareInit), PrepareError> {
        let (metadata, public) = (report.metadata(), report.public_share());
        let (public_share, input) =
            self.open(Role::Leader, metadata, public, report.leader_encrypted_input_share())?;
        let (state, message) = self
            .vdaf
            .leader_initialized(&self.verify_key.0, &(), metadata.id().as_ref(), &public_share, &input)
            .map_err(|_| PrepareError::VdafPrepError)?;
        let share =
            ReportShare::new(metadata.clone(), public.into(), report.helper_encrypted_input_share().clone());
        Ok((Preparation(state), PrepareInit::new(share, message)))
    }

    /// The helper's only step: its share, and its answer to the leader.
    pub fn help(&self, init: &PrepareInit) -> Result<(OutputShare, PrepareStepResult), PrepareError> {
        let share = init.report_share();
        let metadata = share.metadata();
        let (public, input) =
            self.open(Role::Helper, metadata, share.public_share(), share.encrypted_input_share())?;
        let transition = self.vdaf.helper_initialized(
            &self.verify_key.0,
            &(),
            metadata.id().as_ref(),
            &public,
            &input,
            init.message(),
        );
        match transition.and_then(|transition| transition.evaluate(&self.vdaf)) {
            Ok((PingPongState::Finished(output), message)) => {
                Ok((output, PrepareStepResult::Continue { message }))
            }
            _ => Err(PrepareError::VdafPrepError),
        }
    }

    /// The leader's last step.
    pub fn finish(
        &self,
        Preparation(state): Preparation,
        answer: &PrepareStepResult,
    ) -> Result<OutputShare, PrepareError> {
        match answer {
            PrepareStepResult::Reject(error) => Err(*error),
            PrepareStepResult::Finished => Err(PrepareError::InvalidMessage),
            PrepareStepResult::Continue { message } => {
                match self.vdaf.leader_continued(state, &(), message) {
                    Ok(PingPongContinuedValue::FinishedNoMessage { output_share }) => Ok(output_share),
                    _ => Err(PrepareError::VdafPrepError),
                }
            }
        }
    }

    /// The task's id and the report's id and time are bound into the ciphertext, so none can be changed.
    fn open(
        &self,
        role: Role,
        metadata: &ReportMetadata,
        public: &[u8],
        sealed: &HpkeCiphertext,
    ) -> Result<Shares, PrepareError> {
        let invalid = |_| PrepareError::InvalidMessage;
        let aad =
            InputShareAad::new(self.task, metadata.clone(), public.into()).get_encoded().map_err(invalid)?;
        let plain = self.secret.open(Purpose::InputShareFor(role), sealed, &aad)?;
        let plain = PlaintextInputShare::get_decoded(&plain).map_err(invalid)?;
        if !plain.extensions().is_empty() {
            return Err(PrepareError::InvalidMessage);
        }
        let index = usize::from(role == Role::Helper);
        Ok((
            ParameterizedDecode::get_decoded_with_param(&self.vdaf, public).map_err(invalid)?,
            ParameterizedDecode::get_decoded_with_param(&(&self.vdaf, index), plain.payload())
                .map_err(invalid)?,
        ))
    }
}
