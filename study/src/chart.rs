//! Line and bar charts as SVG, with the legend below the panels so that it hides nothing.

use std::io;
use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

/// Okabe and Ito's colours, which colour-blind readers can tell apart. Their yellow is too pale for a line.
pub(crate) const COLOURS: [RGBColor; 7] = [
    RGBColor(0x00, 0x72, 0xB2),
    RGBColor(0xD5, 0x5E, 0x00),
    RGBColor(0x00, 0x9E, 0x73),
    RGBColor(0xCC, 0x79, 0xA7),
    RGBColor(0xE6, 0x9F, 0x00),
    RGBColor(0x56, 0xB4, 0xE9),
    RGBColor(0x00, 0x00, 0x00),
];

/// Marker outlines in pixels, so that colour is never the only cue.
pub(crate) const SHAPES: [&[(i32, i32)]; 5] = [
    &[(-2, -4), (2, -4), (4, -2), (4, 2), (2, 4), (-2, 4), (-4, 2), (-4, -2)],
    &[(0, -5), (5, 4), (-5, 4)],
    &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    &[(0, -5), (5, 0), (0, 5), (-5, 0)],
    &[(0, 5), (5, -4), (-5, -4)],
];

const FONT: &str = "sans-serif";
const LEGEND_ROW: u32 = 22;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub x: f64,
    pub y: f64,
    /// Half the height of its confidence band.
    pub band: f64,
}

pub(crate) struct Curve {
    pub label: String,
    /// Chooses the colour and the marker.
    pub style: usize,
    pub dashed: bool,
    pub samples: Vec<Sample>,
}

impl Curve {
    pub fn new(label: &str, style: usize, samples: Vec<Sample>) -> Self {
        Self { label: label.to_owned(), style, dashed: false, samples }
    }

    fn colour(&self) -> RGBColor {
        COLOURS[self.style % COLOURS.len()]
    }

