//! Numeric arrays from NumPy, MATLAB and HDF5 files.

mod hdf5;
mod mat5;
mod numpy;

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use hcran_common::{C64, Invalid, nearest};

/// The most entries of one array: 1.6 GB in memory. It is checked before anything is unpacked.
pub const MOST_ENTRIES: usize = 100_000_000;

/// An array of any numeric type, in double precision.
#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    shape: Vec<usize>,
    column_major: bool,
    values: Vec<C64>,
}

impl Array {
    /// As the program that saved it shows it.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The entry at `index`, whatever the order in the file.
    pub fn get(&self, index: &[usize]) -> Option<C64> {
        let inside = index.len() == self.shape.len() && index.iter().zip(&self.shape).all(|(i, length)| i < length);
        inside.then(|| self.values[index.iter().zip(self.strides()).map(|(i, stride)| i * stride).sum::<usize>()])
    }

    pub(crate) fn values(&self) -> &[C64] {
        &self.values
    }

    /// The entries, with the last axis running fastest.
    pub(crate) fn in_c_order(&self) -> Vec<C64> {
        if self.column_major { reverse_axes(&self.values, self.shape.iter().rev()) } else { self.values.clone() }
    }

    /// How far apart in [`values`](Self::values) the neighbours along each axis are.
    pub(crate) fn strides(&self) -> Vec<usize> {
        let faster = |axis: usize| if self.column_major { &self.shape[..axis] } else { &self.shape[axis + 1..] };
        (0..self.shape.len()).map(|axis| faster(axis).iter().product()).collect()
    }
}

/// The entries of an array of this `shape` with the first axis running fastest, from those with the last.
pub(crate) fn reverse_axes<'a, T: Copy>(values: &[T], shape: impl Iterator<Item = &'a usize> + Clone) -> Vec<T> {
    let source = |place: usize| {
        shape.clone().fold((0, place), |(source, rest), length| (source * length + rest % length, rest / length))
    };
    (0..values.len()).map(|place| values[source(place).0]).collect()
}

