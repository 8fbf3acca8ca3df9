//! The man page and shell completions, made from the command line's own definition.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

#[derive(Debug, clap::Args)]
pub struct ManualArgs {
    /// The directory to fill, such as /usr/local/share or ~/.local/share
    share: PathBuf,
}

/// Where each shell looks, below a `share` directory.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/ampd"),
    (Shell::Fish, "fish/vendor_completions.d/ampd.fish"),
    (Shell::Zsh, "zsh/vendor-completions/_ampd"),
];

pub fn run(args: ManualArgs, ampd: Command) -> Result<ExitCode> {
    for (name, contents) in files(ampd)? {
        let path = args.share.join(name);
        path.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::write(&path, contents))
            .with_context(|| format!("cannot write {path:?}; choose a directory of your own"))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn files(ampd: Command) -> io::Result<Vec<(String, Vec<u8>)>> {
    let mut ampd = ampd.disable_help_subcommand(true);
    ampd.build();
    let mut overview = page(&ampd)?;
    overview.write_all(include_bytes!("closing.roff"))?;
    let mut files = vec![("man/man1/ampd.1".to_owned(), overview)];
    for tool in ampd.get_subcommands().filter(|tool| !tool.is_hide_set()) {
        let mut text = page(tool)?;
        text.write_all(b".SH \"SEE ALSO\"\n.BR ampd (1)\n")?;
        files.push((format!("man/man1/ampd-{}.1", tool.get_name()), text));
    }
    for (shell, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut ampd, "ampd", &mut script);
        files.push((name.to_owned(), script));
    }
    Ok(files)
}

fn page(command: &Command) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    let title = command.get_display_name().unwrap_or("ampd").to_uppercase();
    let source = concat!("ampd ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone()).title(title).source(source).render(&mut text)?;
    Ok(text)
}
