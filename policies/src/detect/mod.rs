//! Detectors: what pattern a context or a process follows.

mod amp;
mod classifier;
mod dear;
mod dear_live;

pub use amp::AmpDetector;
pub use classifier::Classifier;
pub use dear::DearDetector;
pub use dear_live::LiveDearDetector;

pub use crate::sampling::{Sample, Sampler};
