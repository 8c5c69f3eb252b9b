//! Whole-system tests, in one binary so that it is linked once.

mod cli;
mod readme;
mod rounds;
