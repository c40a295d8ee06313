//! The network from above.

use std::collections::BTreeSet;

use hcran_common::network::SiteKind;
use hcran_files::{Outcome, UserOutcome};

use crate::chart::{COLOURS, SHAPES};

type Point = [f64; 2];

/// The side of the map and its left margin, in pixels.
const SIDE: f64 = 700.0;
const LEFT: f64 = 70.0;
const TOP: f64 = 10.0;
/// With more users than this, their numbers are left to the tooltips.
const MOST_TAGS: usize = 40;
/// The same for sites. The idle ones lose theirs first.
const MOST_SITE_TAGS: usize = 200;
/// The legend stands below the map, in columns.
const LEGEND_COLUMNS: usize = 3;
const LEGEND_ROW: usize = 28;

/// Turns metres into pixels, the same way along both axes.
struct Frame {
    corner_m: Point,
    span_m: f64,
}

impl Frame {
    fn around(points: &[Point]) -> Option<Self> {
        let bounds = |axis: usize| {
            let along = points.iter().map(move |point| point[axis]);
            along.clone().reduce(f64::min).zip(along.reduce(f64::max))
        };
        let bounds = [bounds(0)?, bounds(1)?];
        let span_m = 1.1 * bounds.iter().map(|(low, high)| high - low).fold(10.0, f64::max);
        Some(Self { corner_m: bounds.map(|(low, high)| (low + high - span_m) / 2.0), span_m }).filter(|_| span_m < 1e10)
    }

    fn pixel(&self, [x, y]: Point) -> Point {
        [LEFT + SIDE * (x - self.corner_m[0]) / self.span_m, TOP + SIDE * (1.0 - (y - self.corner_m[1]) / self.span_m)]
    }

    fn axes(&self) -> String {
        let decade = 10_f64.powf((self.span_m / 8.0).log10().floor());
        let step_m = [1.0, 2.0, 5.0]
            .map(|step| step * decade)
            .into_iter()
            .find(|step| self.span_m / step <= 9.0)
            .unwrap_or(10.0 * decade);
        let ticks = |axis: usize| {
            let first = (self.corner_m[axis] / step_m).ceil();
            (0..10)
                .map(move |n| (first + f64::from(n)) * step_m + 0.0)
                .filter(move |at| *at <= self.corner_m[axis] + self.span_m)
        };
        let (right, bottom) = (LEFT + SIDE, TOP + SIDE);
        let mut svg = format!("<rect x='{LEFT}' y='{TOP}' width='{SIDE}' height='{SIDE}' fill='none' stroke='#444'/>");
        for (metres, x) in ticks(0).map(|metres| (metres, self.pixel([metres, 0.0])[0])) {
            svg += &format!(
                "<path d='M{x:.1} {TOP}V{bottom}' stroke='#eee'/><text x='{x:.1}' y='{}' text-anchor='middle'>{metres}</text>",
                bottom + 18.0
            );
        }
        for (metres, y) in ticks(1).map(|metres| (metres, self.pixel([0.0, metres])[1])) {
            svg += &format!(
                "<path d='M{LEFT} {y:.1}H{right}' stroke='#eee'/><text x='{}' y='{:.1}' text-anchor='end'>{metres}</text>",
                LEFT - 6.0,
                y + 4.0
            );
        }
        svg += &format!("<text x='{}' y='{}' text-anchor='middle'>x (m)</text>", LEFT + SIDE / 2.0, bottom + 40.0);
        svg + &format!(
            "<text transform='translate(18 {}) rotate(-90)' text-anchor='middle'>y (m)</text>",
            TOP + SIDE / 2.0
        )
    }
}

