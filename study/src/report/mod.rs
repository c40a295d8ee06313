//! One result as a page that needs nothing else: no script, no font and no network.

mod lead;
mod map;
#[doc(hidden)]
pub mod overview;
mod sequence;

use std::io;

use hcran_common::Objective;
use hcran_common::network::SiteKind;
use hcran_files::{Outcome, STARVED_SE, SlotOutcome, UserOutcome};

use crate::chart::{Bars, Chart, Curve, Panel, Sample};

const STYLE: &str = include_str!("style.css");
const CHART_SIZE: (u32, u32) = (960, 300);

const MAP: &str = "A line joins each user to the sites that serve it. Users with one mark send the same pilot. The numbers of \
                   sites are in italics.";
const CONVERGENCE: &str = "The nodes improve their beams in rounds of exchange. This is the sum of the users' bounds, which \
                           count all that the sites do not know as noise. A fair objective may lower it.";
const OVER_TIME: &str = "The bound is the SE that the sites could count on, given what they knew. The realised SE, if the \
                         result has it, is that on the true channels.";
const POWER: &str = "A site stays below its limit where more power would harm other users more than it helps its own.";
const MESSAGES: &str = "What the processes sent to each other. The backhaul joins the nodes that design beams, and the \
                        fronthaul joins a pool of baseband units (BBU) to its radio heads.";
const TABLE: &str = "Radio heads serve an RUE, and a macro base station serves a BUE. The three rates are in bit/s/Hz.";

/// The HTML of the page.
pub fn page(outcome: &Outcome) -> io::Result<String> {
    let is_live = outcome.timeline.is_some();
    let sections = [
        ("users", "SE per user", starved(outcome), users(outcome)?),
        ("map", "Sites, users, clusters and pilots", MAP.to_owned(), map::svg(outcome)),
        match is_live {
            true => ("slots", "SE over time", OVER_TIME.to_owned(), over_time(outcome)?),
            false => ("convergence", "Convergence", CONVERGENCE.to_owned(), convergence(outcome)?),
        },
        ("power", "Power per site", POWER.to_owned(), power(outcome)?),
        ("messages", "Messages", MESSAGES.to_owned(), sequence::svg(outcome)),
        ("table", "Users in figures", TABLE.to_owned(), Some(table(outcome))),
    ];
    let sections = sections.into_iter().filter_map(|(id, title, caption, content)| {
        Some(format!(
            "<section id=\"{id}\">\n<h2>{title}</h2>\n<p>{caption}</p>\n<figure>{}</figure>\n</section>\n",
            content?
        ))
    });
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>hcran result</title>\n<style>\n{STYLE}</style>\n</head>\n<body>\n<h1>hcran result</h1>\n{}\n{}</body>\n</html>\n",
        lead::html(outcome),
        sections.collect::<String>() + &lead::details(outcome)
    ))
}

/// Keeps a user's text from being read as markup.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

/// A user's realised SE, or its bound in a result that has no other.
fn se_of(user: &UserOutcome) -> Option<f64> {
    user.se_realised.or(user.se_bound)
}

fn is_starved(user: &UserOutcome) -> bool {
    se_of(user).is_some_and(|se| se < STARVED_SE)
}

/// A sentence that names the users with nothing, since their bars cannot.
fn starved(outcome: &Outcome) -> String {
    const MOST_NAMED: usize = 20;
    let users = outcome.users.iter().enumerate().filter(|(_, user)| is_starved(user));
    let users = Vec::from_iter(users.map(|(m, _)| m.to_string()));
    let who = match users.len() {
        0 => return "Every user gets at least 0.05 bit/s/Hz.".to_owned(),
        1 => format!("User {} gets", users[0]),
        2..=MOST_NAMED => format!("Users {} get", users.join(", ")),
        count => format!("{count} users get"),
    };
    let is_sum =
        outcome.method().objective == Objective::Sum && outcome.ending.is_some() && !outcome.method().is_baseline();
    let advice = " The highest sum may leave weak users out; <code>--objective proportional-fair</code> favours them.";
    format!("<strong class=\"starved\">{who} nothing.</strong>{}", if is_sum { advice } else { "" })
}

/// A curve through the values that there are.
fn curve(label: &str, style: usize, values: impl Iterator<Item = (usize, Option<f64>)>) -> Curve {
    Curve::new(label, style, values.filter_map(|(x, y)| Some(Sample { x: x as f64, y: y?, band: 0.0 })).collect())
}

fn chart([x_label, y_label]: [&str; 2], bars: Option<Bars>, mut curves: Vec<Curve>) -> io::Result<Option<String>> {
    curves.retain(|curve| !curve.samples.is_empty());
    if curves.is_empty() {
        return Ok(None);
    }
    let (x_label, y_label, panels) =
        (x_label.to_owned(), y_label.to_owned(), vec![Panel { caption: String::new(), curves }]);
    Chart { x_label, y_label, bars, size: Some(CHART_SIZE), panels, ..Chart::default() }.svg().map(Some)
}

