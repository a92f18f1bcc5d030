//! Just enough SVG for a line chart.

use std::fmt::Write;

/// Okabe and Ito's palette, whose colours people with colour blindness can tell apart.
pub const COLOURS: [&str; 7] = ["#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];

/// An SVG document that is being drawn. Coordinates are pixels from the top left corner.
pub struct Picture(String);

impl Picture {
    /// An empty picture with a white background.
    pub fn new(width: f64, height: f64) -> Self {
        Self(format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' font-family='sans-serif' \
             font-size='13'>\n<rect width='100%' height='100%' fill='white'/>\n"
        ))
    }

    /// Draws a label. `anchor` says which part of the label is at `x`: `start`, `middle` or `end`.
    pub fn text(&mut self, (x, y): (f64, f64), anchor: &str, bold: bool, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let weight = if bold { 700 } else { 400 };
        let _ =
            writeln!(self.0, "<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}' font-weight='{weight}'>{text}</text>");
    }

    /// Draws straight lines through `points`, in order.
    pub fn line(&mut self, points: &[(f64, f64)], colour: &str, width: f64) {
        let points = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect::<Vec<_>>().join(" ");
        let _ = writeln!(self.0, "<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='{width}'/>");
    }

    /// Draws the marker of a data point.
    pub fn dot(&mut self, (x, y): (f64, f64), colour: &str) {
        let _ = writeln!(self.0, "<circle cx='{x:.1}' cy='{y:.1}' r='3' fill='{colour}'/>");
    }

    /// Closes the document, and returns its text.
    pub fn finish(self) -> String {
        self.0 + "</svg>\n"
    }
}

/// The upper end of an axis: the smallest round number that is at least `max_value` and divides into five tidy steps.
pub fn axis_top(max_value: f64) -> f64 {
    let power = 10f64.powf(max_value.max(0.01).log10().floor());
    [1.0, 1.5, 2.0, 2.5, 4.0, 5.0, 7.5]
        .map(|step| step * power)
        .into_iter()
        .find(|&top| top >= max_value)
        .unwrap_or(10.0 * power)
}
