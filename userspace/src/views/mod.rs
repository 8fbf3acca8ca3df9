//! From snapshots to people: the dashboard, reports and metrics.

pub mod dashboard;
pub mod diff;
pub mod metrics;
pub mod report;
