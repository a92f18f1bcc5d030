//! The ioctls of `chattr` and `lsattr`. The kernel has checked the caller's rights against the flags that it was given.

use crate::base::{Errno, Result};
use crate::files::Edit;
use crate::kernel::Kernel;
use crate::pool::{NodeId, attrs};

const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
/// `FS_IOC_FSGETXATTR` and `FS_IOC_FSSETXATTR`, whose `struct fsxattr` has some of the flags under other bits.
const GET_XFLAGS: u32 = 0x801c_581f;
const SET_XFLAGS: u32 = 0x401c_5820;
const FSXATTR_LEN: usize = 28;
/// A flag and its xflag: sync, immutable, append, nodump and noatime.
const XFLAGS: [(u32, u32); 5] = [(0x8, 0x20), (0x10, 0x8), (0x20, 0x10), (0x40, 0x80), (0x80, 0x40)];
/// The pool cannot have a directory that ignores letter case on a filesystem that otherwise does not.
const CASEFOLD: u32 = 0x4000_0000;

/// Returns the ioctl's output.
pub async fn ioctl(kernel: &Kernel, node: NodeId, command: u32, input: &[u8]) -> Result<Vec<u8>> {
    if ![GET_FLAGS, SET_FLAGS, GET_XFLAGS, SET_XFLAGS].contains(&command) {
        return Err(Errno::NOTTY.into());
    }
    let old = attrs::get_flags(&kernel.pool, node).await?;
    let given = input.first_chunk().copied().map(u32::from_ne_bytes).ok_or(Errno::INVAL);
    let new = match command {
        GET_FLAGS => return Ok(old.to_ne_bytes().into()),
        GET_XFLAGS => {
            let xflags: u32 = XFLAGS.iter().filter(|(flag, _)| old & flag != 0).map(|(_, xflag)| xflag).sum();
            return Ok([&xflags.to_ne_bytes()[..], &[0; FSXATTR_LEN - 4]].concat());
        }
        SET_FLAGS => given?,
        _ => {
            let (given, known) = (given?, XFLAGS.iter().map(|(_, xflag)| xflag).sum::<u32>());
            // The other fields are for projects and extent sizes.
            if given & !known != 0 || input[4..].iter().any(|byte| *byte != 0) {
                return Err(Errno::OPNOTSUPP.into());
            }
            XFLAGS
                .iter()
                .fold(old, |flags, (flag, xflag)| if given & xflag != 0 { flags | flag } else { flags & !flag })
        }
    };
    if new & !old & CASEFOLD != 0 {
        return Err(Errno::OPNOTSUPP.into());
    }
    kernel.edit(node, Edit::Flags { set: new & !old, clear: old & !new }).await.map(|()| Vec::new())
}
