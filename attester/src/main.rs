//! The attester's command line.

fn main() -> std::process::ExitCode {
    avow_attester::main()
}
