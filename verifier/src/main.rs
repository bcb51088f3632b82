//! The verifier's program.

fn main() -> std::process::ExitCode {
    avow_verifier::main()
}
