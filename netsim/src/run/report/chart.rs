//! Charts as inline SVG. Colours come from the page's style sheet, by class.

use super::text::{clock, count};

const WIDTH: f64 = 900.0;
const HEIGHT: f64 = 280.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 28.0;
const BOTTOM: f64 = HEIGHT - 28.0;

/// Seconds, and an amount.
pub(super) type Point = (f64, f64);

pub(super) struct Chart {
    extent: Point,
    shapes: String,
}

/// The smallest of `steps` that divides `extent` into no more than `parts`.
fn spacing(extent: f64, parts: f64, mut steps: impl Iterator<Item = u64>) -> u64 {
    steps.find(|step| *step as f64 * parts >= extent).unwrap_or(extent as u64).max(1)
}

fn round_numbers() -> impl Iterator<Item = u64> {
    (0..12).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)))
}

impl Chart {
    pub(super) fn new(seconds: f64, most: f64) -> Self {
        Self { extent: (seconds.max(1.0), most.max(1.0)), shapes: String::new() }
    }

    fn place(&self, (seconds, amount): Point) -> Point {
        (LEFT + (RIGHT - LEFT) * seconds / self.extent.0, BOTTOM - (BOTTOM - TOP) * amount / self.extent.1)
    }

    fn points(&self, points: impl Iterator<Item = Point>) -> String {
        points.map(|point| self.place(point)).map(|(x, y)| format!("{x:.1},{y:.1} ")).collect()
    }

    /// Fills the area under the points.
    pub(super) fn area(&mut self, class: &str, points: &[Point]) {
        let floor = [points.last(), points.first()].into_iter().flatten().map(|(seconds, _)| (*seconds, 0.0));
        let outline = self.points(points.iter().copied().chain(floor));
        self.shapes += &format!("<polygon class='{class}' points='{outline}'><title>{class}</title></polygon>");
    }

    pub(super) fn line(&mut self, class: &str, points: &[Point]) {
        self.shapes += &format!("<polyline class='{class}' points='{}'/>", self.points(points.iter().copied()));
    }

    /// An upright line with a label above it.
    pub(super) fn mark(&mut self, seconds: f64, label: &str) {
        let (x, _) = self.place((seconds, 0.0));
        self.shapes += &format!(
            "<path class='mark' d='M{x:.1} {} V{BOTTOM}'/><text class='time' x='{x:.1}' y='{}'>{label}</text>",
            TOP - 6.0,
            TOP - 11.0
        );
    }

    pub(super) fn svg(&self, title: &str, unit: &str) -> String {
        let mut axes = String::new();
        let step = spacing(self.extent.1, 5.0, round_numbers());
        for amount in (0..=self.extent.1 as u64).step_by(step as usize) {
            let (_, y) = self.place((0.0, amount as f64));
            axes += &format!("<path class='grid' d='M{LEFT} {y:.1} H{RIGHT}'/>");
            axes +=
                &format!("<text class='amount' x='{}' y='{:.1}'>{}{unit}</text>", LEFT - 8.0, y + 4.0, count(amount));
        }
        let within_an_hour = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800];
        let step =
            spacing(self.extent.0, 10.0, within_an_hour.into_iter().chain(round_numbers().map(|hours| hours * 3600)));
        for seconds in (0..=self.extent.0 as u64).step_by(step as usize) {
            let (x, _) = self.place((seconds as f64, 0.0));
            axes += &format!("<text class='time' x='{x:.1}' y='{}'>{}</text>", BOTTOM + 19.0, clock(seconds as f64));
        }
        format!("<svg viewBox='0 0 {WIDTH} {HEIGHT}' role='img' aria-label='{title}'>{axes}{}</svg>", self.shapes)
    }
}
