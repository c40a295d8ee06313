//! The ledger as a sequence diagram: one arrow for each kind of message and direction.

use hcran_files::Outcome;

use super::escape;

const LIFELINES: [(&str, &str); 4] =
    [("rrh", "RRHs"), ("bbu", "BBU pool"), ("mbs", "MBSs"), ("coordinator", "Coordinator")];
const REPEATED: [&str; 14] = [
    "round",
    "equalisers",
    "beams",
    "prices",
    "leaks",
    "report",
    "collect",
    "slot-pilots",
    "slot-weights",
    "news",
    "slot-reports",
    "measure",
    "measurements",
    "replan",
];
const ROW: usize = 24;

/// The messages of one kind between two lifelines.
struct Arrow<'a> {
    link: &'a str,
    kind: &'a str,
    ends: [usize; 2],
    count: u64,
    bytes: u64,
}

fn arrows(outcome: &Outcome) -> Vec<Arrow<'_>> {
    let mut arrows: Vec<Arrow<'_>> = Vec::new();
    for row in outcome.messages.iter().flatten() {
        let ends = [&row.from, &row.to]
            .map(|name| LIFELINES.iter().position(|(start, _)| name.starts_with(start)).unwrap_or(2));
        match arrows.iter_mut().find(|arrow| (arrow.kind, arrow.ends) == (&row.kind, ends)) {
            Some(arrow) => {
                (arrow.count, arrow.bytes) =
                    (arrow.count.saturating_add(row.count), arrow.bytes.saturating_add(row.bytes))
            }
            None => arrows.push(Arrow { link: &row.link, kind: &row.kind, ends, count: row.count, bytes: row.bytes }),
        }
    }
    arrows
}

pub(super) fn svg(outcome: &Outcome) -> Option<String> {
    let arrows = arrows(outcome);
    if arrows.is_empty() {
        return outcome.messages.as_ref().map(|_| {
            "<p>None: <code>solve</code> works in one process. Use <code>hcran run</code> to see them.</p>".to_owned()
        });
    }
    let (x_of, y_of) = (|lifeline: usize| 110 + 140 * lifeline as i64, |row: usize| 52 + ROW * row);
    let height = y_of(arrows.len());
    let mut svg = String::new();
    let repeated = |arrow: &Arrow<'_>| REPEATED.contains(&arrow.kind);
    if let Some((first, last)) = arrows.iter().position(repeated).zip(arrows.iter().rposition(repeated)) {
        let (top, rows) = (y_of(first) - ROW / 2, ROW * (last - first + 1));
        svg += &format!(
            "<rect x='0' y='{top}' width='960' height='{rows}' fill='#f3f5f7'/><text x='6' y='{}'>{}</text>",
            top + 16,
            if outcome.timeline.is_some() { "over the slots" } else { "every round" }
        );
    }
    for (lifeline, (_, name)) in
        LIFELINES.iter().enumerate().filter(|(lifeline, _)| arrows.iter().any(|arrow| arrow.ends.contains(lifeline)))
    {
        svg += &format!(
            "<text x='{0}' y='20' text-anchor='middle'>{name}</text><path d='M{0} 30V{height}' stroke='#bbb'/>",
            x_of(lifeline)
        );
    }
    let columns = |y: usize, [link, kind, count, bytes]: [&str; 4]| {
        format!(
            "<text x='580' y='{y}'>{link}</text><text x='665' y='{y}'>{kind}</text>\
             <text x='850' y='{y}' text-anchor='end'>{count}</text><text x='950' y='{y}' text-anchor='end'>{bytes}</text>"
        )
    };
    svg += &columns(20, ["Link", "Kind", "Total count", "Total bytes"]);
    for (row, arrow) in arrows.iter().enumerate() {
        let ([from, to], y) = (arrow.ends.map(x_of), y_of(row));
        let (colour, width) = match arrow.link {
            "backhaul" => ("#D55E00", 2.5),
            "fronthaul" => ("#0072B2", 2.5),
            _ => ("#555", 1.0),
        };
        let path = if from == to { format!("M{from} {}h40v10H{to}", y - 6) } else { format!("M{from} {y}H{to}") };
        let (tip, back) = (if from == to { y + 4 } else { y }, if to > from { -9 } else { 9 });
        svg += &format!("<g class='arrow'><path d='{path}' fill='none' stroke='{colour}' stroke-width='{width}'/>");
        svg += &format!("<path d='M{to} {tip}l{back} -5v10z' fill='{colour}'/>");
        svg += &columns(
            y + 4,
            [&escape(arrow.link), &escape(arrow.kind), &arrow.count.to_string(), &arrow.bytes.to_string()],
        );
        svg += "</g>";
    }
    Some(format!(
        "<svg class='drawing' viewBox='0 0 960 {height}' width='960' role='img'>{svg}</svg>\n\
         <p>Counts and bytes are totals over the whole run and all processes of a kind, without retries.</p>"
    ))
}