/// `None` if nothing has a position.
pub(super) fn svg(outcome: &Outcome) -> Option<String> {
    let positions = outcome.sites.iter().map(|site| site.position_m).chain(outcome.users.iter().map(last_place));
    let positions: Vec<Point> = positions.flatten().collect();
    let ways = outcome.users.iter().flat_map(|user| &user.route_m);
    let frame = Frame::around(&Vec::from_iter(positions.iter().chain(ways).copied()))?;
    let site_at = |k: usize| Some(frame.pixel(outcome.sites.get(k)?.position_m?));
    let users =
        || outcome.users.iter().enumerate().filter_map(|(m, user)| Some((m, user, frame.pixel(last_place(user)?))));
    let few = outcome.users.len() <= MOST_TAGS;
    let size = if few { 1.5 } else { 0.85 };

    let mut svg = frame.axes();
    svg.extend(outcome.users.iter().map(|user| route(&frame, user, outcome.slots.len())));
    for (_, user, at) in users() {
        svg.extend(user.serving.iter().filter_map(|&k| Some(link(at, site_at(k)?, outcome.sites[k].kind))));
    }
    let mut taken: Vec<Point> = positions.iter().map(|&point| frame.pixel(point)).collect();
    let serving = BTreeSet::from_iter(outcome.users.iter().flat_map(|user| &user.serving));
    for (k, at) in (0..outcome.sites.len()).filter_map(|k| Some((k, site_at(k)?))) {
        let active = serving.contains(&k);
        if outcome.sites.len() <= MOST_SITE_TAGS / 2 || (active && serving.len() <= MOST_SITE_TAGS) {
            svg += &tag(if active { "site-tag" } else { "site-tag idle" }, k, at, &mut taken);
        }
        svg += &format!(
            "<g class='site'><title>site {k}</title>{}</g>",
            site_mark(at, outcome.sites[k].kind, active, size)
        );
    }
    for (m, user, at) in users() {
        svg.extend(super::is_starved(user).then(|| starved_mark(at, size)));
        let without = if user.serving.is_empty() { "unserved" } else { "no pilot" };
        let pilot = user.pilot.map_or_else(|| without.to_owned(), |pilot| format!("pilot {pilot}"));
        svg += &format!("<g class='user'><title>user {m}, {pilot}</title>{}</g>", user_mark(at, user.pilot, size));
        if few {
            svg += &tag("tag", m, at, &mut taken);
        }
    }
    let (legend, rows) = legend(outcome);
    Some(format!(
        "<svg class='drawing' viewBox='0 0 790 {}' width='790' role='img'>{svg}{legend}</svg>",
        780 + LEGEND_ROW * rows
    ))
}

fn starved_mark([x, y]: Point, size: f64) -> String {
    format!("<circle cx='{x:.1}' cy='{y:.1}' r='{:.1}' fill='none' stroke='#b91c1c' stroke-width='2'/>", 7.5 * size)
}

fn last_place(user: &UserOutcome) -> Option<Point> {
    user.route_m.last().copied().or(user.position_m)
}

/// The way that a user has gone in so many `slots`, with a dot for each handover.
fn route(frame: &Frame, user: &UserOutcome, slots: usize) -> String {
    let points = Vec::from_iter(user.route_m.iter().map(|&at| frame.pixel(at)));
    if points.len() < 2 {
        return String::new();
    }
    let place = |&slot: &usize| {
        let along = (slot as f64 / slots as f64).min(1.0) * (points.len() - 1) as f64;
        let piece = (along as usize).min(points.len() - 2);
        [0, 1]
            .map(|axis| points[piece][axis] + (along - piece as f64) * (points[piece + 1][axis] - points[piece][axis]))
    };
    let dots = BTreeSet::from_iter(user.handover_slots.iter().map(place).map(|at| handover_mark(at.map(f64::round))));
    format!("<g class='route'>{}{}</g>", way(&points), String::from_iter(dots))
}

fn way(points: &[Point]) -> String {
    let points: String = points.iter().map(|[x, y]| format!("{x:.1},{y:.1} ")).collect();
    format!("<polyline points='{points}' fill='none' stroke='#9cc3e0' stroke-width='2'/>")
}

fn handover_mark([x, y]: Point) -> String {
    format!("<circle cx='{x}' cy='{y}' r='1.8' fill='#c2410c'/>")
}

fn link([x1, y1]: Point, [x2, y2]: Point, kind: SiteKind) -> String {
    let dashes = if kind == SiteKind::Mbs { "4 3" } else { "none" };
    format!("<path d='M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}' stroke='#888' stroke-dasharray='{dashes}'/>")
}

fn site_mark([x, y]: Point, kind: SiteKind, active: bool, size: f64) -> String {
    let colour = if active { "#222" } else { "#ccc" };
    let mark = match kind {
        SiteKind::Rrh => format!("<path d='M-3 0H3M0-3V3' stroke='{colour}' stroke-width='1.3'/>"),
        SiteKind::Mbs => {
            "<circle r='6' fill='#fff' stroke='#222' stroke-width='1.3'/><circle r='2' fill='#222'/>".to_owned()
        }
    };
    format!("<g transform='translate({x:.1} {y:.1}) scale({size})'>{mark}</g>")
}

