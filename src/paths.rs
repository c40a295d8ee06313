//! Keeps a command from overwriting its own input, or one output with another.

use std::path::{Path, PathBuf};

use hcran_common::Invalid;

/// Refuses an output that is the same file as an input or an earlier output. A device such as /dev/null may repeat.
pub fn keep_apart<'a>(
    inputs: impl IntoIterator<Item = &'a Path>,
    outputs: impl IntoIterator<Item = &'a Path>,
) -> Result<(), Invalid> {
    let resolved =
        |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.to_owned());
    let mut taken: Vec<PathBuf> = inputs.into_iter().map(resolved).collect();
    for output in outputs.into_iter().filter(|output| output.is_file() || !output.exists()) {
        if taken.contains(&resolved(output)) {
            return Err(Invalid::new("this command also reads it, or writes it twice; choose another name")
                .within(output.display()));
        }
        taken.push(resolved(output));
    }
    Ok(())
}
