//! The words at the top and at the bottom of the page.

use hcran_common::Objective;
use hcran_files::Outcome;

use super::escape;
use super::overview::{self, Figure};

/// The leading figures beside the baseline's, the warnings and the assumptions.
pub(super) fn html(outcome: &Outcome) -> String {
    let card = |Figure { name, value, baseline, meaning }: Figure| {
        let baseline = baseline.map(|value| format!(" <small>baseline {value}</small>")).unwrap_or_default();
        format!("<div><dt>{name}</dt><dd>{value}{baseline}</dd><dd class=\"meaning\">{meaning}</dd></div>")
    };
    let cards: String = overview::figures(outcome).into_iter().map(card).collect();
    let verdict = overview::verdict(outcome).or_else(|| {
        let advice =
            "No baseline was run. <code>--compare yes</code>, or <code>compare=True</code> in Python, adds one.";
        outcome.sum_se_realised.map(|_| advice.to_owned())
    });
    let warning = |warning: &String| format!("<p><strong>Warning:</strong> {}.</p>\n", escape(warning));
    let assumptions = overview::assumptions(outcome).into_iter().map(|(name, line)| row(name, &escape(&line)));
    format!(
        "<p>{}</p>\n<dl>{cards}</dl>\n<p class=\"verdict\">{}</p>\n{}<h2>Assumptions</h2>\n<table class=\"words\">\n{}</table>",
        escape(&origin(outcome)),
        verdict.unwrap_or_default(),
        outcome.warnings.iter().map(warning).collect::<String>(),
        assumptions.chain(method(outcome).map(|line| row("Method", &line))).collect::<String>()
    )
}

fn row(name: &str, text: &str) -> String {
    format!("<tr><th>{name}</th><td>{text}</td></tr>\n")
}

fn origin(outcome: &Outcome) -> String {
    let mut about = vec![format!("{} users", outcome.users.len()), format!("{} sites", outcome.sites.len())];
    if let Some(settings) = &outcome.settings {
        about.extend(settings.input.iter().map(|input| format!("input {input}")).chain(settings.set.iter().cloned()));
    }
    about.extend(outcome.seed.map(|seed| format!("seed {seed}")));
    about.push(format!("hcran {}", outcome.version));
    about.join(" · ")
}

fn method(outcome: &Outcome) -> Option<String> {
    let method = outcome.settings.as_ref()?.method;
    let mut parts = Vec::from_iter(method.scheduler.map(|scheduler| format!("scheduler {scheduler}")));
    parts.push(format!("model {}", method.model));
    if method.is_baseline() {
        parts.push(format!("beams {}", method.beams));
    } else if outcome.ending_name().is_some() {
        parts.push(format!("protocol {}, objective {}", method.protocol, method.objective));
    }
    parts.extend((method.objective == Objective::AlphaFair).then(|| format!("α = {}", method.alpha)));
    parts.extend(method.neighbour_db.map(|db| format!("links from {db} dB above the noise")));
    parts.extend((method.bundle > 1).then(|| format!("{} subcarriers to a set of weights", method.bundle)));
    parts.extend(outcome.quantisation.map(|quantisation| format!("weights of {} bits", quantisation.bits)));
    let delay = outcome.timeline.map(|timeline| timeline.delay_slots).filter(|&slots| slots > 0);
    parts.extend(delay.map(|slots| format!("a backhaul delay of {slots} slots")));
    Some(parts.join(", "))
}

/// The other figures of the result, each with its meaning.
pub(super) fn details(outcome: &Outcome) -> String {
    let se = |sum: Option<f64>| sum.map(|sum| format!("{sum:.2} bit/s/Hz"));
    let count = |count: Option<usize>| count.map(|count| count.to_string());
    let ended =
        |count: Option<usize>| count.zip(outcome.ending_name()).map(|(count, ending)| format!("{count}, {ending}"));
    let ceiling = outcome
        .ceiling
        .zip(outcome.gap)
        .map(|(ceiling, gap)| format!("{ceiling:.3} bit/s/Hz, gap {:.2}%", 100.0 * gap));
    let error_db = (outcome.sum_mse > 0.0).then(|| format!("{:.1} dB", 10.0 * outcome.sum_mse.log10()));
    let figures = [
        (
            "Bound",
            se(outcome.sum_se_bound),
            "The sum SE that the beams were designed for, with all that is unknown as noise.",
        ),
        ("Sampled", se(outcome.sum_se_sampled), "The mean sum SE over the channels that fit the received pilots."),
        ("Realised", se(outcome.sum_se_realised), "The sum SE on the true channels."),
        match outcome.timeline {
            Some(_) => ("Slots", ended(Some(outcome.slots.len())), "Each has new channels and new beams."),
            None => ("Rounds", ended(outcome.iterations), "The exchanges between the nodes, and why they ended."),
        },
        ("Ceiling", ceiling, "No beams can give every user more than this times its weight."),
        ("Fronthaul links", count(outcome.fronthaul_links), "The pairs of a radio head and a user that it serves."),
        ("Handovers", count(outcome.handovers), "The changes of a user's serving sites."),
        ("Late slots", count(outcome.late_slots), "The slots that some node finished late or missed."),
        ("Sum MSE", error_db, "The mean square error of all serving channels' estimates, as a power gain."),
    ];
    let rows = figures
        .into_iter()
        .filter_map(|(name, value, meaning)| Some(row(name, &format!("<b>{}.</b> {meaning}", value?))));
    format!("<h2>More figures</h2>\n<table class=\"words\">\n{}</table>\n", rows.collect::<String>())
}
