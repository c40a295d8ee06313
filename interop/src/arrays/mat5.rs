//! MATLAB v6 and v7.
//!
//! matfile unpacks a whole file without limit and skips what is not numeric. So the variables are listed here from
//! their first bytes, and matfile gets only the one that is wanted, cut off at the size that its shape allows.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use flate2::read::ZlibDecoder;
use hcran_common::{C64, Invalid};
use matfile::{MatFile, NumericData};

use super::{Container, Content, Variable, damaged};

const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
/// Room for a variable's flags, shape and name.
const PREAMBLE_BYTES: u64 = 1024;

pub(super) struct Mat5 {
    file: File,
    header: [u8; 128],
    /// Where each variable starts.
    offsets: Vec<u64>,
}

impl Mat5 {
    pub fn open(mut file: File) -> Result<Self, Invalid> {
        let mut header = [0; 128];
        file.read_exact(&mut header).map_err(damaged)?;
        Ok(Self { file, header, offsets: Vec::new() })
    }

    fn word(&self, bytes: &[u8], at: usize) -> Option<u32> {
        let word = *bytes.get(at..)?.first_chunk()?;
        Some(if self.header[126] == b'I' { u32::from_le_bytes(word) } else { u32::from_be_bytes(word) })
    }

    /// At most `limit` bytes of the element at `offset`, unpacked; and the offset of the next one.
    fn element(&self, offset: u64, limit: u64) -> io::Result<(Vec<u8>, u64)> {
        let (mut file, mut tag, mut bytes) = (BufReader::new(&self.file), [0; 8], Vec::new());
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(&mut tag)?;
        let length = self.word(&tag, 4).map_or(0, u64::from);
        if self.word(&tag, 0) == Some(COMPRESSED) {
            ZlibDecoder::new(file.take(length)).take(limit).read_to_end(&mut bytes)?;
        } else {
            tag.chain(file.take(length)).take(limit).read_to_end(&mut bytes)?;
        }
        Ok((bytes, offset + 8 + length))
    }

    /// The content of the sub-element at `at`, and where the next one starts. A short one shares a word with its type.
    fn part<'a>(&self, bytes: &'a [u8], at: usize) -> Option<(&'a [u8], usize)> {
        let (start, length) = match self.word(bytes, at)? >> 16 {
            0 => (at + 8, self.word(bytes, at + 4)? as usize),
            short => (at + 4, short as usize),
        };
        Some((bytes.get(start..)?.get(..length)?, (start + length).next_multiple_of(8)))
    }

    fn variable(&self, preamble: &[u8]) -> Option<Variable> {
        let (flags, next) = self.part(preamble, 8).filter(|_| self.word(preamble, 0) == Some(MATRIX))?;
        let (flags, (shape, next)) = (self.word(flags, 0)?, self.part(preamble, next)?);
        let content = match flags & 0xFF {
            1 => Content::Other("a cell array"),
            2 => Content::Other("a struct"),
            4 => Content::Other("text"),
            5 => Content::Other("a sparse matrix"),
            6..=15 if flags & 0x200 != 0 => Content::Other("a logical array"),
            6..=15 if flags & 0x800 != 0 => Content::Complex,
            6..=15 => Content::Real,
            _ => Content::Other("an object"),
        };
        // An opaque object has its name where the others have their shape.
        let name = if flags & 0xFF == 17 { shape } else { self.part(preamble, next)?.0 };
        let shape = (0..shape.len()).step_by(4).filter_map(|at| Some(self.word(shape, at)? as usize)).collect();
        Some(Variable { name: String::from_utf8_lossy(name).into_owned(), shape, column_major: true, content })
    }
}

impl Container for Mat5 {
    fn variables(&mut self) -> Result<Vec<Variable>, Invalid> {
        let (mut variables, mut offset) = (Vec::new(), self.header.len() as u64);
        while offset + 8 <= self.file.metadata().map_err(damaged)?.len() {
            let (preamble, next) = self.element(offset, PREAMBLE_BYTES).map_err(damaged)?;
            let variable =
                self.variable(&preamble).ok_or_else(|| damaged(format_args!("no variable at byte {offset}")))?;
            // MATLAB keeps its own data in a variable without a name.
            if !variable.name.is_empty() {
                variables.push(variable);
                self.offsets.push(offset);
            }
            offset = next;
        }
        Ok(variables)
    }

    fn values(&mut self, index: usize, entries: usize) -> Result<Vec<C64>, Invalid> {
        let (mut element, _) =
            self.element(self.offsets[index], PREAMBLE_BYTES + 16 * entries as u64).map_err(damaged)?;
        // matfile refuses int32 arrays that MATLAB wrote, but reads the same data as doubles.
        let class = if self.header[126] == b'I' { 16 } else { 19 };
        element.get_mut(class).into_iter().filter(|class| **class == 12).for_each(|class| *class = 6);
        let parsed =
            MatFile::parse(self.header.chain(&element[..])).map_err(|_| damaged("its numbers cannot be parsed"))?;
        macro_rules! widen {
            ($data:expr, $($kind:ident)+) => {
                match $data {
                    $(NumericData::$kind { real, imag } => {
                        let imaginary = |at: usize| imag.as_ref().and_then(|imag| imag.get(at)).map_or(0.0, |&x| x as f64);
                        real.iter().enumerate().map(|(at, &x)| C64::new(x as f64, imaginary(at))).collect()
                    })+
                }
            };
        }
        let array = parsed.arrays().first().ok_or_else(|| damaged("its numbers are missing"))?;
        Ok(widen!(array.data(), Double Single Int8 UInt8 Int16 UInt16 Int32 UInt32 Int64 UInt64))
    }
}
