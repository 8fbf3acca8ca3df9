//! How each type of value is stored. One definition serves both writing and reading.

use std::sync::Arc;
use std::time::Duration;

use ampd_policies::{ContextId, FileId, ProcessId, Reference, Sampling};

use crate::events::{Cause, CgroupId, Name, Tally};

/// The most items in a list.
const MAX_ITEMS: usize = 1 << 16;

/// The records of one chunk, as they are written.
#[derive(Default)]
pub struct Output {
    pub bytes: Vec<u8>,
    previous: Reference,
}

impl Output {
    /// Starts a chunk in a buffer that may have held another.
    pub fn reusing(mut bytes: Vec<u8>) -> Self {
        bytes.clear();
        Self { bytes, previous: Reference::default() }
    }
}

/// What is left of a record, or in versions without lengths, of its chunk.
pub struct Input<'a> {
    pub rest: &'a [u8],
    pub previous: &'a mut Reference,
    pub has_lengths: bool,
}

impl<'a> Input<'a> {
    pub fn get<T: Field>(&mut self) -> Option<T> {
        T::get(self)
    }

    /// A field that earlier versions of ampd did not write.
    pub fn get_later<T: Field + Default>(&mut self) -> Option<T> {
        if self.has_lengths && !self.rest.is_empty() { self.get() } else { Some(T::default()) }
    }

    /// A length, and that many bytes.
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.get::<u32>()?;
        self.rest.split_off(..length as usize)
    }
}

/// Any bytes at all read as a value or as `None`.
pub trait Field: Sized {
    fn put(&self, out: &mut Output);
    fn get(input: &mut Input) -> Option<Self>;
}

/// Defines a type's form by that of another.
macro_rules! stored_as {
    ($($type:ty: $stored:ty, $put:expr, $get:expr;)+) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Output) {
                let convert: fn(&Self) -> $stored = $put;
                convert(self).put(out);
            }

            fn get(input: &mut Input) -> Option<Self> {
                input.get::<$stored>().and_then($get)
            }
        }
    )+};
}
pub(super) use stored_as;

stored_as! {
    bool: u8, |&it| it.into(), |it| (it <= 1).then_some(it == 1);
    u16: u64, |&it| it.into(), |it| it.try_into().ok();
    u32: u64, |&it| it.into(), |it| it.try_into().ok();
    i64: u64, |it| ((it << 1) ^ (it >> 63)) as u64, |it| Some((it >> 1) as i64 ^ -((it & 1) as i64));
    Duration: u64, |it| it.as_nanos().try_into().unwrap_or(u64::MAX), |it| Some(Self::from_nanos(it));
    ProcessId: u32, |it| it.0, |it| Some(Self(it));
    CgroupId: u64, |it| it.0, |it| Some(Self(it));
    FileId: [u8; 8], |it| it.0.to_le_bytes(), |it| Some(Self(u64::from_le_bytes(it)));
    ContextId: [u8; 8], |it| it.0.to_le_bytes(), |it| Some(Self(u64::from_le_bytes(it)));
    Sampling: u8, |it| it.shift(), |it| Some(Self::from(it)).filter(|sampling| sampling.shift() == it);
    Arc<str>: Name, |it| it.clone().into(), |it| str::from_utf8(&it).ok().map(Self::from);
    String: Arc<str>, |it| it.as_str().into(), |it| Some(it.to_string());
    [u32; 8]: Vec<u32>, |it| it.into(), |it| it.try_into().ok();
    Cause: u8, |&it| it as u8, |it| Some(Self::numbered(it.into()));
    Tally: Vec<u64>, |it| it.values().into(), |it| Some(Self::from_values(it));
}

impl Field for u8 {
    fn put(&self, out: &mut Output) {
        out.bytes.push(*self);
    }

    fn get(input: &mut Input) -> Option<Self> {
        input.rest.split_off_first().copied()
    }
}

impl Field for [u8; 8] {
    fn put(&self, out: &mut Output) {
        out.bytes.extend(self);
    }

    fn get(input: &mut Input) -> Option<Self> {
        input.rest.split_off(..8)?.try_into().ok()
    }
}

impl Field for u64 {
    fn put(&self, out: &mut Output) {
        prost::encoding::encode_varint(*self, &mut out.bytes);
    }

    fn get(input: &mut Input) -> Option<Self> {
        prost::encoding::decode_varint(&mut input.rest).ok()
    }
}

impl Field for Name {
    fn put(&self, out: &mut Output) {
        (self.len() as u64).put(out);
        out.bytes.extend_from_slice(self);
    }

    fn get(input: &mut Input) -> Option<Self> {
        input.bytes().map(Self::from)
    }
}

impl<T: Field> Field for Arc<T> {
    fn put(&self, out: &mut Output) {
        T::put(self, out);
    }

    fn get(input: &mut Input) -> Option<Self> {
        input.get().map(Self::new)
    }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Output) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn get(input: &mut Input) -> Option<Self> {
        if input.get()? { input.get().map(Some) } else { Some(None) }
    }
}

impl<T: Field> Field for Vec<T> {
    fn put(&self, out: &mut Output) {
        (self.len().min(MAX_ITEMS) as u64).put(out);
        self.iter().take(MAX_ITEMS).for_each(|item| item.put(out));
    }

    fn get(input: &mut Input) -> Option<Self> {
        let count = input.get::<u64>().filter(|&count| count <= MAX_ITEMS as u64)?;
        (0..count).map(|_| input.get()).collect()
    }
}

impl<A: Field, B: Field> Field for (A, B) {
    fn put(&self, out: &mut Output) {
        self.0.put(out);
        self.1.put(out);
    }

    fn get(input: &mut Input) -> Option<Self> {
        Some((input.get()?, input.get()?))
    }
}

/// A reference is stored as flags, a step from the chunk's previous one, and the fields that differ.
macro_rules! differences {
    ($($flag:literal: $($field:ident).+),+) => {
        impl Field for Reference {
            fn put(&self, out: &mut Output) {
                let previous = std::mem::replace(&mut out.previous, *self);
                (0_u8 $(| if self.$($field).+ != previous.$($field).+ { $flag } else { 0 })+).put(out);
                (self.range.first.wrapping_sub(page_after(&previous)) as i64).put(out);
                $(if self.$($field).+ != previous.$($field).+ {
                    self.$($field).+.put(out);
                })+
            }

            fn get(input: &mut Input) -> Option<Self> {
                let (flags, mut it) = (input.get::<u8>().filter(|&it| it < 0x80)?, *input.previous);
                it.range.first = page_after(&it).wrapping_add_signed(input.get()?);
                $(if flags & $flag != 0 {
                    it.$($field).+ = input.get()?;
                })+
                *input.previous = it;
                Some(it)
            }
        }
    };
}

differences!(1: process, 2: context, 4: range.file, 8: access, 16: sampling, 32: range.pages, 64: weight);

fn page_after(reference: &Reference) -> u64 {
    reference.range.first.wrapping_add(reference.range.pages.into())
}
