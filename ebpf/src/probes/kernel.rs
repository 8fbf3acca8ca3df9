//! Reading kernel objects and the probes' own maps.

use core::ptr::read_volatile;

use ampd_ebpf::{FIELD_COUNT, Field, SETTING_COUNT, Setting};
use aya_ebpf::helpers::{bpf_get_current_task_btf, bpf_ktime_get_ns, bpf_probe_read_kernel};
use aya_ebpf::maps::{Array, PerCpuArray};

pub const PAGE_SHIFT: u32 = 12;

#[unsafe(no_mangle)]
static OFFSETS: [u32; FIELD_COUNT] = [0; FIELD_COUNT];
#[unsafe(no_mangle)]
static SETTINGS: [u64; SETTING_COUNT] = [0; SETTING_COUNT];

#[inline(always)]
pub fn offset(field: Field) -> u64 {
    // SAFETY: the reference is to an initialised static. The read is volatile because the loader
    // replaces its zeros.
    unsafe { read_volatile(&OFFSETS[field as usize]) }.into()
}

#[inline(always)]
pub fn setting(setting: Setting) -> u64 {
    // SAFETY: as in `offset`.
    unsafe { read_volatile(&SETTINGS[setting as usize]) }
}

/// A pointer whose type the verifier knows. Its fields are read by plain loads, at no cost in
/// calls: the offsets are frozen before loading, so the verifier checks them as constants.
#[derive(Clone, Copy)]
pub struct Object(pub *const u8);

impl Object {
    #[inline(always)]
    pub fn current_task() -> Self {
        // SAFETY: the helper takes no arguments and works in any context.
        Self(unsafe { bpf_get_current_task_btf() }.cast())
    }

    #[inline(always)]
    pub fn load<T: Copy>(self, field: Field) -> T {
        // SAFETY: the verifier checks the load against the object's type, and the kernel turns a
        // fault, a null pointer's included, into a zero.
        unsafe { read_volatile(self.0.wrapping_add(offset(field) as usize).cast()) }
    }

    #[inline(always)]
    pub fn follow(self, field: Field) -> Self {
        Self(self.load(field))
    }

    #[inline(always)]
    pub fn address(self) -> Address {
        Address(self.0 as u64)
    }
}

/// A kernel address of no known type, read by a helper call. A bad one reads as zero.
#[derive(Clone, Copy, PartialEq)]
pub struct Address(pub u64);

impl Address {
    #[inline(always)]
    pub fn get<T: Default>(self) -> T {
        // SAFETY: the helper checks the address, and `T` is always a plain integer.
        unsafe { bpf_probe_read_kernel(self.0 as *const T) }.unwrap_or_default()
    }

    #[inline(always)]
    pub fn read<T: Default>(self, field: Field) -> T {
        Self(self.0 + offset(field)).get()
    }

    #[inline(always)]
    pub fn follow(self, field: Field) -> Self {
        Self(self.read(field))
    }
}

/// The pages of a folio.
#[derive(Clone, Copy)]
pub struct Extent {
    pub first: u64,
    pub order: u8,
}

impl Extent {
    #[inline(always)]
    pub fn of(folio: Object) -> Self {
        let large = folio.load::<u64>(Field::FolioFlags) & setting(Setting::LargeFolioMask) != 0;
        let order = if large { folio.address().read::<u8>(Field::FolioOrder) & 31 } else { 0 };
        Self { first: folio.load(Field::FolioIndex), order }
    }

    #[inline(always)]
    pub fn pages(self) -> u32 {
        1 << self.order
    }
}

/// A value that no earlier call has returned.
#[inline(always)]
pub fn fresh_name(salt: u32) -> u64 {
    // SAFETY: the helper takes no arguments and works in any context.
    ampd_ebpf::mix(unsafe { bpf_ktime_get_ns() }, u64::from(salt) << 32) | 1
}

/// Arrays whose entries the probes change in place.
pub trait Entries<T> {
    fn pointer(&self, index: u32) -> Option<*mut T>;

    #[inline(always)]
    fn entry(&self, index: u32) -> Option<&'static mut T> {
        // SAFETY: entries live as long as the program, and hold plain integers. Two processors
        // meet in one entry only when hashes collide; that can spoil a hint or a count, and the
        // verifier proves every access in bounds whatever the entry holds.
        self.pointer(index).map(|entry| unsafe { &mut *entry })
    }
}

impl<T> Entries<T> for Array<T> {
    #[inline(always)]
    fn pointer(&self, index: u32) -> Option<*mut T> {
        self.get_ptr_mut(index)
    }
}

impl<T> Entries<T> for PerCpuArray<T> {
    #[inline(always)]
    fn pointer(&self, index: u32) -> Option<*mut T> {
        self.get_ptr_mut(index)
    }
}

/// Hides a value from the optimiser, so that the bounds check after it survives for the verifier.
#[inline(always)]
pub fn opaque(value: u64) -> u64 {
    // SAFETY: the reference is to an initialised local.
    unsafe { read_volatile(&value) }
}
