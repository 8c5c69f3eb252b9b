//! Whole-system tests of pruw on real node processes.
