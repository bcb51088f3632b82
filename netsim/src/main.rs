//! The simulator's program.

fn main() -> std::process::ExitCode {
    avow_netsim::main()
}
