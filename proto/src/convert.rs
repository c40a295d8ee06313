//! Between wire types and the types of the round logic. Whatever comes off the wire is checked here or in the session.

use hcran_common::network::Network;
use hcran_common::pilots::Plan;
use hcran_common::rounds::{Action, Order, PeerMessage, Refusal, Report};
use hcran_common::{C64, Invalid, Key, Settings};
use tonic::Status;

#[deprecated(note = "renamed to `PeerRequest`")]
#[doc(hidden)]
pub use self::PeerRequest as SignalRequest;
use crate::v1;
use crate::v2::error::Detail;

/// The status for a request whose content is wrong.
pub fn invalid(error: Invalid) -> Status {
    Status::invalid_argument(error.to_string())
}

/// The status for a message that a session did not apply.
pub fn refused(refusal: Refusal) -> Status {
    match refusal {
        Refusal::Malformed(error) => invalid(error),
        Refusal::OutOfTurn { round, current } => Detail::CurrentRound(current).explain(Status::failed_precondition(
            format!("round {round} is out of turn: this node is in round {current}"),
        )),
    }
}

/// A field that proto3 lets a sender leave out, but the protocol does not.
pub fn required<T>(field: &str, value: Option<T>) -> Result<T, Invalid> {
    value.ok_or_else(|| Invalid::field(field, "nothing", "a value"))
}

/// A message as its counterpart in the other package, where the fields of both have the same numbers. A field that
/// only the first has is left out.
#[doc(hidden)]
pub fn recode<T: prost::Message + Default>(message: &impl prost::Message) -> T {
    T::decode(&*message.encode_to_vec()).unwrap_or_default()
}

/// re, im, re, im, …
pub fn pack<'a>(numbers: impl IntoIterator<Item = &'a C64>) -> Vec<f64> {
    numbers.into_iter().flat_map(|number| [number.re, number.im]).collect()
}

/// The inverse of [`pack`], for finite numbers.
pub fn unpack(field: &str, parts: &[f64]) -> Result<Vec<C64>, Invalid> {
    if let Some(part) = parts.iter().find(|part| !part.is_finite()) {
        return Err(Invalid::field(field, part, "a finite number"));
    }
    match parts.as_chunks() {
        (pairs, []) => Ok(pairs.iter().map(|&[re, im]| C64::new(re, im)).collect()),
        _ => Err(Invalid::field(field, format_args!("{} numbers", parts.len()), "pairs of re and im")),
    }
}

/// The pilot of each user, with −1 for none.
pub fn pack_plan(plan: &Plan) -> Vec<i32> {
    plan.of_user().iter().map(|pilot| pilot.map_or(-1, |pilot| pilot as i32)).collect()
}

/// The inverse of [`pack_plan`], for a plan that is legal in `network`.
pub fn unpack_plan(network: &Network, pilots: u32, pilot_of_user: &[i32]) -> Result<Plan, Invalid> {
    Plan::new(network, 0, pilots as usize, pilot_of_user.iter().map(|&pilot| usize::try_from(pilot).ok()).collect())
}

impl v1::Method {
    /// The key, and the settings for a node that does not read them whole from the metadata.
    pub fn new(settings: &Settings, key: Key) -> Self {
        Self {
            model: settings.model.to_string(),
            protocol: settings.protocol.to_string(),
            csi: settings.csi.to_string(),
            objective: settings.objective.to_string(),
            first_equaliser: settings.first_equaliser,
            key: key.0,
        }
    }
}

impl TryFrom<v1::Method> for (Settings, Key) {
    type Error = Invalid;

    fn try_from(method: v1::Method) -> Result<Self, Invalid> {
        let mut settings = Settings::default();
        settings.model = method.model.parse()?;
        settings.protocol = method.protocol.parse()?;
        settings.csi = method.csi.parse()?;
        settings.objective = method.objective.parse()?;
        settings.first_equaliser = method.first_equaliser;
        settings.check().map(|()| (settings, Key(method.key)))
    }
}

impl v1::RoundRequest {
    /// The request that gives `order`.
    pub fn new(run_id: u64, order: Order) -> Self {
        let (action, start) = match order.action {
            Action::Start(start) => (v1::Action::Start, start),
            Action::Continue => (v1::Action::Continue, 0),
            Action::Retreat => (v1::Action::Retreat, 0),
        };
        Self {
            run_id,
            round: order.round,
            best_round: Some(order.best_round),
            action: action.into(),
            start: Some(start),
        }
    }
}

