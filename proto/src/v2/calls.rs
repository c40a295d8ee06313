//! The envelopes of the calls on a stream.

use prost::Message;
use tonic::Status;

use super::*;

/// A request or a response, with the id of its call.
pub trait Numbered {
    type Content;

    fn new(call_id: u32, content: Self::Content) -> Self;

    fn open(self) -> (u32, Self::Content);
}

macro_rules! calls {
    ($request:ident $calls:ident, $response:ident $replies:ident: $($call:ident => $reply:ident),+) => {
        impl Numbered for $request {
            /// `None` is a call of a later version.
            type Content = Option<$calls::Call>;

            fn new(call_id: u32, call: Self::Content) -> Self {
                Self { call_id, call }
            }

            fn open(self) -> (u32, Self::Content) {
                (self.call_id, self.call)
            }
        }

        impl Numbered for $response {
            type Content = Result<$replies::Reply, Status>;

            fn new(call_id: u32, reply: Self::Content) -> Self {
                Self { call_id, error: reply.as_ref().err().map(Error::from), reply: reply.ok() }
            }

            fn open(self) -> (u32, Self::Content) {
                let reply = || self.reply.ok_or_else(|| Status::invalid_argument("it answered with nothing"));
                (self.call_id, self.error.map_or_else(reply, |error| Err(error.into())))
            }
        }

        impl $calls::Call {
            /// What the ledger counts: the call without its envelope.
            pub fn bytes(&self) -> usize {
                match self { $(Self::$call(call) => call.encoded_len(),)+ }
            }
        }

        impl $replies::Reply {
            /// Likewise.
            pub fn bytes(&self) -> usize {
                match self { $(Self::$reply(reply) => reply.encoded_len(),)+ }
            }
        }

        $(
            impl From<$call> for $calls::Call {
                fn from(call: $call) -> Self {
                    Self::$call(call)
                }
            }

            impl From<$reply> for $replies::Reply {
                fn from(reply: $reply) -> Self {
                    Self::$reply(reply)
                }
            }

            impl TryFrom<$replies::Reply> for $reply {
                type Error = Status;

                fn try_from(reply: $replies::Reply) -> Result<Self, Status> {
                    let $replies::Reply::$reply(reply) = reply else {
                        return Err(Status::invalid_argument(concat!("it answered ", stringify!($call), " with another call's reply")));
                    };
                    Ok(reply)
                }
            }
        )+
    };
}

calls! {
    ControlRequest control_request, ControlResponse control_response:
    Start => Started, Round => Report, Collect => SlotReports, Probe => Standing, Finish => Outcome, Abandon => Abandoned,
    Measure => Measurements, Replan => Replanned
}

calls! {
    FronthaulRequest fronthaul_request, FronthaulResponse fronthaul_response:
    GetPlan => Offer, Pilots => PilotsTaken, GetWeights => Weights, SlotPilots => SlotWeights
}
