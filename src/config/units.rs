//! Sizes, shares and durations as people type them.

use std::time::Duration;

/// A number of bytes, or a percentage of a total that is known only later, such as a disk's size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Amount {
    Bytes(u64),
    Percent(f64),
}

impl Amount {
    /// The amount in bytes, given the total that a percentage refers to.
    pub fn of(self, whole: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (whole as f64 * percent / 100.0) as u64,
        }
    }
}

impl std::str::FromStr for Amount {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().strip_suffix('%').map(|number| number.trim().parse()) {
            None => size(text).map(Self::Bytes),
            Some(Ok(percent @ 0.0..=100.0)) => Ok(Self::Percent(percent)),
            Some(_) => Err(format!("\"{text}\" is not a share between 0% and 100%")),
        }
    }
}

/// Parses a size into bytes. Every unit is binary: 1K, 1KB and 1KiB are all 1024 bytes.
pub fn size(text: &str) -> Result<u64, String> {
    if text.contains(',') {
        // The comma may be a decimal point or a thousands separator.
        let point = text.replace(',', ".");
        let plain = text.replace(',', "");
        return Err(format!("the comma in \"{text}\" is ambiguous; write \"{point}\" or \"{plain}\""));
    }
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    match (number.parse::<f64>(), power_of_1024(unit.trim())) {
        (Ok(number), Some(power)) if number * 1024f64.powi(power) < i64::MAX as f64 => {
            Ok((number * 1024f64.powi(power)) as u64)
        }
        (Ok(_), Some(_)) => Err(format!("\"{text}\" is too large")),
        _ => Err(format!("\"{text}\" is not a size; write it like \"512MiB\" or \"1.5G\"")),
    }
}

/// The power of 1024 that a lower-case unit stands for: 0 for bytes, 1 for `k`, `kb`, `ki` or `kib`, and so on.
fn power_of_1024(unit: &str) -> Option<i32> {
    if matches!(unit, "" | "b") {
        return Some(0);
    }
    let is_unit = |letter: char| matches!(unit.strip_prefix(letter), Some("" | "b" | "ib" | "i"));
    "kmgtp".chars().position(is_unit).map(|index| index as i32 + 1)
}

/// Parses a size, with or without `/s`, into bytes a second. Zero is refused.
pub fn throughput(text: &str) -> Result<u64, String> {
    match size(text.trim().to_lowercase().trim_end_matches("/s")) {
        Ok(0) | Err(_) => Err(format!("\"{text}\" is not a throughput; write it like \"150MiB/s\"")),
        rate => rate,
    }
}

/// Parses a time from 100 ms to 24 hours, such as `30s` or `5m`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    match seconds.or_else(|| humantime::parse_duration(&text.trim().to_lowercase()).ok()) {
        Some(time) if (Duration::from_millis(100)..=Duration::from_secs(86_400)).contains(&time) => Ok(time),
        _ => Err(format!("\"{text}\" is not a time between \"100ms\" and \"24h\"")),
    }
}

/// Parses `true`, `yes` or `on`, and `false`, `no` or `off`.
pub fn boolean(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err(format!("\"{text}\" is neither true nor false")),
    }
}

/// This machine's RAM, in bytes.
pub fn total_ram() -> u64 {
    let info = rustix::system::sysinfo();
    (info.totalram as u128 * u128::from(info.mem_unit)) as u64
}