impl TryFrom<v1::RoundRequest> for Order {
    type Error = Invalid;

    fn try_from(request: v1::RoundRequest) -> Result<Self, Invalid> {
        let action = match request.action() {
            v1::Action::Start => Action::Start(request.start()),
            v1::Action::Continue => Action::Continue,
            v1::Action::Retreat => Action::Retreat,
            v1::Action::Unspecified => return Err(Invalid::field("action", request.action, "1, 2 or 3")),
        };
        Ok(Self { round: request.round, best_round: request.best_round(), action })
    }
}

impl From<Report> for v1::RoundResponse {
    fn from(report: Report) -> Self {
        Self {
            step_w: Some(report.step_w),
            sum_se_bound: Some(report.sum_se_bound),
            utility: Some(report.utility),
            kkt_residual: Some(report.kkt_residual),
        }
    }
}

impl TryFrom<v1::RoundResponse> for Report {
    type Error = Invalid;

    fn try_from(response: v1::RoundResponse) -> Result<Self, Invalid> {
        let number = |field: &str, value: Option<f64>, lowest: f64| {
            let value = required(field, value)?;
            Invalid::unless_within(field, value, lowest..=f64::MAX).map(|()| value)
        };
        Ok(Self {
            step_w: number("step_w", response.step_w, 0.0)?,
            sum_se_bound: number("sum_se_bound", response.sum_se_bound, 0.0)?,
            utility: number("utility", response.utility, f64::MIN)?,
            kkt_residual: number("kkt_residual", response.kkt_residual, 0.0)?,
        })
    }
}

/// A [`PeerMessage`] as the request that carries it.
#[derive(Clone, Debug)]
pub enum PeerRequest {
    /// (f, u), in the paper's protocol.
    Equalisers(v1::EqualisersRequest),
    /// w, in the paper's protocol.
    Beams(v1::BeamsRequest),
    /// c, in the priced protocol.
    Prices(v1::PricesRequest),
    /// Interference, in the priced protocol.
    Leaks(v1::LeaksRequest),
}

impl PeerRequest {
    /// The request for `message`.
    pub fn new(header: v1::Header, message: PeerMessage) -> Self {
        let header = Some(header);
        match message {
            PeerMessage::Equalisers(pairs) => {
                let (f, u) = (pack(pairs.iter().map(|pair| &pair.0)), pairs.iter().map(|pair| pair.1).collect());
                Self::Equalisers(v1::EqualisersRequest { header, f, u })
            }
            PeerMessage::Beams { weights, leaks_w } => {
                Self::Beams(v1::BeamsRequest { header, w: pack(&weights), leaks: leaks_w })
            }
            PeerMessage::Prices(prices) => Self::Prices(v1::PricesRequest { header, prices }),
            PeerMessage::Leaks(leaks) => Self::Leaks(v1::LeaksRequest { header, leaks }),
        }
    }

    /// Its kind in the ledger, and its encoded length in bytes.
    pub fn measure(&self) -> (crate::Kind, usize) {
        use prost::Message;
        match self {
            Self::Equalisers(request) => (crate::Kind::Equalisers, request.encoded_len()),
            Self::Beams(request) => (crate::Kind::Beams, request.encoded_len()),
            Self::Prices(request) => (crate::Kind::Prices, request.encoded_len()),
            Self::Leaks(request) => (crate::Kind::Leaks, request.encoded_len()),
        }
    }
}

impl TryFrom<PeerRequest> for (v1::Header, PeerMessage) {
    type Error = Invalid;

    fn try_from(request: PeerRequest) -> Result<Self, Invalid> {
        let (header, message) = match request {
            PeerRequest::Equalisers(v1::EqualisersRequest { header, f, u }) => {
                let f = unpack("f", &f)?;
                Invalid::unless_length("u", u.len(), f.len(), "entry of f")?;
                (header, PeerMessage::Equalisers(f.into_iter().zip(u).collect()))
            }
            PeerRequest::Beams(v1::BeamsRequest { header, w, leaks }) => {
                (header, PeerMessage::Beams { weights: unpack("w", &w)?, leaks_w: leaks })
            }
            PeerRequest::Prices(v1::PricesRequest { header, prices }) => (header, PeerMessage::Prices(prices)),
            PeerRequest::Leaks(v1::LeaksRequest { header, leaks }) => (header, PeerMessage::Leaks(leaks)),
        };
        Ok((required("header", header)?, message))
    }
}
