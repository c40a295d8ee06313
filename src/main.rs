//! The `hcran` command.

fn main() -> std::process::ExitCode {
    hcran::cli::main()
}
