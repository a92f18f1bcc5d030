//! Translates the command lines that mount(8), umount(8) and systemd give this program, through symlinks to it.
//!
//! For a line of fstab, mount(8) runs `mount.tierfs SOURCE DIR [-sfnv] [-o OPTIONS] [-t TYPE]`. For the type
//! `fuse.tierfs`, libfuse's helper may run `tierfs SOURCE DIR -o OPTIONS` instead. umount(8) runs
//! `umount.fuse.tierfs DIR [-flnrv] [-t TYPE]`. systemd runs `tierfs-generator DIR DIR DIR`.

use std::ffi::OsString;
use std::path::Path;

/// This process's command line, in the form `tierfs SUBCOMMAND …` whatever name the program was called by.
pub fn arguments() -> Vec<OsString> {
    translate(std::env::args_os().collect())
}

fn translate(given: Vec<OsString>) -> Vec<OsString> {
    let Some((program, rest)) = given.split_first() else { return given };
    let name = Path::new(program).file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let (subcommand, arguments) = if name == "tierfs-generator" {
        ("systemd-generator", rest.to_vec())
    } else if name.starts_with("umount.") {
        ("unmount", translate_umount(rest))
    } else if name.starts_with("mount.") || is_from_libfuse(rest) {
        translate_mount(rest)
    } else {
        return given;
    };
    let mut translated = vec!["tierfs".into(), subcommand.into()];
    translated.extend(arguments);
    translated
}

/// Whether the arguments have the form `SOURCE DIR -o …`. A source contains `/`, `:` or `=`, which no subcommand does.
fn is_from_libfuse(arguments: &[OsString]) -> bool {
    let [source, _, flag, ..] = arguments else { return false };
    flag == "-o" && source.as_encoded_bytes().iter().any(|byte| b"/:=".contains(byte))
}

/// The arguments of `tierfs unmount` for those of umount(8). Flags other than `-l` and `-f` are dropped.
fn translate_umount(given: &[OsString]) -> Vec<OsString> {
    let Some((mountpoint, flags)) = given.split_first() else { return Vec::new() };
    let mut arguments = vec![mountpoint.clone()];
    for flag in flags {
        match flag.to_str() {
            Some("-l") => arguments.push("--detach".into()),
            Some("-f") => arguments.push("--abort".into()),
            _ => {}
        }
    }
    arguments
}

/// The subcommand and its arguments for the arguments of mount(8).
fn translate_mount(given: &[OsString]) -> (&'static str, Vec<OsString>) {
    let mut arguments = Vec::new();
    let mut is_dry_run = false;
    let mut given = given.iter();
    while let Some(argument) = given.next() {
        match argument.to_str().and_then(|argument| argument.strip_prefix('-')) {
            Some("t") => {
                let _fs_type = given.next();
            }
            // `mount -f` asks for everything but the mount itself. `-n` and `-v` mean nothing to tierfs.
            Some(flags) if flags.chars().all(|flag| "sfnv".contains(flag)) => {
                is_dry_run |= flags.contains('f');
                arguments.extend(flags.contains('s').then(|| "-osloppy".into()));
            }
            _ => arguments.push(argument.clone()),
        }
    }
    if is_dry_run {
        return ("check", arguments);
    }
    arguments.push("--unless-mounted".into());
    ("mount", arguments)
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_caller_is_understood() {
        for (given, meant) in [
            ("/sbin/mount.tierfs /a:/b /m -n -v -o rw -t fuse.tierfs", "tierfs mount /a:/b /m -o rw --unless-mounted"),
            ("mount.tierfs /a /m -f -o rw", "tierfs check /a /m -o rw"),
            ("tierfs /a:/b /m -o rw,dev", "tierfs mount /a:/b /m -o rw,dev --unless-mounted"),
            ("/sbin/umount.fuse.tierfs /m -n -l -t fuse.tierfs", "tierfs unmount /m --detach"),
            ("tierfs mount -f -o rw /a /m", "tierfs mount -f -o rw /a /m"),
        ] {
            assert_eq!(
                super::translate(given.split(' ').map(Into::into).collect()),
                meant.split(' ').collect::<Vec<_>>()
            );
        }
    }
}
