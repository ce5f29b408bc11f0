//! The `tercetd` program.

mod libc;

fn main() -> std::process::ExitCode {
    let libc = tercet_server::internal::Libc {
        fork: libc::fork_alone,
        keep_trim: libc::keep_trim,
        continue_at_end_of: libc::continue_at_end_of,
    };
    tercet_server::internal::main(libc)
}
