//! MATLAB v6 and v7, read as a stream, so that nothing but the wanted numbers is ever in memory.
//!
//! Every element is a type, a length and its bytes. A matrix is an element that holds its flags, its shape, its name and
//! then its numbers, cells or fields as further elements.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Take};

use flate2::read::ZlibDecoder;
use hcran_common::{C64, Invalid};

use super::element::{Scalar, ScalarKind};
use super::{Container, Content, Walk, damaged};

const HEADER_BYTES: u64 = 128;
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
/// Room for a shape of 64 axes, or for a name.
const SHORT_BYTES: usize = 256;
const FIELD_NAME_BYTES: usize = 1 << 20;

pub(super) struct Mat5 {
    file: File,
    big_endian: bool,
    /// Each variable's name, and where it starts.
    variables: Vec<(String, u64)>,
    /// Why the list ends before the file does.
    fault: Option<Invalid>,
}

struct Head {
    flags: u32,
    shape: Vec<usize>,
    name: String,
}

impl Mat5 {
    pub fn open(mut file: File) -> Result<Self, Invalid> {
        let mut header = [0; HEADER_BYTES as usize];
        file.read_exact(&mut header).map_err(damaged)?;
        let (length, mut offset) = (file.metadata().map_err(damaged)?.len(), HEADER_BYTES);
        let mut mat = Self { file, big_endian: header[126] == b'M', variables: Vec::new(), fault: None };
        while offset + 8 <= length && mat.fault.is_none() {
            match mat.variable_at(offset).and_then(|(mut body, next)| Ok((mat.head(&mut body)?.name, next))) {
                Ok((name, next)) => {
                    // MATLAB keeps its own data in a variable without a name.
                    mat.variables.extend((!name.is_empty()).then_some((name, offset)));
                    offset = next;
                }
                Err(fault) if mat.variables.is_empty() => return Err(fault),
                Err(fault) => mat.fault = Some(fault),
            }
        }
        Ok(mat)
    }

    /// The unpacked body of the matrix at `offset`, and the offset of the next one.
    fn variable_at(&self, offset: u64) -> Result<(Take<Box<dyn Read>>, u64), Invalid> {
        let mut file = BufReader::new(self.file.try_clone().map_err(damaged)?);
        file.seek(SeekFrom::Start(offset)).map_err(damaged)?;
        let (kind, length) = (self.word(&mut file)?, u64::from(self.word(&mut file)?));
        let body = match kind {
            MATRIX => (Box::new(file) as Box<dyn Read>).take(length),
            COMPRESSED => self.matrix_in(Box::new(ZlibDecoder::new(file.take(length))) as Box<dyn Read>)?,
            _ => return Err(damaged(format_args!("no variable at byte {offset}"))),
        };
        Ok((body, offset + 8 + length))
    }

    fn matrix_in<R: Read>(&self, mut reader: R) -> Result<Take<R>, Invalid> {
        let (kind, length) = (self.word(&mut reader)?, self.word(&mut reader)?);
        if kind == MATRIX { Ok(reader.take(length.into())) } else { Err(damaged("a matrix is missing")) }
    }

