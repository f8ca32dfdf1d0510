//! What each kind of rule does with events.

pub(crate) mod helpers;

mod aggregate;
mod audit;
mod cases;
mod computed;
mod copy;
mod cost;
mod counter;
mod derive;
mod example;
mod expressions;
mod hostile;
mod isolation;
mod late;
mod log;
mod loops;
mod parked;
mod reference;
mod replay;
mod routing;
mod sigkill;
mod targets;
mod timestamps;
mod write;
