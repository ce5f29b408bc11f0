//! The `tercetd` program.

fn main() -> std::process::ExitCode {
    tercet_server::internal::main()
}
