//! Keeps a command from overwriting its own input, or one output with another.

use std::path::{Path, PathBuf};

use hcran_files::atomic::destination;

use crate::Invalid;

/// Refuses an output that is the same file as an input or an earlier output. A device such as /dev/null may repeat.
pub fn keep_apart(
    inputs: impl IntoIterator<Item = impl AsRef<Path>>,
    outputs: impl IntoIterator<Item = impl AsRef<Path>>,
) -> Result<(), Invalid> {
    let source = |input: &Path| destination(if input == Path::new("-") { Path::new("/dev/stdin") } else { input });
    let mut taken: Vec<PathBuf> = inputs.into_iter().map(|input| source(input.as_ref())).collect();
    for output in outputs {
        let target = destination(output.as_ref());
        if taken.contains(&target) && (target.is_file() || !output.as_ref().exists()) {
            return Err(Invalid::new("this command also reads it, or writes it twice; choose another name")
                .within(output.as_ref().display()));
        }
        taken.push(target);
    }
    Ok(())
}
