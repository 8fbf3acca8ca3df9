//! The `ampd` command.

fn main() -> std::process::ExitCode {
    ampd::main()
}
