//! Whole-system tests, in one binary so that it is linked once.

mod checkpoints;
mod cli;
mod conductor;
mod faults;
mod guarded;
mod many_models;
mod mix_costs;
mod models;
mod node;
mod openapi;
mod operating;
mod oracle;
mod portable;
mod privacy;
mod readme;
mod rounds;
mod traffic;
mod training;
mod warnings;
