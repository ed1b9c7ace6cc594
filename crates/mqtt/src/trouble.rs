//! What a broker's reason codes and a connection's errors mean.

use alpine_diagnostics::certificates;
use rumqttc::{
    ConnectReturnCode, ConnectionError, DisconnectReasonCode, PubAckReason, StateError, SubscribeReasonCode,
    TlsError,
};

/// Why a connection does not do its job.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Trouble {
    /// The cause, in plain words.
    pub cause: String,
    /// Whether a setting is wrong, so that waiting will not help. Otherwise the broker is out of reach.
    pub is_refusal: bool,
}

pub(crate) const NOT_MQTT_5: &str = "the broker does not speak MQTT 5, which ALPINE needs; one for MQTT 3.1.1, such as \
                          Mosquitto before 1.6, must be upgraded";

impl Trouble {
    /// Of a connection that failed. It `was_accepted` if the broker had answered its CONNECT.
    pub(crate) fn of_connection(error: &ConnectionError, was_accepted: bool) -> Self {
        if let Some(cause) = certificates::explain(&format!("{error} {error:?}")) {
            return Self::refusal(cause);
        }
        match error {
            ConnectionError::ConnectionRefused(code) => Self::of_connack(*code),
            ConnectionError::MqttState(StateError::ServerDisconnect { reason_code, .. }) => {
                Self::of_disconnect(*reason_code)
            }
            ConnectionError::Tls(TlsError::Io(_)) | ConnectionError::MqttState(_) if !was_accepted => {
                Self::outage(format!(
                    "the broker hangs up before it answers ({error}); check that the URL has mqtts:// for a \
                     port with TLS and mqtt:// for one without, and that the broker speaks MQTT 5, not only 3.1.1"
                ))
            }
            ConnectionError::Tls(error) => Self::refusal(format!("the certificates cannot be used: {error}")),
            error => Self::outage(error.to_string()),
        }
    }

    /// Of a SUBACK's code, unless it is a success.
    pub(crate) fn of_subscription(filter: &str, code: SubscribeReasonCode) -> Option<Self> {
        let mend = match code {
            SubscribeReasonCode::Success(_) => return None,
            SubscribeReasonCode::SharedSubscriptionsNotSupported => "replicas need shared subscriptions",
            _ => "check its ACL",
        };
        Some(Self::refusal(format!("the broker refuses the subscription to {filter} ({code:?}); {mend}")))
    }

    /// Of a PUBACK's reason, unless it is a success.
    pub(crate) fn of_publication(reason: PubAckReason) -> Option<Self> {
        let cause = match reason {
            PubAckReason::Success | PubAckReason::NoMatchingSubscribers => return None,
            PubAckReason::NotAuthorized => "its ACL does not let this user publish there".into(),
            PubAckReason::QuotaExceeded => "this user is over its quota".into(),
            other => format!("{other:?}"),
        };
        Some(Self::refusal(format!("the broker refuses a message: {cause}")))
    }

    pub(crate) fn of_login(code: impl std::fmt::Debug) -> Self {
        Self::refusal(format!(
            "the broker refuses the login ({code:?}): the password is wrong or missing, or the user is unknown or retired"
        ))
    }

    pub(crate) fn refusal(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_refusal: true }
    }

    pub(crate) fn outage(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_refusal: false }
    }

    fn of_connack(code: ConnectReturnCode) -> Self {
        use ConnectReturnCode as Code;
        match code {
            Code::BadUserNamePassword | Code::NotAuthorized | Code::Banned => Self::of_login(code),
            Code::RefusedProtocolVersion | Code::UnsupportedProtocolVersion => Self::refusal(NOT_MQTT_5),
            Code::ServiceUnavailable
            | Code::ServerUnavailable
            | Code::ServerBusy
            | Code::QuotaExceeded
            | Code::ConnectionRateExceeded => Self::outage(format!("the broker has no room now ({code:?})")),
            _ => Self::refusal(format!("the broker refuses the connection ({code:?})")),
        }
    }

    fn of_disconnect(code: DisconnectReasonCode) -> Self {
        match code {
            DisconnectReasonCode::SessionTakenOver => {
                Self::outage("another client has connected under the same id")
            }
            DisconnectReasonCode::NotAuthorized => Self::refusal("the broker no longer accepts this user"),
            _ => Self::outage(format!("the broker has ended the connection ({code:?})")),
        }
    }
}
