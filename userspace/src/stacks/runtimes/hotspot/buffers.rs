//! Faults on mapped buffers, which must be one context in every tier.
//!
//! The interpreter reaches a buffer through a tower of library methods and a native call. Compiled
//! code does it with one load, and records no scope for that. So the tower never counts, and nor
//! does the line that called it.

use super::method::identity;
use crate::stacks::unwind::place::Place;

/// Classes that reach a buffer's memory.
const ACCESSORS: [&str; 5] = [
    "java.nio.",
    "jdk.internal.misc.ScopedMemoryAccess",
    "jdk.internal.misc.Unsafe",
    "jdk.internal.foreign.",
    "sun.misc.Unsafe",
];
/// What they call, and are called through.
const HELPERS: [&str; 6] = [
    "java.lang.invoke.",
    "java.lang.foreign.",
    "java.lang.ref.Reference.",
    "java.util.Objects.",
    "jdk.internal.util.",
    "sun.nio.",
];

/// How many of these methods, innermost first, are a tower that reaches a buffer.
pub fn tower<'a>(names: impl Iterator<Item = &'a str>) -> Option<usize> {
    let (mut height, mut has_accessor) = (0, false);
    for name in names {
        let is_in = |classes: &[&str]| classes.iter().any(|class| name.starts_with(class));
        if !is_in(&ACCESSORS) && !is_in(&HELPERS) {
            break;
        }
        (height, has_accessor) = (height + 1, has_accessor || is_in(&ACCESSORS));
    }
    has_accessor.then_some(height)
}

/// For the stack of a fault. Compiled code has left its tower out already.
pub fn discount_tower(places: &mut [Place]) -> Option<()> {
    let java = || {
        places.iter().enumerate().filter_map(|(at, it)| Some((at, it.frame()?.symbol.as_deref()?)))
    };
    let (user, name) = java().nth(tower(java().map(|(_, name)| name))?)?;
    places[user].identity = Some(identity(name));
    places[..user].iter_mut().for_each(|place| place.identity = None);
    Some(())
}
