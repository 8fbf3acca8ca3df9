//! One frame of a stack that is being unwound.

use std::sync::Arc;

use super::space::{Binary, Code};
use crate::events::Frame;
use crate::os::tracee::View;

/// Improves a frame's name, where that is slow and may need the target's files.
pub type Completion = Arc<dyn Fn(&View, &mut Frame) + Send + Sync>;

#[derive(Clone)]
pub struct Place {
    pub origin: Origin,
    /// What it contributes to the context's ID. A runtime's own machinery contributes nothing,
    /// since it changes as the runtime warms up.
    pub identity: Option<u64>,
    /// Where its part of the native stack begins.
    pub stack_pointer: u64,
}

#[derive(Clone)]
pub enum Origin {
    /// `offset` is in the binary, or is the address of generated code.
    Machine { code: Code, offset: u64, is_return_address: bool },
    /// A runtime has named it.
    Named(Frame, Option<Completion>),
}

impl Place {
    pub fn named(frame: Frame, identity: Option<u64>) -> Self {
        Self { origin: Origin::Named(frame, None), identity, stack_pointer: 0 }
    }

    pub fn frame(&self) -> Option<&Frame> {
        if let Origin::Named(frame, _) = &self.origin { Some(frame) } else { None }
    }

    /// Its binary, and the offset in that.
    pub fn in_binary(&self) -> Option<(&Binary, u64)> {
        match &self.origin {
            Origin::Machine { code: Code::Binary(binary), offset, .. } => Some((binary, *offset)),
            _ => None,
        }
    }
}

/// Takes the frames of one binary out of the context's ID.
pub fn discount(places: &mut [Place], binary: u64) {
    let is_its =
        |place: &&mut Place| place.in_binary().is_some_and(|it| it.0.table.identity == binary);
    places.iter_mut().filter(is_its).for_each(|place| place.identity = None);
}
