//! The processes that ampd traces: finding them, starting them, and seeing files as they do.

mod credentials;

pub use credentials::sudo_caller;
