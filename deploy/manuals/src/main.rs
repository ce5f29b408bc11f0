//! Writes man pages and shell completions under a folder laid out like `/usr/share`.

use std::{env, fs, io, path::PathBuf};

use clap_complete::{Shell, generate};

fn main() -> io::Result<()> {
    let share = PathBuf::from(
        env::args_os().nth(1).ok_or_else(|| io::Error::other("usage: tercet-manuals FOLDER"))?,
    );
    let folder = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    for mut command in [tercet_client::internal::command(), tercet_server::internal::command()] {
        clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
        let name = command.get_name().to_owned();
        let completions = [
            (Shell::Bash, folder("bash-completion/completions")?.join(&name)),
            (Shell::Zsh, folder("zsh/vendor-completions")?.join(format!("_{name}"))),
            (Shell::Fish, folder("fish/vendor_completions.d")?.join(format!("{name}.fish"))),
        ];
        for (shell, path) in completions {
            generate(shell, &mut command, &name, &mut fs::File::create(path)?);
        }
    }
    Ok(())
}