    fn word(&self, reader: &mut dyn Read) -> Result<u32, Invalid> {
        let mut bytes = [0; 4];
        reader.read_exact(&mut bytes).map_err(damaged)?;
        Ok(if self.big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) })
    }

    /// The type and the bytes of the next element. A short one has its length in the word of its type.
    fn element(&self, reader: &mut dyn Read, most_bytes: usize) -> Result<(u32, Vec<u8>), Invalid> {
        let first = self.word(reader)?;
        let (length, unit) =
            if first >> 16 == 0 { (self.word(reader)? as usize, 8) } else { ((first >> 16) as usize, 4) };
        if length > most_bytes {
            return Err(damaged("an element is longer than its shape allows"));
        }
        let mut bytes = Vec::new();
        reader.take(length.next_multiple_of(unit) as u64).read_to_end(&mut bytes).map_err(damaged)?;
        if bytes.len() < length {
            return Err(damaged("it ends within an element"));
        }
        bytes.truncate(length);
        Ok((first & 0xFFFF, bytes))
    }

    fn words(&self, bytes: &[u8]) -> Result<Vec<u32>, Invalid> {
        bytes.chunks(4).map(|mut word| self.word(&mut word)).collect()
    }

    fn head(&self, body: &mut dyn Read) -> Result<Head, Invalid> {
        const OPAQUE: u32 = 17;
        let flags = self.word(&mut &self.element(body, 8)?.1[..])?;
        let shape = if flags & 0xFF == OPAQUE { Vec::new() } else { self.words(&self.element(body, SHORT_BYTES)?.1)? };
        let name = String::from_utf8_lossy(&self.element(body, 16 * SHORT_BYTES)?.1).into_owned();
        Ok(Head { flags, shape: shape.into_iter().map(|length| length as usize).collect(), name })
    }

    fn matrix(&self, body: &mut dyn Read, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        const LOGICAL: u32 = 0x200;
        const COMPLEX: u32 = 0x800;
        let Head { flags, shape, .. } = self.head(body)?;
        let content = match flags & 0xFF {
            1 => return walk.cells(&shape, |walk, _| self.inner(body, |body| self.matrix_or_empty(body, walk))),
            2 => return self.structs(body, &shape, walk),
            4 => return walk.other("text"),
            5 => return walk.other("a sparse matrix; save full(…) of it"),
            6..=15 if flags & LOGICAL != 0 => Content::Logical,
            6..=15 if flags & COMPLEX != 0 => Content::Complex,
            6..=15 => Content::Real,
            _ => return walk.other("an object; save its numbers alone, or writetable(…) a table"),
        };
        let is_complex = content == Content::Complex;
        walk.numbers((shape, true), content, |entries| {
            let mut values: Vec<C64> = self.numbers(body, entries)?.map(C64::from).collect();
            if is_complex {
                values.iter_mut().zip(self.numbers(body, entries)?).for_each(|(value, part)| value.im = part);
            }
            Ok(values)
        })
    }

    fn matrix_or_empty(&self, body: &mut Take<&mut dyn Read>, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        if body.limit() == 0 { Ok(()) } else { self.matrix(body, walk) }
    }

    /// Shows the next matrix to `visit`, and skips what that leaves of it.
    fn inner(
        &self,
        reader: &mut dyn Read,
        visit: impl FnOnce(&mut Take<&mut dyn Read>) -> Result<(), Invalid>,
    ) -> Result<(), Invalid> {
        let mut body = self.matrix_in(reader)?;
        visit(&mut body)?;
        io::copy(&mut body, &mut io::sink()).map(drop).map_err(damaged)
    }

    fn structs(&self, body: &mut dyn Read, shape: &[usize], walk: &mut Walk<'_>) -> Result<(), Invalid> {
        let width = self.word(&mut &self.element(body, 4)?.1[..])?.max(1) as usize;
        let (_, names) = self.element(body, FIELD_NAME_BYTES)?;
        let mut fields = |walk: &mut Walk<'_>| {
            names.chunks(width).try_for_each(|name| {
                let name = String::from_utf8_lossy(name.split(|&byte| byte == 0).next().unwrap_or_default());
                self.inner(body, |body| walk.member(&name, '.', |walk| self.matrix_or_empty(body, walk)))
            })
        };
        match () {
            () if names.is_empty() => Ok(()),
            () if shape.iter().all(|&length| length == 1) => fields(walk),
            () => walk.cells(shape, |walk, _| fields(walk)),
        }
    }

    /// The next element's `entries`, which may be stored in a narrower type than their class.
    fn numbers(&self, body: &mut dyn Read, entries: usize) -> Result<impl Iterator<Item = f64> + use<>, Invalid> {
        use ScalarKind::{Float, Signed, Unsigned};
        let (code, bytes) = self.element(body, 8 * entries)?;
        let (kind, size) = match code {
            1..=6 => (if code % 2 == 1 { Signed } else { Unsigned }, 1 << ((code - 1) / 2)),
            7 => (Float, 4),
            9 => (Float, 8),
            12 => (Signed, 8),
            13 => (Unsigned, 8),
            _ => return Err(damaged("its numbers are of no known type")),
        };
        let scalar = Scalar::new(kind, size, self.big_endian).filter(|_| bytes.len() == entries * size);
        let scalar = scalar.ok_or_else(|| damaged("its numbers do not fill its shape"))?;
        Ok((0..entries).map(move |entry| scalar.decode(&bytes[entry * size..])))
    }
}

impl Container for Mat5 {
    fn walk(&self, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        for (name, offset) in &self.variables {
            walk.member(name, '.', |walk| {
                let (mut body, _) = self.variable_at(*offset)?;
                self.matrix(&mut body, walk)?;
                if walk.reads() {
                    // The checksum of a compressed variable stands after its last byte.
                    body.set_limit(body.limit() + 1);
                    io::copy(&mut body, &mut io::sink()).map_err(damaged)?;
                }
                Ok(())
            })?;
        }
        self.fault.iter().try_for_each(|fault| walk.member("the rest", '.', |_| Err(fault.clone())))
    }
}
