//! Detectors: what pattern a context or a process follows.

mod amp;
mod classifier;
mod dear;
mod dear_live;

pub use amp::AmpDetector;
pub use classifier::{Classifier, Verdict};
pub use dear::DearDetector;
pub use dear_live::LiveDearDetector;
