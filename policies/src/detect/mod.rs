//! Detectors: what pattern a context or a process follows.

mod amp;
mod classifier;

pub use amp::AmpDetector;
pub use classifier::Classifier;
