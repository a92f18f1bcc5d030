//! `tierfs generate`, and the systemd generator: files that are made from the program or from its configs.

use std::path::{Path, PathBuf};

use clap::CommandFactory;

use super::{Outcome, complain};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(value_parser = ["man", "bash", "zsh", "fish"])]
    what: String,
}

/// systemd names three. The first is for drop-ins of ordinary priority.
#[derive(clap::Args)]
pub struct Directories {
    #[arg(required = true)]
    directories: Vec<PathBuf>,
    #[arg(long, default_value = "/etc/tierfs")]
    configs: PathBuf,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let (mut command, mut out) = (super::Arguments::command(), Vec::new());
    match arguments.what.parse::<clap_complete::Shell>() {
        Ok(shell) => clap_complete::generate(shell, &mut command, "tierfs", &mut out),
        Err(_) => manual(command, &mut out)?,
    }
    Ok(std::io::Write::write_all(&mut std::io::stdout(), &out)?)
}

/// One page, with a section for each subcommand.
fn manual(command: clap::Command, out: &mut Vec<u8>) -> std::io::Result<()> {
    let page = clap_mangen::Man::new(command.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    for subcommand in command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()) {
        let (name, about) =
            (subcommand.get_name(), subcommand.get_about().map(ToString::to_string).unwrap_or_default());
        let mut options = Vec::new();
        clap_mangen::Man::new(subcommand.clone().disable_help_flag(true)).render_options_section(&mut options)?;
        let heading = format!(".SH \"TIERFS {}\"\n{about}.", name.to_uppercase());
        out.extend(String::from_utf8_lossy(&options).replace(".SH OPTIONS", &heading).bytes());
    }
    out.extend(b".SH FILES\n/etc/tierfs/NAME.toml is the config of tierfs@NAME.service.\n");
    out.extend(b"/usr/share/doc/tierfs/docs/configuration.md lists its keys.\n");
    Ok(())
}

/// Orders each `tierfs@NAME.service` after the mounts that its config needs, and so stops it before them.
pub fn order_units(arguments: &Directories) -> Outcome {
    let files = arguments.configs.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    for file in files.filter(|file| file.extension().is_some_and(|extension| extension == "toml")) {
        let (Some(name), Ok(config)) =
            (file.file_stem(), Config::from_file(&file).inspect_err(|e| complain(&e.to_string())))
        else {
            continue;
        };
        let required = config.tiers.iter().filter(|tier| !tier.optional).map(|tier| &*tier.path);
        let paths =
            required.chain(config.ssd_cache.iter().flat_map(|ssd| ssd.path.parent())).chain(config.mountpoint.parent());
        let line = |path: &Path| {
            let escaped =
                path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"").replace('%', "%%").replace('\n', " ");
            format!("RequiresMountsFor=\"{escaped}\"\n")
        };
        let dir = arguments.directories[0].join(format!("tierfs@{}.service.d", name.to_string_lossy()));
        std::fs::create_dir_all(&dir)?;
        std::fs::write(dir.join("tiers.conf"), format!("[Unit]\n{}", paths.map(line).collect::<String>()))?;
    }
    Ok(())
}
