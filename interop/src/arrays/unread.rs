//! Forms that are not read, each with the line that converts it.

use hcran_common::Invalid;

pub(crate) const OCTAVE: &str = "Octave's own format. In Octave: load FILE; save -v7 new.mat";
pub(super) const PICKLE: &str = "pickled Python objects, which hcran never unpickles since that can run code. If you \
    trust the file, in Python: x = np.load(FILE, allow_pickle=True); np.save('H.npy', np.stack(x)). For DeepMIMO's \
    dictionaries, stack [bs['user']['channel'] for bs in x]; for a lone dictionary, np.savez('H.npz', **x.item())";
pub(super) const TORCH: &str =
    "a PyTorch file, which is a pickle. In Python: np.save('H.npy', torch.load(FILE).numpy(force=True))";
pub(super) const SPREADSHEET: &str = "a spreadsheet. Save it as .xlsx or .csv, under such a name";
pub(super) const PRECISION: &str =
    "numbers of an unusual precision, or records. In Python: np.save('H.npy', H.astype(complex))";

/// The first bytes of each form.
const FORMS: [(&[u8], &str); 10] = [
    (b"# Created by Octave", OCTAVE),
    (b"# name: ", OCTAVE),
    (b"Octave-1-", OCTAVE),
    (b"\x1F\x8B", "a gzip file. Unpack it with gunzip; if Octave wrote it: load FILE; save -v7 new.mat"),
    (b"\x80\x02", PICKLE),
    (b"\x80\x03", PICKLE),
    (b"\x80\x04", PICKLE),
    (b"\x80\x05", PICKLE),
    (b"PAR1", "Parquet. In Python: pandas.read_parquet(FILE).to_csv('table.csv')"),
    (b"\xD0\xCF\x11\xE0", SPREADSHEET),
];

pub(crate) fn found(form: &str) -> Invalid {
    Invalid::new(format_args!("found {form}"))
}

/// Why a file with this `head` is not read.
pub(super) fn refusal(head: &[u8]) -> Invalid {
    found(FORMS.iter().find(|(magic, _)| head.starts_with(magic)).map_or(
        "an unknown format, expected .npy, .npz, .mat (v6, v7 or v7.3), HDF5, netCDF, .xlsx, or text named .csv. \
         In MATLAB or Octave: load FILE; save -v7 new.mat",
        |(_, form)| form,
    ))
}
