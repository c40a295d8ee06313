//! Stage II as rounds between nodes, with no sockets and no clock.
//!
//! Both protocols have one shape. The [`Referee`] gives an [`Order`]; the nodes exchange what interference costs
//! their users; each designs its beams; they exchange what those beams do; each sends a [`Report`].
//! [`solve`] runs the [`Node`]s side by side in memory. A [`Session`] runs one of them on messages.

mod ascent;
mod in_memory;
mod node;
mod referee;
mod session;
mod start;
mod utility;

pub use in_memory::{Ensemble, solve};
pub use node::{Node, Share};
pub use referee::{Action, Design, Iteration, Order, Referee, Report, Status};
pub use session::{Arrival, Refusal, Session, Signal};
