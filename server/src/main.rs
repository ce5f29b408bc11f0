//! The `tercetd` program.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod trim;

fn main() -> std::process::ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    trim::start();
    tercet_server::internal::main()
}
