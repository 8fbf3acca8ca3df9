//! Names from a target as safe text, and numbers as people read them.

mod names;
mod numbers;

pub use names::{base_name, decode, fit, fit_end, is_unsafe, safe, width, wrap};
pub use numbers::{
    UNKNOWN, bytes, clock, count, grouped, or_dash, or_unknown, pages, percent, seconds,
};

/// The name that a variant has in JSON.
pub fn name_of(variant: impl serde::Serialize) -> String {
    let value = serde_json::to_value(variant).unwrap_or_default();
    value.as_str().unwrap_or_default().to_owned()
}

/// A context's ID, as every output writes it.
pub fn hex_id(id: ampd_policies::ContextId) -> String {
    format!("{:016x}", id.0)
}
