//! Says which modelled device holds each page of a trace.

use std::ops::Range;

use super::trace::Trace;
use crate::config::{Medium, PAGE};

/// The modelled devices. A device's number is its index here.
pub const MEDIA: [Medium; 3] = [Medium::Ssd, Medium::Hdd, Medium::Network];
/// Data is placed on devices in aligned extents of this many pages.
const EXTENT_PAGES: u64 = (1 << 20) / PAGE;

/// A placement of a trace's files on the devices.
#[derive(Clone, Copy)]
pub struct Layout<'a> {
    /// The trace whose files are placed.
    pub trace: &'a Trace,
    /// The percentage of extents that go to the SSD, by a hash of their position; the others go to the HDD. `None`
    /// keeps each file on the medium that it was recorded on, or on the HDD if the trace does not say.
    pub ssd_share: Option<u64>,
}

impl Layout<'_> {
    /// The number of the device that holds `page` of `file`.
    pub fn device(&self, file: u32, page: u64) -> usize {
        let Some(share) = self.ssd_share else {
            return self.trace.files[file as usize].medium.unwrap_or(Medium::Hdd) as usize;
        };
        let extent = (page / EXTENT_PAGES).wrapping_add(u64::from(file) << 40);
        let percentile = (extent.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) % 100;
        let medium = if percentile < share { Medium::Ssd } else { Medium::Hdd };
        medium as usize
    }

    /// Splits `pages` where they pass from one device to another. Yields each part with the number of its device.
    pub fn runs(self, file: u32, mut pages: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> {
        std::iter::from_fn(move || {
            let start = pages.start;
            let device = self.device(file, start);
            while !pages.is_empty() && self.device(file, pages.start) == device {
                pages.start = (pages.start + 1).next_multiple_of(EXTENT_PAGES).min(pages.end);
            }
            (pages.start > start).then_some((device, start..pages.start))
        })
    }
}