/// What a file says of a variable, before it is read.
#[derive(Clone, Debug)]
struct Variable {
    name: String,
    shape: Vec<usize>,
    column_major: bool,
    content: Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Content {
    Real,
    Complex,
    /// What it is instead of numbers.
    Other(&'static str),
}

/// One file format.
trait Container {
    fn variables(&mut self) -> Result<Vec<Variable>, Invalid>;

    /// The values of the numeric variable at `index`, in the order of the file. It has `entries` of them.
    fn values(&mut self, index: usize, entries: usize) -> Result<Vec<C64>, Invalid>;
}

/// An open `.npy`, `.npz`, `.mat` or HDF5 file. Its first bytes say which, not its name.
pub struct ArrayFile {
    container: Box<dyn Container>,
    variables: Vec<Variable>,
    matlab: bool,
}

impl ArrayFile {
    /// Finds the file's format and its variables.
    pub fn open(path: &Path) -> Result<Self, Invalid> {
        let open = || File::open(path).map_err(|error| Invalid::new(format_args!("cannot read it: {error}")));
        let mut head = Vec::new();
        open()?.take(520).read_to_end(&mut head).map_err(damaged)?;
        let has = |offset: usize, magic: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(magic));
        let hdf5 = has(0, hdf5::MAGIC) || has(512, hdf5::MAGIC);
        let mat5 = has(124, b"\0\x01IM") || has(124, b"\x01\0MI");
        let matlab =
            has(0, b"MATLAB") || mat5 || (hdf5 && path.extension().is_some_and(|end| end.eq_ignore_ascii_case("mat")));
        guarded(|| {
            let mut container: Box<dyn Container> = match () {
                () if has(0, numpy::MAGIC) => Box::new(numpy::Npy(open()?)),
                () if has(0, b"PK") => Box::new(numpy::Npz::open(open()?)?),
                () if hdf5 => Box::new(hdf5::Hdf5::open(path, matlab)?),
                () if mat5 => Box::new(mat5::Mat5::open(open()?)?),
                () => {
                    return Err(Invalid::new(
                        "found an unknown format, expected .npy, .npz, .mat (v6, v7 or v7.3), HDF5 or .csv",
                    ));
                }
            };
            Ok(Self { variables: container.variables()?, container, matlab })
        })
    }

    /// Whether MATLAB's rule holds, that trailing axes of length 1 are dropped.
    pub fn is_matlab(&self) -> bool {
        self.matlab
    }

    /// Whether the file has a variable of this name.
    pub fn has(&self, name: &str) -> bool {
        self.variables.iter().any(|variable| variable.name == name)
    }

    /// Reads the variable `name`. Without one, reads the only numeric variable, or else the only complex one.
    pub fn read(&mut self, name: Option<&str>) -> Result<Array, Invalid> {
        let index = name.map_or_else(|| self.obvious(), |name| self.find(name))?;
        let Variable { name, shape, column_major, content } = self.variables[index].clone();
        let refuse = |found: &dyn fmt::Display, expected: &str| {
            Err(Invalid::field(format_args!("variable `{name}`"), found, expected))
        };
        let entries = shape.iter().fold(1_usize, |product, &length| product.saturating_mul(length));
        match content {
            Content::Other(what) => return refuse(&what, "a numeric array"),
            _ if entries == 0 => return refuse(&"an empty array", "a numeric array with entries"),
            _ if entries > MOST_ENTRIES => {
                return refuse(&format_args!("shape {shape:?}"), &format!("at most {MOST_ENTRIES} entries"));
            }
            _ => {}
        }
        let values = guarded(|| self.container.values(index, entries))?;
        Invalid::unless_length(format_args!("variable `{name}`"), values.len(), entries, "place in its shape")?;
        Ok(Array { shape, column_major, values })
    }

    fn find(&self, name: &str) -> Result<usize, Invalid> {
        self.variables.iter().position(|variable| variable.name == name).ok_or_else(|| {
            let names: Vec<&str> = self
                .variables
                .iter()
                .filter(|variable| !matches!(variable.content, Content::Other(_)))
                .map(|variable| variable.name.as_str())
                .collect();
            let hint = nearest(name, &names).map(|near| format!("; did you mean `{near}`?")).unwrap_or_default();
            Invalid::new(format_args!("no variable `{name}` among {}{hint}", self.listing()))
        })
    }

    fn obvious(&self) -> Result<usize, Invalid> {
        let only = |wanted: fn(Content) -> bool| {
            let mut matching = (0..self.variables.len()).filter(|&index| wanted(self.variables[index].content));
            matching.next().filter(|_| matching.next().is_none())
        };
        let found = only(|content| content == Content::Complex)
            .or_else(|| only(|content| !matches!(content, Content::Other(_))));
        found.or_else(|| only(|_| true)).ok_or_else(|| {
            Invalid::new(format_args!(
                "it is ambiguous which variable is meant; name one as FILE:VAR. It has {}",
                self.listing()
            ))
        })
    }

    fn listing(&self) -> String {
        let entry = |variable: &Variable| match variable.content {
            Content::Other(what) => format!("`{}` ({what})", variable.name),
            _ => format!("`{}` {:?}", variable.name, variable.shape),
        };
        let entries: Vec<String> = self.variables.iter().take(20).map(entry).collect();
        if entries.is_empty() { "no variables".to_owned() } else { entries.join(", ") }
    }
}

fn damaged(error: impl fmt::Display) -> Invalid {
    let cause: String = error.to_string().chars().take(200).collect();
    Invalid::new(format_args!("the file is damaged or cut short ({cause})"))
}

/// The parsers are other people's, and a damaged file may make one panic.
fn guarded<T>(parse: impl FnOnce() -> Result<T, Invalid>) -> Result<T, Invalid> {
    catch_unwind(AssertUnwindSafe(parse)).unwrap_or_else(|_| Err(damaged("its parser gave up")))
}

/// How NumPy and HDF5 store one real number.
#[derive(Clone, Copy, Debug)]
struct Scalar {
    kind: ScalarKind,
    bytes: usize,
    big_endian: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ScalarKind {
    Float,
    Signed,
    Unsigned,
}

impl Scalar {
    fn new(kind: ScalarKind, bytes: usize, big_endian: bool) -> Option<Self> {
        matches!((kind, bytes), (_, 4 | 8) | (ScalarKind::Signed | ScalarKind::Unsigned, 1 | 2)).then_some(Self {
            kind,
            bytes,
            big_endian,
        })
    }

    /// The number at the start of `bytes`.
    fn decode(self, bytes: &[u8]) -> f64 {
        let (own, append) = (bytes[..self.bytes].iter(), |bits: u64, byte: &u8| bits << 8 | u64::from(*byte));
        let bits = if self.big_endian { own.fold(0, append) } else { own.rev().fold(0, append) };
        let spare = 64 - 8 * self.bytes;
        match self.kind {
            ScalarKind::Float if self.bytes == 4 => f32::from_bits(bits as u32).into(),
            ScalarKind::Float => f64::from_bits(bits),
            ScalarKind::Signed => (((bits << spare) as i64) >> spare) as f64,
            ScalarKind::Unsigned => bits as f64,
        }
    }
}

/// How one entry is stored: its real part and any imaginary one, each at an offset within `bytes`.
#[derive(Clone, Copy, Debug)]
struct Element {
    bytes: usize,
    real: (usize, Scalar),
    imaginary: Option<(usize, Scalar)>,
}

impl Element {
    fn real(scalar: Scalar) -> Self {
        Self { bytes: scalar.bytes, real: (0, scalar), imaginary: None }
    }

    fn content(element: Option<Self>) -> Content {
        match element {
            Some(Self { imaginary: Some(_), .. }) => Content::Complex,
            Some(_) => Content::Real,
            None => Content::Other("text, objects or numbers of an unusual precision"),
        }
    }

    fn decode(self, raw: &[u8]) -> Vec<C64> {
        let part = |entry: &[u8], (offset, scalar): (usize, Scalar)| scalar.decode(&entry[offset..]);
        let number = |entry: &[u8]| C64::new(part(entry, self.real), self.imaginary.map_or(0.0, |at| part(entry, at)));
        raw.chunks_exact(self.bytes).map(number).collect()
    }
}
