//! The `baygate` command.

fn main() -> std::process::ExitCode {
    baygate::cli::main()
}
