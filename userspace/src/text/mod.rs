//! Names from a target, as safe text.
