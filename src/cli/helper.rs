//! The other names that this program is called by.
//!
//! For a line of fstab, mount(8) runs `mount.tierfs SOURCE DIR [-sfnv] [-o OPTIONS] [-t TYPE]`. For the type
//! `fuse.tierfs`, libfuse's helper may run `tierfs SOURCE DIR -o OPTIONS` instead. umount(8) runs
//! `umount.fuse.tierfs DIR [-flnrv] [-t TYPE]`.

use std::ffi::OsString;
use std::path::Path;

/// The command line, as `tierfs` itself would be given it.
pub fn arguments() -> Vec<OsString> {
    translate(std::env::args_os().collect())
}

fn translate(given: Vec<OsString>) -> Vec<OsString> {
    let name = given.first().and_then(|program| Path::new(program).file_name()?.to_str()).unwrap_or_default();
    let has_options = given.get(3).is_some_and(|third| third == "-o");
    let is_source = |first: &OsString| first.as_encoded_bytes().iter().any(|byte| b"/:=".contains(byte));
    let (mut rest, mut translated) = (given.iter().skip(1), vec![OsString::from("tierfs")]);
    if name == "tierfs-generator" {
        translated.push("systemd-generator".into());
        translated.extend(rest.cloned());
    } else if name.starts_with("umount.") {
        translated.extend(["unmount".into()].into_iter().chain(rest.next().cloned()));
        translated.extend(rest.filter_map(|flag| match flag.to_str()? {
            "-l" => Some("--detach".into()),
            "-f" => Some("--abort".into()),
            _ => None,
        }));
    } else if name.starts_with("mount.") || (has_options && is_source(&given[1])) {
        translated.push("mount".into());
        while let Some(argument) = rest.next() {
            match argument.to_str().and_then(|argument| argument.strip_prefix('-')) {
                Some("t") => drop(rest.next()),
                // `-f` asks for all but the mount itself.
                Some(flags) if flags.chars().all(|flag| "sfnv".contains(flag)) => {
                    translated[1] = if flags.contains('f') { "check".into() } else { translated[1].clone() };
                }
                _ => translated.push(argument.clone()),
            }
        }
        if translated[1] == "mount" {
            translated.push("--unless-mounted".into());
        }
    } else {
        return given;
    }
    translated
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
