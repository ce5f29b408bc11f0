//! Writes each target's seeds to `FOLDER/<target>/`.

use std::{env, fs, io, path::Path};

fn main() -> io::Result<()> {
    let root = env::args_os().nth(1).ok_or_else(|| io::Error::other("usage: seeds FOLDER"))?;
    for target in tercet_fuzz::targets() {
        let folder = Path::new(&root).join(target.name);
        fs::create_dir_all(&folder)?;
        for (index, seed) in target.seeds.iter().enumerate() {
            fs::write(folder.join(format!("seed-{index}")), seed)?;
        }
    }
    Ok(())
}
