//! A method under a name.

use hcran_common::{Clusters, Csi, Invalid, Model, Objective, Protocol, Settings};
use serde::{Deserialize, Serialize};

/// One of the methods that a study compares.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scheme {
    /// In the tables and the plots.
    pub name: String,
    /// The method.
    pub settings: Settings,
}

impl Scheme {
    /// Reads `[NAME:]WORD+WORD+…`, where each word changes `base`: `paper` (or `rtd`), `best`, a value of a
    /// setting such as `refined` or `proportional-fair`, or `KEY=VALUE` such as `restarts=8`.
    pub fn parse(text: &str, base: &Settings) -> Result<Self, Invalid> {
        let (name, words) = text.rsplit_once(':').unwrap_or((text, text));
        let mut settings = *base;
        let apply_all = |settings: &mut Settings| {
            words.split('+').try_for_each(|word| apply(&word.trim().to_lowercase(), settings))
        };
        let applied = apply_all(&mut settings);
        // What `base` says for another method is meant for the other schemes.
        let mut settings = base.lent_to(&settings);
        let applied = applied.and_then(|()| apply_all(&mut settings));
        applied.and_then(|()| settings.check()).map_err(|error| error.within(format_args!("scheme `{text}`")))?;
        Ok(Self { name: name.trim().to_owned(), settings })
    }

    /// `settings` under the shortest name that describes their method.
    pub fn named_after(settings: Settings) -> Self {
        let method = |settings: &Settings| (settings.scheduler, settings.model, settings.protocol);
        let mut words: Vec<String> = if method(&settings) == method(&Settings::best()) {
            vec!["best".to_owned()]
        } else if method(&settings) == (Settings::best().scheduler, Settings::best().model, Protocol::Tracking) {
            vec!["best+tracking".to_owned()]
        } else {
            let changed = [
                settings.scheduler.map(|scheduler| scheduler.to_string()),
                (settings.model != Model::Paper).then(|| settings.model.to_string()),
                (settings.protocol != Protocol::Paper).then(|| settings.protocol.to_string()),
            ];
            changed.into_iter().flatten().collect()
        };
        words.extend((settings.clusters != Clusters::Given).then(|| settings.clusters.to_string()));
        words.extend((settings.csi != Csi::Estimated).then(|| settings.csi.to_string()));
        words.extend((settings.objective != Objective::Sum).then(|| settings.objective.to_string()));
        words.extend(settings.estimator.map(|estimator| estimator.to_string()));
        words.extend(settings.neighbour_db.map(|db| format!("neighbour_db={db}")));
        words.extend(settings.streams.map(|most| format!("streams={most}")));
        words.extend(settings.is_baseline().then(|| settings.beams.to_string()));
        Self { name: if words.is_empty() { "paper".to_owned() } else { words.join("+") }, settings }
    }
}

fn apply(word: &str, settings: &mut Settings) -> Result<(), Invalid> {
    let tracks = settings.protocol == Protocol::Tracking;
    let mut take_method =
        |of: Settings| (settings.scheduler, settings.model, settings.protocol) = (of.scheduler, of.model, of.protocol);
    let key_of_word = Settings::KEYS.iter().find(|(_, words)| words.contains(&word));
    match (word, word.split_once('='), key_of_word) {
        ("paper" | "rtd", ..) => take_method(Settings::default()),
        ("best", ..) => {
            take_method(Settings::best());
            settings.protocol = if tracks { Protocol::Tracking } else { settings.protocol };
        }
        (_, Some((key, value)), _) => settings.set(key, value)?,
        (_, None, Some((key, _))) => settings.set(key, word)?,
        (_, None, None) => {
            let words = Settings::KEYS.iter().flat_map(|(_, words)| words.iter().copied());
            let known: Vec<&str> =
                words.filter(|&word| word != "paper").chain(["paper", "best", "KEY=VALUE"]).collect();
            return Err(Invalid::unknown_key(word, &known));
        }
    }
    Ok(())
}
