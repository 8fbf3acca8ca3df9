//! The `ampd` command.

fn main() -> std::process::ExitCode {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    resolve_hosts_without_modules();
    ampd::main()
}

/// A static glibc would load the machine's modules, which are built for another version and can crash it.
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
fn resolve_hosts_without_modules() {
    use std::ffi::{c_char, c_int};
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }
    // SAFETY: that is its declaration in nss.h. Both strings end in NUL, and there is one thread.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
}