/// Each pilot has its own pair of colour and shape, up to 35 of them.
fn user_mark([x, y]: Point, pilot: Option<usize>, size: f64) -> String {
    let colour = pilot.map(|pilot| COLOURS[pilot % COLOURS.len()]);
    let paint = colour
        .map_or_else(|| "fill='#fff' stroke='#222'".to_owned(), |c| format!("fill='rgb({},{},{})'", c.0, c.1, c.2));
    let points: String = SHAPES[pilot.unwrap_or(0) % SHAPES.len()].iter().map(|(x, y)| format!("{x},{y} ")).collect();
    format!("<polygon transform='translate({x:.1} {y:.1}) scale({size})' points='{points}' {paint}/>")
}

/// A user's or a site's number, on the side that is farthest from everything drawn so far.
fn tag(class: &str, number: usize, [x, y]: Point, taken: &mut Vec<Point>) -> String {
    let sides = (0..8)
        .map(|side| f64::from(side) * std::f64::consts::FRAC_PI_4)
        .map(|angle| [x + 17.0 * angle.cos(), y - 17.0 * angle.sin()]);
    let room = |at: &Point| {
        taken
            .iter()
            .filter(|&&other| other != [x, y])
            .map(|other| (other[0] - at[0]).hypot(other[1] - at[1]))
            .fold(1e3, f64::min)
    };
    let [x, y] = sides.max_by(|a, b| room(a).total_cmp(&room(b))).unwrap_or([x, y]);
    taken.push([x, y]);
    format!("<text class='{class}' x='{x:.1}' y='{:.1}' text-anchor='middle'>{number}</text>", y + 4.0)
}

/// With its rows.
fn legend(outcome: &Outcome) -> (String, usize) {
    const MOST_PILOTS: usize = 26;
    let pilots: BTreeSet<Option<usize>> = outcome.users.iter().map(|user| user.pilot).collect();
    let mut entries = vec![
        (site_mark([0.0; 2], SiteKind::Mbs, true, 1.2), "MBS".to_owned()),
        (site_mark([0.0; 2], SiteKind::Rrh, true, 1.5), "RRH".to_owned()),
        (site_mark([0.0; 2], SiteKind::Rrh, false, 1.5), "idle RRH".to_owned()),
        (link([-10.0, 0.0], [10.0, 0.0], SiteKind::Rrh), "RRH serves user".to_owned()),
        (link([-10.0, 0.0], [10.0, 0.0], SiteKind::Mbs), "MBS serves user".to_owned()),
    ];
    if outcome.users.iter().any(|user| !user.route_m.is_empty()) {
        entries.push((way(&[[-10.0, 0.0], [10.0, 0.0]]), "a user's route".to_owned()));
        entries.extend(outcome.handovers.map(|_| (handover_mark([0.0; 2]), "handover".to_owned())));
    }
    let has_starved = outcome.users.iter().any(super::is_starved);
    entries.extend(has_starved.then(|| (starved_mark([0.0; 2], 1.2), "user with nothing".to_owned())));
    let name = |pilot: Option<usize>| {
        let without = if outcome.pilots == 0 { "user" } else { "unserved user" };
        pilot.map_or_else(|| without.to_owned(), |pilot| format!("user on pilot {pilot}"))
    };
    entries.extend(pilots.iter().take(MOST_PILOTS).map(|&pilot| (user_mark([0.0; 2], pilot, 1.3), name(pilot))));
    entries.extend((pilots.len() > MOST_PILOTS).then(|| (String::new(), "more in the table".to_owned())));
    let entry = |(place, (mark, name)): (usize, &(String, String))| {
        format!(
            "<g transform='translate({} {})'>{mark}<text x='18' y='4'>{name}</text></g>",
            80 + 235 * (place % LEGEND_COLUMNS),
            785 + LEGEND_ROW * (place / LEGEND_COLUMNS)
        )
    };
    (entries.iter().enumerate().map(entry).collect(), entries.len().div_ceil(LEGEND_COLUMNS))
}
