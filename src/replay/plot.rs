//! Throughput and hit ratio against the SSD's share, as an SVG picture: a row of two panels for each cache size.

use super::row::Row;
use crate::base::svg::{COLOURS, Picture, axis_top};
use crate::base::text::bytes;

/// The width and height of a panel's plotting area.
const PANEL: (f64, f64) = (330.0, 190.0);
/// The distance from one panel to the next, across and down.
const STEP: (f64, f64) = (420.0, 280.0);

/// The name of the line that `row` is a point of. Rows that differ only in the SSD's share are on one line.
fn series(row: &Row) -> String {
    let culling = if row.culling == "adaptive" { String::new() } else { format!(", L1 {}", row.culling) };
    format!("{}, prefetch {}{culling}", row.policy, row.prefetch)
}

/// The items without repeats, in order of first appearance.
fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut seen = Vec::new();
    for item in items {
        if !seen.contains(&item) {
            seen.push(item);
        }
    }
    seen
}

/// Draws `rows` under `title`, and returns the SVG text.
pub fn plot(title: &str, rows: &[Row]) -> String {
    let sizes = distinct(rows.iter().map(|row| row.cache_bytes));
    let names = distinct(rows.iter().map(series));
    let top = 70.0 + 20.0 * names.len().div_ceil(3) as f64;
    let mut picture = Picture::new(2.0 * STEP.0, top + STEP.1 * sizes.len() as f64 - 30.0);
    picture.text((STEP.0, 22.0), "middle", true, title);
    // The legend, three entries to a line.
    for (number, name) in names.iter().enumerate() {
        let (x, y) = (60.0 + 255.0 * (number % 3) as f64, 46.0 + 20.0 * (number / 3) as f64);
        picture.line(&[(x, y - 4.0), (x + 22.0, y - 4.0)], COLOURS[number % COLOURS.len()], 3.0);
        picture.text((x + 28.0, y), "start", false, name);
    }
    for (position, &size) in sizes.iter().enumerate() {
        let rows: Vec<&Row> = rows.iter().filter(|row| row.cache_bytes == size).collect();
        // Throughput spans a wide range between the shares, which would hide the differences between policies.
        // Each throughput is therefore drawn relative to that of the first row with the same share.
        let first =
            |row: &Row| rows.iter().find(|other| other.ssd_share == row.ssd_share).and_then(|first| first.throughput);
        let relative = |row: &Row| Some(row.throughput? / first(row)?);
        let heading = format!("{} cache: throughput over {}'s", bytes(size), rows[0].policy);
        let y = top + STEP.1 * position as f64;
        panel(&mut picture, (60.0, y), &heading, &names, &rows, relative);
        let heading = format!("{} cache: hit ratio, %", bytes(size));
        panel(&mut picture, (60.0 + STEP.0, y), &heading, &names, &rows, |row| Some(100.0 * row.hit_ratio));
    }
    picture.finish()
}

/// Draws a panel with its top left at `corner`: for each series in `names`, a line of `value` against the SSD's share.
fn panel(
    picture: &mut Picture,
    corner: (f64, f64),
    heading: &str,
    names: &[String],
    rows: &[&Row],
    value: impl Fn(&Row) -> Option<f64>,
) {
    let axis_max = axis_top(rows.iter().filter_map(|row| value(row)).fold(0.0, f64::max));
    let place =
        |share: f64, value: f64| (corner.0 + PANEL.0 * share / 100.0, corner.1 + PANEL.1 * (1.0 - value / axis_max));
    picture.text((corner.0 + PANEL.0 / 2.0, corner.1 - 12.0), "middle", true, heading);
    for step in (0..=5).map(f64::from) {
        let level = axis_max * step / 5.0;
        picture.line(&[place(0.0, level), place(100.0, level)], "#ddd", 1.0);
        picture.text(
            (corner.0 - 8.0, place(0.0, level).1 + 4.0),
            "end",
            false,
            &format!("{}", (level * 1e3).round() / 1e3),
        );
        picture.text(
            (place(20.0 * step, 0.0).0, corner.1 + PANEL.1 + 18.0),
            "middle",
            false,
            &format!("{}", 20.0 * step),
        );
    }
    picture.text(
        (corner.0 + PANEL.0 / 2.0, corner.1 + PANEL.1 + 38.0),
        "middle",
        false,
        "share of the data on the SSD, %",
    );
    for (name, colour) in names.iter().zip(COLOURS.iter().cycle()) {
        let own = rows.iter().filter(|row| series(row) == *name);
        let mut points: Vec<_> = own.filter_map(|row| Some(place(row.ssd_share? as f64, value(row)?))).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        picture.line(&points, colour, 2.0);
        for &point in &points {
            picture.dot(point, colour);
        }
    }
}
