//! Reading kernel objects and the probes' own maps.

use core::arch::asm;
use core::cell::UnsafeCell;
use core::ptr::read_volatile;

use ampd_ebpf::{FIELD_COUNT, Field, PLACEHOLDER, Setting, placeholder};
use aya_ebpf::helpers::{bpf_get_current_task_btf, bpf_ktime_get_ns, bpf_probe_read_kernel};
use aya_ebpf::maps::{Array, PerCpuArray};
use bytemuck::Zeroable;

/// Records count in pages of this size, whatever the kernel's is.
pub const PAGE_SHIFT: u32 = 12;

/// The base-2 logarithm of how many of those one of the kernel's pages holds.
#[inline(always)]
pub fn page_scale() -> u64 {
    setting(Setting::PageScale) % 8
}

/// The first and last of our pages in a range of the kernel's.
#[inline(always)]
pub fn our_pages(first: u64, last: u64) -> (u64, u64) {
    (first << page_scale(), ((last + 1) << page_scale()) - 1)
}

#[inline(always)]
pub fn offset(field: Field) -> u64 {
    filled_in(field as usize)
}

#[inline(always)]
pub fn setting(setting: Setting) -> u64 {
    filled_in(FIELD_COUNT + setting as usize)
}

/// A constant that the daemon writes into the code. A global would cost a load at each use.
#[inline(always)]
fn filled_in(number: usize) -> u64 {
    let mut value = placeholder(number);
    // SAFETY: the move changes nothing. It only keeps the optimiser from using the value.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(pure, nomem, nostack)) };
    value
}

/// A way to a kernel object's fields.
pub trait Pointer: Copy {
    fn load<T: Copy + Default>(self, field: Field) -> T;

    fn follow(self, field: Field) -> Self;

    fn address(self) -> Address;
}

/// A pointer whose type the verifier knows. Its fields are read by plain loads, at no cost in
/// calls: the offsets are filled in before loading, so the verifier checks them as constants.
#[derive(Clone, Copy)]
pub struct Object(pub *const u8);

impl Object {
    #[inline(always)]
    pub fn current_task() -> Self {
        // SAFETY: the helper takes no arguments and works in any context.
        Self(unsafe { bpf_get_current_task_btf() }.cast())
    }
}

impl Pointer for Object {
    #[inline(always)]
    fn load<T: Copy + Default>(self, field: Field) -> T {
        // SAFETY: the verifier checks the load against the object's type, and the kernel turns a
        // fault, a null pointer's included, into a zero.
        unsafe { read_volatile(self.0.wrapping_add(offset(field) as usize).cast()) }
    }

    #[inline(always)]
    fn follow(self, field: Field) -> Self {
        Self(self.load(field))
    }

    #[inline(always)]
    fn address(self) -> Address {
        Address(self.0 as u64)
    }
}

/// A kernel address of no known type, read by a helper call. A bad one reads as zero.
#[derive(Clone, Copy, PartialEq, Zeroable)]
pub struct Address(pub u64);

impl Address {
    /// Gives the address the type with this BTF ID. The verifier turns the call into a move.
    #[inline(always)]
    pub fn cast(self, type_id: u64) -> Object {
        let object;
        // SAFETY: these bytes call `bpf_rdonly_cast`, which aya cannot link, with the registers of
        // any BPF call. It accepts any address, and a load from a bad one gives zero.
        unsafe {
            asm!(
                ".long 0x2085, {function}", function = const PLACEHOLDER,
                inout("r1") self.0 => _, inout("r2") type_id => _, lateout("r0") object,
                lateout("r3") _, lateout("r4") _, lateout("r5") _, options(nomem, nostack),
            );
        }
        Object(object)
    }

    #[inline(always)]
    pub fn get<T: Default>(self) -> T {
        // SAFETY: the helper checks the address, and `T` is always a plain integer.
        unsafe { bpf_probe_read_kernel(self.0 as *const T) }.unwrap_or_default()
    }

    /// The address as a number that the verifier has lost track of, for an exported function.
    #[inline(always)]
    pub fn number(self) -> u64 {
        Self(&raw const self.0 as u64).get()
    }
}

impl Pointer for Address {
    #[inline(always)]
    fn load<T: Copy + Default>(self, field: Field) -> T {
        Self(self.0 + offset(field)).get()
    }

    #[inline(always)]
    fn follow(self, field: Field) -> Self {
        Self(self.load(field))
    }

    #[inline(always)]
    fn address(self) -> Address {
        self
    }
}

/// The time since boot.
#[inline(always)]
pub fn nanoseconds() -> u64 {
    // SAFETY: the helper takes no arguments and works in any context.
    unsafe { bpf_ktime_get_ns() }
}

/// A value that no earlier call has returned.
#[inline(always)]
pub fn fresh_name(salt: u32) -> u64 {
    ampd_ebpf::mix(nanoseconds(), u64::from(salt) << 32) | 1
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

/// A table in a global. Unlike a map's, its entries are found with no lookup.
#[repr(transparent)]
pub struct Table<T, const ENTRIES: usize>(UnsafeCell<[T; ENTRIES]>);

// SAFETY: as for `Entries::entry`.
unsafe impl<T, const ENTRIES: usize> Sync for Table<T, ENTRIES> {}

impl<T: Zeroable, const ENTRIES: usize> Table<T, ENTRIES> {
    pub const fn zeroed() -> Self {
        // SAFETY: zeros are a valid `T`.
        Self(UnsafeCell::new(unsafe { core::mem::zeroed() }))
    }

    /// The entry for `hash`, which others may share.
    #[inline(always)]
    pub fn slot(&self, hash: u64) -> &'static mut T {
        // SAFETY: the index is in bounds, and the rest is as for `Entries::entry`.
        unsafe { &mut *self.0.get().cast::<T>().add(hash as usize % ENTRIES) }
    }
}

/// Hides a value from the optimiser, so that the bounds check after it survives for the verifier.
#[inline(always)]
pub fn opaque(value: u64) -> u64 {
    // SAFETY: the reference is to an initialised local.
    unsafe { read_volatile(&value) }
}
