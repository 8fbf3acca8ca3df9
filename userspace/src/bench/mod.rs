//! What benchmarks need.
