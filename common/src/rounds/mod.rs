//! Stage II as rounds between nodes, with no sockets and no clock.
//!
//! Both protocols have one shape. The [`Referee`] gives an [`Order`]; the nodes exchange what interference costs
//! their users; each designs its beams; they exchange what those beams do; each sends a [`Report`].
//! [`solve`] runs the [`Node`]s side by side in memory. A [`Session`] runs one of them on messages.
//!
//! The tracking protocol has no rounds, and a module of its own.

mod audit;
mod design;
mod designer;
mod in_memory;
mod node;
mod referee;
mod session;
#[doc(hidden)]
pub mod tracking;

pub use design::{Design, Ending, Iteration, Status};
pub use in_memory::{Ensemble, solve};
pub use node::{Node, Share};
pub use referee::{Action, Order, Referee, Report};
pub use session::{Arrival, PeerMessage, Refusal, Session};
#[doc(hidden)]
pub use {
    designer::{Designer, SlotDesign},
    node::is_heavy,
};

#[deprecated(note = "renamed to `PeerMessage`")]
#[doc(hidden)]
pub use session::PeerMessage as Signal;
