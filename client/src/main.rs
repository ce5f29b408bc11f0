//! The `tercet` program.

fn main() -> std::process::ExitCode {
    tercet_client::internal::main()
}
