//! One result as a page that needs nothing else: no script, no font and no network.

mod map;
mod sequence;

use std::io;

use hcran_common::network::SiteKind;
use hcran_common::{Clusters, Objective};
use hcran_files::{Outcome, SlotOutcome, UserOutcome};

use crate::chart::{Bars, Chart, Curve, Panel, Sample};

const STYLE: &str = include_str!("style.css");
const CHART_SIZE: (u32, u32) = (960, 300);

/// The HTML of the page.
pub fn page(outcome: &Outcome) -> io::Result<String> {
    let sections = [
        ("map", "Sites, users, clusters and pilots", map::svg(outcome)),
        if outcome.timeline.is_some() {
            ("slots", "SE over time", over_time(outcome)?)
        } else {
            ("convergence", "Convergence", convergence(outcome)?)
        },
        ("users", "SE per user", users(outcome)?),
        ("power", "Power per site", power(outcome)?),
        ("messages", "Messages", sequence::svg(outcome)),
        ("table", "Users in figures", Some(table(outcome))),
    ];
    let sections = sections.map(|(id, title, content)| {
        let content = content.unwrap_or_else(|| "<p>This result does not have them.</p>".to_owned());
        format!("<section id=\"{id}\">\n<h2>{title}</h2>\n{content}\n</section>\n")
    });
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>hcran result</title>\n<style>\n{STYLE}</style>\n</head>\n<body>\n<h1>hcran result</h1>\n{}\n{}</body>\n</html>\n",
        headline(outcome),
        sections.concat()
    ))
}

/// Keeps a user's text from being read as markup.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

fn headline(outcome: &Outcome) -> String {
    let mut about = vec![format!("{} users", outcome.users.len()), format!("{} sites", outcome.sites.len())];
    if let Some(settings) = &outcome.settings {
        let method = &settings.method;
        about.extend(settings.input.iter().map(|input| format!("input {input}")));
        about.extend(settings.set.iter().cloned());
        about.extend(method.scheduler.map(|scheduler| format!("scheduler {scheduler}")));
        about.push(format!(
            "model {}, protocol {}, CSI {}, objective {}",
            method.model, method.protocol, method.csi, method.objective
        ));
        about.extend((method.objective == Objective::AlphaFair).then(|| format!("α = {}", method.alpha)));
        about.extend(method.neighbour_db.map(|db| format!("links from {db} dB above the noise")));
        about.extend(method.replan_every.map(|slots| format!("a new plan every {slots} slots")));
        about.extend(method.is_baseline().then(|| format!("beams {}", method.beams)));
        about.extend(
            (method.clusters != Clusters::Given)
                .then(|| format!("clusters {} within {} dB", method.clusters, method.cluster_db)),
        );
    }
    about.extend(outcome.seed.map(|seed| format!("seed {seed}")));
    about.push(format!("hcran {}", outcome.version));

    let se = |sum: Option<f64>| sum.map(|sum| format!("{sum:.2}"));
    let (counted, count) = match outcome.timeline {
        Some(_) => ("Slots", Some(outcome.slots.len().to_string())),
        None => ("Rounds", outcome.iterations.map(|rounds| rounds.to_string())),
    };
    let figures = [
        ("Sum SE, bound (bit/s/Hz)", se(outcome.sum_se_bound)),
        ("Sum SE, sampled (bit/s/Hz)", se(outcome.sum_se_sampled)),
        ("Sum SE, realised (bit/s/Hz)", se(outcome.sum_se_realised)),
        (counted, count.zip(outcome.ending_name()).map(|(count, ending)| format!("{count} <small>{ending}</small>"))),
        (
            "Max-min ceiling (bit/s/Hz)",
            outcome
                .ceiling
                .zip(outcome.gap)
                .map(|(ceiling, gap)| format!("{ceiling:.3} <small>gap {:.2}%</small>", 100.0 * gap)),
        ),
        ("Fronthaul links", outcome.fronthaul_links.map(|links| links.to_string())),
        ("Handovers", outcome.handovers.map(|count| count.to_string())),
        ("Late slots", outcome.late_slots.map(|late| late.to_string())),
        ("Pilots (symbols)", Some(outcome.pilots.to_string())),
        ("Sum MSE (dB)", (outcome.sum_mse > 0.0).then(|| format!("{:.1}", 10.0 * outcome.sum_mse.log10()))),
    ];
    let cards: String = figures
        .into_iter()
        .filter_map(|(name, value)| Some(format!("<div><dt>{name}</dt><dd>{}</dd></div>", value?)))
        .collect();
    let warnings: String = outcome
        .warnings
        .iter()
        .map(|warning| format!("<p><strong>Warning:</strong> {}.</p>\n", escape(warning)))
        .collect();
    format!("<p>{}</p>\n{warnings}<dl>{cards}</dl>", escape(&about.join(" · ")))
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
    chart(["Round", "Sum SE (bit/s/Hz)"], None, vec![curve("Theorem 1's bound, for the best beams so far", 0, trace)])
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
    let of = |label: &str, style: usize, se: fn(&UserOutcome) -> Option<f64>| {
        let mut values: Vec<Option<f64>> = outcome.users.iter().map(se).collect();
        if !bars {
            values.sort_by(|a, b| a.unwrap_or(0.0).total_cmp(&b.unwrap_or(0.0)));
        }
        curve(label, style, values.into_iter().enumerate())
    };
    let curves = vec![
        of("bound", 0, |user| user.se_bound),
        of("sampled", 1, |user| user.se_sampled),
        of("realised", 2, |user| user.se_realised),
    ];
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
            "<tr>{}</tr>\n",
            labels[..4 + usize::from(has_streams)]
                .iter()
                .chain(&se)
                .map(|cell| format!("<td>{cell}</td>"))
                .collect::<String>()
        )
    };
    let header =
        ["User", "Kind", "Sites", "Pilot", "Streams", "Bound (bit/s/Hz)", "Sampled (bit/s/Hz)", "Realised (bit/s/Hz)"];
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
