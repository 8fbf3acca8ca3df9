//! Where the JDK's own objects keep their fields, and how references to objects are stored.

use ampd_policies::Map;

use super::method::symbol;
use super::stream::Stream;
use super::structs::Vm;

const MAX_CLASSES: usize = 1 << 15;
const MAX_FLAGS: u64 = 4096;
const MAX_FIELD_BYTES: u64 = 4096;
/// Bits of a field's flags: the JVM has added it, and each that says that one more number follows.
const INJECTED: u32 = 2;
const WITH_NUMBER: u32 = 0b1_0101;

/// The class with this name among those that were loaded with `sibling`.
pub fn find(vm: Vm, sibling: u64, name: &str) -> Option<u64> {
    let first =
        vm.pointer(vm.pointer(sibling, "Klass._class_loader_data")?, "ClassLoaderData._klasses");
    let mut all =
        std::iter::successors(first, |&it| vm.pointer(it, "Klass._next_link")).take(MAX_CLASSES);
    all.find(|&it| {
        vm.pointer(it, "Klass._name").and_then(|it| symbol(vm, it)).as_deref() == Some(name)
    })
}

/// The offset of each of a class's fields, from Java 21 on.
pub fn fields(vm: Vm, class: u64) -> Option<Map<String, u64>> {
    let array = vm.pointer(class, "InstanceKlass._fieldinfo_stream")?;
    let length = vm.int(array, "Array<int>._length")?.min(MAX_FIELD_BYTES);
    let bytes = vm.memory.bytes(array.wrapping_add(vm.structs.get("Array<u1>._data")?), length)?;
    let own_names = vm.after(vm.pointer(class, "InstanceKlass._constants")?, "ConstantPool")?;
    let mut stream = Stream::new(&bytes, vm.major);
    let count = stream.unsigned()?.checked_add(stream.unsigned()?)?;
    let field = |_| {
        let [name, _, offset, _, flags] = [(); 5].map(|()| stream.unsigned());
        (0..(flags? & WITH_NUMBER).count_ones()).try_for_each(|_| stream.unsigned().map(drop))?;
        let names = if flags? & INJECTED == 0 {
            own_names
        } else {
            vm.structs.get("Symbol._vm_symbols[0]")?
        };
        Some((symbol(vm, vm.memory.word(names, 8 * u64::from(name?))?)?, offset?.into()))
    };
    (0..count).map(field).collect()
}

/// The base and shift of references, if they are compressed.
#[derive(Clone, Copy)]
pub struct References(Option<(u64, u64)>);

impl References {
    pub fn of(vm: Vm) -> Option<Self> {
        let (first, size) = (vm.pointer(0, "JVMFlag.flags")?, vm.structs.get("JVMFlag")?);
        let count = vm.pointer(0, "JVMFlag.numFlags")?.min(MAX_FLAGS);
        let name = |flag| vm.memory.c_string(vm.pointer(flag, "JVMFlag._name")?);
        let mut flags = (0..count).map(|index| first.wrapping_add(index.wrapping_mul(size)));
        let flag = flags.find(|&it| name(it).is_some_and(|it| it == b"UseCompressedOops"))?;
        let owner = if vm.major < 24 { "CompressedOops._narrow_oop" } else { "CompressedOops" };
        let (base, shift) =
            (vm.pointer(0, &format!("{owner}._base"))?, vm.int(0, &format!("{owner}._shift"))?);
        let are_compressed = vm.memory.field(vm.pointer(flag, "JVMFlag._addr")?, 0, 1)? != 0;
        Some(Self(are_compressed.then_some((base, shift % 32))))
    }

    /// The object that a field refers to, unless it is null.
    pub fn follow(self, vm: Vm, object: u64, offset: u64) -> Option<u64> {
        let (size, (base, shift)) = self.0.map_or((8, (0, 0)), |it| (4, it));
        let stored = vm.memory.field(object, offset, size).filter(|&it| it != 0)?;
        Some(base.wrapping_add(stored << shift))
    }
}
