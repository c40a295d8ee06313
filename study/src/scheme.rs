//! A method under a name.

use hcran_common::{Csi, Invalid, Model, Objective, Protocol, Scheduler, Settings};
use serde::{Deserialize, Serialize};

/// One of the methods that a study compares.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scheme {
    pub name: String,
    pub settings: Settings,
}

const WORDS: &[&str] = &["paper", "rtd", "best", "exact", "priced", "perfect", "proportional-fair"];
const KEYS: &[&str] = &["rho", "max-iterations", "restarts"];

impl Scheme {
    /// Reads `[NAME:]WORD+WORD+…`, where each word changes `base`: `paper` (or `rtd`), `best`, a scheduler, `exact`,
    /// `priced`, `perfect`, `proportional-fair`, `rho=X`, `max-iterations=N` or `restarts=N`.
    pub fn parse(text: &str, base: &Settings) -> Result<Self, Invalid> {
        let (name, words) = text.rsplit_once(':').unwrap_or((text, text));
        let mut settings = *base;
        let applied = words.split('+').try_for_each(|word| apply(&word.trim().to_lowercase(), &mut settings));
        applied.and_then(|()| settings.check()).map_err(|error| error.within(format_args!("scheme `{text}`")))?;
        Ok(Self { name: name.trim().to_owned(), settings })
    }

    /// `settings` under the shortest name that describes their method.
    pub fn named_after(settings: Settings) -> Self {
        let method = |settings: &Settings| (settings.scheduler, settings.model, settings.protocol);
        let mut words: Vec<String> = if method(&settings) == method(&Settings::best()) {
            vec!["best".to_owned()]
        } else {
            let changed = [
                settings.scheduler.map(|scheduler| scheduler.to_string()),
                (settings.model != Model::Paper).then(|| settings.model.to_string()),
                (settings.protocol != Protocol::Paper).then(|| settings.protocol.to_string()),
            ];
            changed.into_iter().flatten().collect()
        };
        words.extend((settings.csi != Csi::Estimated).then(|| settings.csi.to_string()));
        words.extend((settings.objective != Objective::Sum).then(|| settings.objective.to_string()));
        Self { name: if words.is_empty() { "paper".to_owned() } else { words.join("+") }, settings }
    }
}

fn apply(word: &str, settings: &mut Settings) -> Result<(), Invalid> {
    fn number<T: std::str::FromStr>(key: &str, text: &str) -> Result<T, Invalid> {
        text.trim().parse().map_err(|_| Invalid::field(key, format_args!("`{text}`"), "a number"))
    }
    let mut take_method =
        |of: Settings| (settings.scheduler, settings.model, settings.protocol) = (of.scheduler, of.model, of.protocol);
    match word.split_once('=').unwrap_or((word, "")) {
        ("paper" | "rtd", "") => take_method(Settings::default()),
        ("best", "") => take_method(Settings::best()),
        ("exact", "") => settings.model = Model::Exact,
        ("priced", "") => settings.protocol = Protocol::Priced,
        ("perfect", "") => settings.csi = Csi::Perfect,
        ("proportional-fair", "") => settings.objective = Objective::ProportionalFair,
        (key @ "rho", value) => settings.rho = number(key, value)?,
        (key @ "max-iterations", value) => settings.max_iterations = number(key, value)?,
        (key @ "restarts", value) => settings.restarts = number(key, value)?,
        _ => {
            settings.scheduler =
                Some(word.parse().map_err(|_| Invalid::unknown_key(word, &[WORDS, Scheduler::NAMES, KEYS].concat()))?)
        }
    }
    Ok(())
}
