use super::*;
use crate::events::MemorySource;

const MIB: u64 = 1 << 20;

/// A machine of 1024 MiB, as files.
struct Machine(tempfile::TempDir);

impl Machine {
    fn new(mount_root: &str, filesystem: &str, own_cgroups: &str) -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        let mount_point = machine.0.path().join("cg");
        let mount =
            format!("36 32 0:33 {mount_root} {} rw - {filesystem}\n", mount_point.display());
        machine.write("self/mountinfo", &mount);
        machine.write("self/cgroup", own_cgroups);
        machine.write("cg/cgroup.controllers", "cpu memory\n");
        machine.write("cg/cgroup.procs", "");
        let zone = |high, managed, protection| {
            format!(
                "Node 0, zone X\n  low 1\n  high {high}\n  managed {managed}\n  \
                 protection: (0, {protection})\n  pagesets\n  high: 99\n"
            )
        };
        machine.write("zoneinfo", &(zone(16, 256, 9999) + &zone(768, 200_000, 0)));
        machine.set_host(604, 200);
        machine
    }

    fn v2() -> Self {
        Self::new("/", "cgroup2 cgroup2 rw", "0::/\n")
    }

    fn write(&self, name: &str, text: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    fn set_host(&self, free: u64, cached: u64) {
        let [free, half] = [free * 1024, cached * 512];
        let text = format!(
            "MemTotal: 1048576 kB\nMemFree: {free} kB\n\
             Active(file): {half} kB\nInactive(file): {half} kB\n"
        );
        self.write("meminfo", &text);
    }

    fn set_cgroup(&self, name: &str, limit: Option<u64>, used: u64, cached: u64) {
        let limit = limit.map_or("max".into(), |limit| (limit * MIB).to_string());
        self.write(&format!("cg/{name}/memory.max"), &limit);
        self.write(&format!("cg/{name}/memory.high"), "max\n");
        self.write(&format!("cg/{name}/memory.current"), &format!("{}\n", used * MIB));
        let statistics = format!("file 1\ninactive_file {}\nactive_file 0\n", cached * MIB);
        self.write(&format!("cg/{name}/memory.stat"), &statistics);
    }

    fn domain(&self, membership: &str) -> Domain {
        self.write("7/cgroup", membership);
        Domain::find(self.0.path(), Hierarchy::of_memory(self.0.path()).as_ref(), 7).unwrap()
    }
}

fn memory(source: MemorySource, limit: u64, used: u64, cached: u64) -> Memory {
    Memory {
        source,
        limit: limit * MIB,
        used: used * MIB,
        cached: cached * MIB,
        ..Memory::default()
    }
}

#[test]
fn without_a_limit_below_the_machine_the_host_counts_less_its_watermarks() {
    let machine = Machine::v2();
    machine.set_cgroup("huge", Some(4096), 10, 5);
    for membership in ["0::/huge\n", "0::/../outside\n"] {
        let mut domain = machine.domain(membership);
        assert_eq!(domain.key(), DomainKey::Host);
        assert_eq!(domain.free_bytes().unwrap(), 600 * MIB);
        assert_eq!(domain.read().unwrap(), memory(MemorySource::Host, 1024, 424, 200));
    }
}

#[test]
fn processes_under_one_binding_limit_share_a_key() {
    let machine = Machine::v2();
    machine.set_cgroup("pod", Some(256), 200, 150);
    machine.set_cgroup("pod/a", None, 50, 50);
    machine.set_cgroup("pod/b:1", Some(256), 50, 50);
    machine.set_cgroup("pod/c", Some(100), 10, 5);
    let [a, b, mut c] = ["a", "b:1", "c"].map(|name| machine.domain(&format!("0::/pod/{name}\n")));
    assert_eq!(a.key(), b.key());
    assert_ne!(a.key(), c.key());
    assert_eq!(c.read().unwrap(), memory(MemorySource::CgroupV2, 100, 10, 5));
    assert_eq!(c.free_bytes().unwrap(), 56 * MIB, "siblings fill the parent first");
}

#[test]
fn readings_follow_the_limit_and_an_overcommitted_host() {
    let machine = Machine::v2();
    machine.set_cgroup("db", Some(256), 100, 80);
    let mut domain = machine.domain("0::/db\n");
    machine.write("cg/db/memory.high", &(128 * MIB).to_string());
    machine.set_host(4, 900);
    assert_eq!(domain.read().unwrap(), memory(MemorySource::CgroupV2, 128, 100, 80));
    assert_eq!(domain.free_bytes().unwrap(), 28 * MIB);
    machine.set_host(14, 80);
    assert_eq!(domain.read().unwrap().source, MemorySource::Host);
    assert_eq!(domain.free_bytes().unwrap(), 10 * MIB);
}

#[test]
fn a_new_limit_at_any_level_is_noticed_without_the_statistics() {
    let machine = Machine::v2();
    machine.set_cgroup("pod", Some(512), 100, 80);
    machine.set_cgroup("pod/db", Some(256), 100, 80);
    let mut domain = machine.domain("0::/pod/db\n");
    for (file, limit) in [("pod/db/memory.high", "1048576"), ("pod/memory.max", "max")] {
        domain.read().unwrap();
        assert!(!domain.has_new_limit());
        machine.write(&format!("cg/{file}"), limit);
        assert!(domain.has_new_limit(), "{file}");
    }
    domain.read().unwrap();
    fs::remove_file(machine.0.path().join("cg/pod/db/memory.stat")).unwrap();
    assert!(!domain.has_new_limit());
}

#[test]
fn a_v1_container_finds_a_limit_on_an_ancestor_that_it_cannot_see() {
    let membership = "5:cpu,cpuacct:/\n4:memory:/pod/a\\x2db\n0::/\n";
    let machine = Machine::new("/pod/a\\134x2db", "cgroup cgroup rw,memory", membership);
    machine.write("cg/memory.usage_in_bytes", &(30 * MIB).to_string());
    let statistics = format!(
        "hierarchical_memory_limit {}\ntotal_inactive_file {MIB}\ntotal_active_file {MIB}\n",
        64 * MIB
    );
    machine.write("cg/memory.stat", &statistics);
    let reading = machine.domain(membership).read().unwrap();
    assert_eq!(reading, memory(MemorySource::CgroupV1, 64, 30, 2));
}

#[test]
fn this_process_has_a_plausible_domain() {
    let mut domain = Domain::of(std::process::id()).unwrap();
    let reading = domain.read().unwrap();
    assert!(0 < reading.cached && reading.cached <= reading.used, "{reading:?}");
    assert!(domain.free_bytes().unwrap() < reading.limit);
}

#[test]
fn a_container_with_the_hosts_tree_finds_cgroups_outside_its_namespace() {
    let machine = Machine::new("/../..", "cgroup2 cgroup2 rw", "0::/\n");
    machine.write("cg/pods/ampd/cgroup.procs", &format!("{}\n", std::process::id()));
    machine.set_cgroup("pods/db", Some(100), 90, 70);
    machine.set_cgroup("system/cron", Some(200), 90, 70);
    for (membership, limit) in [("0::/../db\n", 100), ("0::/../../system/cron\n", 200)] {
        assert_eq!(machine.domain(membership).read().unwrap().limit, limit * MIB);
    }
    let hierarchy = Hierarchy::of_memory(machine.0.path()).unwrap();
    let path = |name: &str| hierarchy.directory(name.as_ref()).map(|it| hierarchy.path_of(&it));
    assert_eq!([path("/../db"), path("/../../..")], [Some("/pods/db".into()), None]);
}
