//! The `tercetd` program.

mod libc;

fn main() -> std::process::ExitCode {
    tercet_server::internal::main(libc::keep_trim)
}
