//! Man pages and shell completions, made from a program's own help.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap_complete::Shell;

/// Write the man pages and shell completions
#[derive(clap::Args)]
pub struct Manual {
    /// A folder such as /usr/local/share
    share: PathBuf,
}

impl Manual {
    /// Writes them where each shell and `man` look.
    pub fn write(&self, mut command: clap::Command) -> Result<()> {
        let name = command.get_name().to_string();
        let folder = |within: &str| {
            let path = self.share.join(within);
            std::fs::create_dir_all(&path).with_context(|| format!("cannot create {}", path.display())).map(|()| path)
        };
        clap_mangen::generate_to(command.clone(), folder("man/man1")?).context("cannot write the man pages")?;
        for (shell, within, file) in [
            (Shell::Bash, "bash-completion/completions", name.clone()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            crate::files::replace(&folder(within)?.join(file), &script, crate::files::SHARED)?;
        }
        Ok(())
    }
}