fn convergence(outcome: &Outcome) -> io::Result<Option<String>> {
    let trace = (1..).zip(outcome.trace.iter().flatten().map(|round| Some(round.sum_se_bound)));
    chart(["Round", "Sum SE (bit/s/Hz)"], None, vec![curve("bound", 0, trace)])
}

fn over_time(outcome: &Outcome) -> io::Result<Option<String>> {
    /// More slots than this are shown as means of several.
    const MOST_POINTS: usize = 400;
    let (stride, slot_ms) =
        (outcome.slots.len().div_ceil(MOST_POINTS).max(1), outcome.timeline.unwrap_or_default().slot_ms);
    let of = |label: &str, style: usize, se: fn(&SlotOutcome) -> Option<f64>| {
        let sample = |(place, span): (usize, &[SlotOutcome])| {
            let (sum, count) = span.iter().filter_map(se).fold((0.0, 0.0), |(sum, count), se| (sum + se, count + 1.0));
            (count > 0.0).then(|| Sample { x: (place * stride) as f64 * slot_ms, y: sum / count, band: 0.0 })
        };
        Curve::new(label, style, outcome.slots.chunks(stride).enumerate().filter_map(sample).collect())
    };
    let curves = vec![of("bound", 0, |slot| slot.sum_se_bound), of("realised", 2, |slot| slot.sum_se_realised)];
    let x_label = if stride > 1 { format!("Time (ms), in means of {stride} slots") } else { "Time (ms)".to_owned() };
    chart([&x_label, "Sum SE (bit/s/Hz)"], None, curves)
}

fn users(outcome: &Outcome) -> io::Result<Option<String>> {
    /// More bars than this blur, so the users are ranked instead.
    const MOST_BARS: usize = 60;
    let bars = outcome.users.len() <= MOST_BARS;
    let of = |label: &str, style: usize, mut se: Vec<f64>| {
        if !bars {
            se.sort_by(f64::total_cmp);
        }
        curve(label, style, se.into_iter().map(Some).enumerate())
    };
    let ours = overview::user_se(outcome).map(|se| of("these beams", 0, se));
    let theirs =
        outcome.baseline.as_ref().map(|best| of(&format!("baseline ({})", best.beams), 1, best.se_realised.clone()));
    let curves = ours.into_iter().chain(theirs).collect();
    chart(
        [if bars { "User" } else { "Users, from the lowest SE to the highest" }, "SE (bit/s/Hz)"],
        bars.then_some(Bars::SideBySide),
        curves,
    )
}

fn power(outcome: &Outcome) -> io::Result<Option<String>> {
    let of = |label: &str, style: usize, kind: SiteKind| {
        let sites = outcome.sites.iter().enumerate().filter(|(_, site)| site.kind == kind);
        let limit_w = sites.clone().map(|(_, site)| site.max_power_w).fold(0.0, f64::max);
        curve(&format!("{label}, limit {limit_w:.2} W"), style, sites.map(|(k, site)| (k, site.power_w)))
    };
    chart(
        ["Site", "Transmit power (W)"],
        Some(Bars::Apart),
        vec![of("RRH", 0, SiteKind::Rrh), of("MBS", 1, SiteKind::Mbs)],
    )
}

fn table(outcome: &Outcome) -> String {
    let has_streams = outcome.users.iter().any(|user| user.streams.is_some());
    let row = |(m, user): (usize, &UserOutcome)| {
        let sites: Vec<String> = user.serving.iter().map(usize::to_string).collect();
        let labels = [
            m.to_string(),
            outcome.tier_name(user).to_owned(),
            sites.join(", "),
            user.pilot_names(),
            user.streams.unwrap_or(0).to_string(),
        ];
        let se = [user.se_bound, user.se_sampled, user.se_realised]
            .map(|se| se.map(|se| format!("{se:.3}")).unwrap_or_default());
        format!(
            "<tr{}>{}</tr>\n",
            if is_starved(user) { " class=\"starved\"" } else { "" },
            labels[..4 + usize::from(has_streams)]
                .iter()
                .chain(&se)
                .map(|cell| format!("<td>{cell}</td>"))
                .collect::<String>()
        )
    };
    let header = ["User", "Kind", "Sites", "Pilot", "Streams", "Bound", "Sampled", "Realised"];
    let (header, rows) = (
        String::from_iter(
            header.iter().filter(|&&name| has_streams || name != "Streams").map(|name| format!("<th>{name}</th>")),
        ),
        outcome.users.iter().enumerate().map(row).collect::<String>(),
    );
    let open = if outcome.users.len() <= 30 { " open" } else { "" };
    format!(
        "<details{open}><summary>{} users</summary>\n<table>\n<tr>{header}</tr>\n{rows}</table></details>",
        outcome.users.len()
    )
}
