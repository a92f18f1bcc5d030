//! `tierfs generate`

use std::io::Write;

use super::output::Outcome;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(value_parser = ["man", "bash", "zsh", "fish"])]
    what: String,
}

/// Prints the man page or a shell's completions for `command`, which describes the whole command line.
pub fn run(arguments: &Arguments, mut command: clap::Command) -> Outcome {
    let mut out = Vec::new();
    match arguments.what.parse::<clap_complete::Shell>() {
        Ok(shell) => clap_complete::generate(shell, &mut command, "tierfs", &mut out),
        Err(_) => write_man_page(command, &mut out)?,
    }
    Ok(std::io::stdout().write_all(&out)?)
}

/// Writes a single man page, with a section for each subcommand that is not hidden.
fn write_man_page(command: clap::Command, out: &mut Vec<u8>) -> std::io::Result<()> {
    let page = clap_mangen::Man::new(command.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    for subcommand in command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()) {
        let name = subcommand.get_name();
        let about = subcommand.get_about().map(ToString::to_string).unwrap_or_default();
        let mut options = Vec::new();
        clap_mangen::Man::new(subcommand.clone().disable_help_flag(true)).render_options_section(&mut options)?;
        let heading = format!(".SH \"TIERFS {}\"\n{about}.", name.to_uppercase());
        out.extend(String::from_utf8_lossy(&options).replace(".SH OPTIONS", &heading).bytes());
    }
    out.extend(b".SH FILES\n/etc/tierfs/NAME.toml is the config of tierfs@NAME.service.\n");
    out.extend(b"/usr/share/doc/tierfs/docs/configuration.md lists its keys.\n");
    Ok(())
}
