//! The whole system, from the library to real processes. One binary, so that it links once.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod cases;
mod checks;
mod cli;
#[cfg(target_os = "linux")]
mod faults;
mod formats;
mod fronthaul;
mod import;
mod ledger;
mod options;
mod outside_data;
mod properties;
mod report;
mod requests;
mod retreat;
mod schedulers;
mod simulated_network;
mod sweep;
