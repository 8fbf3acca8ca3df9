//! From snapshots to people: the dashboard, reports and metrics.

#[cfg(test)]
mod bench;
pub mod dashboard;
pub mod metrics;
pub mod report;
