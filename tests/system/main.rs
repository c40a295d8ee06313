//! The whole system, from the library to real processes. One binary, so that it links once.

#[path = "../support/mod.rs"]
mod support;

mod bad_input;
mod baselines;
mod bundles;
mod cases;
mod cell_free;
mod checks;
mod city;
mod cli;
mod clusters;
mod covariances;
mod endings;
mod engine;
mod evaluate;
mod fairness;
#[cfg(target_os = "linux")]
mod faults;
mod files;
mod formats;
mod fronthaul;
mod identities;
mod import;
mod inputs;
mod ledger;
mod library;
#[cfg(target_os = "linux")]
mod live;
mod moving;
mod options;
mod outside_data;
mod properties;
mod protocol;
mod relay;
mod report;
mod requests;
mod retreat;
mod schedulers;
mod services;
mod simulated_network;
mod slots;
mod sounding;
mod streams;
mod sweep;
mod tables;
mod textbook;
mod tracking;
mod units;
mod wideband;