    fn marker(&self) -> Polygon<(i32, i32)> {
        Polygon::new(SHAPES[self.style % SHAPES.len()], self.colour().mix(if self.dashed { 0.5 } else { 1.0 }))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Bars {
    SideBySide,
    /// No two curves have a bar at the same x.
    Apart,
}

pub(crate) struct Panel {
    pub caption: String,
    pub curves: Vec<Curve>,
}

/// Panels on the same axes. Every panel has the same curves.
#[derive(Default)]
pub(crate) struct Chart {
    pub title: String,
    pub note: String,
    pub x_label: String,
    pub y_label: String,
    /// Bars at whole x, instead of lines.
    pub bars: Option<Bars>,
    /// The size of a lone panel in pixels, if not the usual one.
    pub size: Option<(u32, u32)>,
    pub panels: Vec<Panel>,
}

impl Chart {
    pub fn svg(&self) -> io::Result<String> {
        let mut svg = String::new();
        self.draw(&mut svg).map_err(io::Error::other)?;
        Ok(svg)
    }

    fn draw(&self, svg: &mut String) -> Drawn {
        let columns = if self.panels.len() == 4 { 2 } else { self.panels.len().clamp(1, 3) };
        let rows = self.panels.len().div_ceil(columns);
        let (panel_width, panel_height) = if columns == 1 { self.size.unwrap_or((720, 380)) } else { (400, 340) };
        let (width, body_height) = (panel_width * columns as u32, panel_height * rows as u32);
        let legend = self.panels.first().map_or(&[][..], |panel| &panel.curves);
        let entry_width =
            50 + 7 * legend.iter().map(|curve| shortened(&curve.label, 60).chars().count() as u32).max().unwrap_or(0);
        let per_row = ((width - 70) / entry_width).max(1);
        let head: Vec<_> =
            [(&self.title, 21), (&self.note, 15)].into_iter().filter(|(text, _)| !text.is_empty()).collect();
        let head_height = 26 * head.len() as u32;
        let height = head_height + body_height + LEGEND_ROW * (legend.len() as u32).div_ceil(per_row) + 8;

        let root = SVGBackend::with_string(svg, (width, height)).into_drawing_area();
        root.fill(&WHITE)?;
        for (line, (text, size)) in (0..).zip(head) {
            root.draw(&Text::new(
                shortened(text, width as usize * 2 / size as usize),
                (16, 12 + 26 * line),
                (FONT, size),
            ))?;
        }
        let (body, foot) = root.margin(head_height, 0, 0, 0).split_vertically(body_height);
        for (area, panel) in body.split_evenly((rows, columns)).iter().zip(&self.panels) {
            self.draw_panel(area, panel)?;
        }
        for (place, curve) in (0..).zip(legend) {
            self.draw_legend_entry(
                &foot,
                curve,
                ((70 + place % per_row * entry_width) as i32, (10 + place / per_row * LEGEND_ROW) as i32),
            )?;
        }
        root.present()
    }

    fn samples(&self) -> impl Iterator<Item = &Sample> {
        self.panels.iter().flat_map(|panel| &panel.curves).flat_map(|curve| &curve.samples)
    }

    fn draw_panel(&self, area: &Area<'_>, panel: &Panel) -> Drawn {
        let half_bar = if self.bars.is_some() { 0.5 } else { 0.0 };
        let xs = padded(self.samples().flat_map(|sample| [sample.x - half_bar, sample.x + half_bar]));
        let ys = padded(
            self.samples()
                .flat_map(|sample| [sample.y - sample.band, sample.y + sample.band])
                .chain(self.bars.map(|_| 0.0)),
        );
        let mut builder = ChartBuilder::on(area);
        if !panel.caption.is_empty() {
            builder.caption(shortened(&panel.caption, 50), (FONT, 16));
        }
        let mut chart = builder.margin(12).x_label_area_size(42).y_label_area_size(62).build_cartesian_2d(xs, ys)?;
        let whole = self.samples().all(|sample| sample.x.fract() == 0.0);
        let x_tick = |x: &f64| {
            if self.x_label.is_empty() || (whole && (x - x.round()).abs() > 1e-9) { String::new() } else { tick(x) }
        };
        (chart.configure_mesh().x_desc(&self.x_label).y_desc(&self.y_label))
            .x_label_formatter(&x_tick)
            .y_label_formatter(&tick)
            .label_style((FONT, 15))
            .axis_desc_style((FONT, 16))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .draw()?;

        for (place, curve) in panel.curves.iter().enumerate() {
            let (colour, points) = (curve.colour(), || curve.samples.iter().map(|sample| (sample.x, sample.y)));
            if self.bars.is_some() {
                let (width, place) = if self.bars == Some(Bars::SideBySide) {
                    (0.8 / panel.curves.len() as f64, place)
                } else {
                    (0.8, 0)
                };
                let left = |sample: &Sample| sample.x - 0.4 + width * place as f64;
                let fill = colour.mix(if curve.dashed { 0.5 } else { 1.0 }).filled();
                chart.draw_series(
                    curve.samples.iter().map(|s| Rectangle::new([(left(s), 0.0), (left(s) + width, s.y)], fill)),
                )?;
                // A bar narrower than a pixel would vanish.
                let spine = |s: &Sample| PathElement::new([0.0, s.y].map(|y| (left(s) + width / 2.0, y)), fill);
                chart.draw_series(
                    curve.samples.iter().filter(|sample| curve.samples.len() > 200 && sample.y > 0.0).map(spine),
                )?;
                let whisker = |s: &Sample| {
                    PathElement::new([-s.band, s.band].map(|band| (left(s) + width / 2.0, s.y + band)), BLACK)
                };
                chart.draw_series(curve.samples.iter().filter(|sample| sample.band > 0.0).map(whisker))?;
                continue;
            }
            if let [lone] = &curve.samples[..] {
                chart.draw_series([PathElement::new(
                    [-lone.band, lone.band].map(|band| (lone.x, lone.y + band)),
                    colour,
                )])?;
            }
            let upper = curve.samples.iter().map(|sample| (sample.x, sample.y + sample.band));
            let lower = curve.samples.iter().rev().map(|sample| (sample.x, sample.y - sample.band));
            chart.draw_series([Polygon::new(upper.chain(lower).collect::<Vec<_>>(), colour.mix(0.18))])?;
            if curve.dashed {
                chart.draw_series(DashedLineSeries::new(points(), 6, 4, colour.stroke_width(2)))?;
            } else {
                chart.draw_series(LineSeries::new(points(), colour.stroke_width(2)))?;
            }
            let spacing = if curve.samples.len() > 25 { curve.samples.len() / 10 } else { 1 };
            chart.draw_series(points().step_by(spacing).map(|at| EmptyElement::at(at) + curve.marker()))?;
        }
        Ok(())
    }

    fn draw_legend_entry(&self, area: &Area<'_>, curve: &Curve, (x, y): (i32, i32)) -> Drawn {
        if self.bars.is_some() {
            area.draw(&Rectangle::new(
                [(x + 12, y - 6), (x + 28, y + 6)],
                curve.colour().mix(if curve.dashed { 0.5 } else { 1.0 }).filled(),
            ))?;
        } else {
            let gap = if curve.dashed { 8 } else { 0 };
            for (from, to) in [(0, 14 - gap), (14 + gap, 28)] {
                area.draw(&PathElement::new([(x + from, y), (x + to, y)], curve.colour().stroke_width(2)))?;
            }
            area.draw(&(EmptyElement::at((x + 14, y)) + curve.marker()))?;
        }
        area.draw(&Text::new(shortened(&curve.label, 60), (x + 34, y - 5), (FONT, 15)))
    }
}

/// The range of `values` with a margin, and never so narrow or so wide that ticks cannot be found.
fn padded(values: impl Iterator<Item = f64>) -> Range<f64> {
    let bounds = values.map(|value| value.clamp(-1e100, 1e100)).fold(None, |bounds, value| {
        let (low, high): (f64, f64) = bounds.unwrap_or((value, value));
        Some((low.min(value), high.max(value)))
    });
    let (low, high) = bounds.unwrap_or((0.0, 1.0));
    let margin =
        if high - low > (1e-5 * high.abs()).max(1e-30) { 0.03 * (high - low) } else { (0.05 * high.abs()).max(1e-3) };
    (if low == 0.0 { 0.0 } else { low - margin })..high + margin
}

fn tick(value: &f64) -> String {
    if *value == 0.0 || (1e-4..1e6).contains(&value.abs()) {
        return ((value * 1e7).round() / 1e7 + 0.0).to_string();
    }
    format!("{value:.1e}")
}

/// At most `longest` characters, none of which XML forbids.
fn shortened(text: &str, longest: usize) -> String {
    let cut = (text.chars().count() > longest).then_some('…');
    text.chars().take(longest).map(|c| if c.is_control() { ' ' } else { c }).chain(cut).collect()
}
