//! `.npy` and `.npz`.

use std::fs::File;
use std::io::{BufReader, Read, Seek};

use hcran_common::{C64, Invalid};
use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};
use zip::ZipArchive;

use super::{Container, Content, Element, Scalar, ScalarKind, Variable, damaged};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";

pub(super) struct Npy(pub File);

impl Container for Npy {
    fn variables(&mut self) -> Result<Vec<Variable>, Invalid> {
        Ok(vec![variable("array", &mut self.0)?])
    }

    fn values(&mut self, _: usize, entries: usize) -> Result<Vec<C64>, Invalid> {
        self.0.rewind().map_err(damaged)?;
        values(&mut self.0, entries)
    }
}

pub(super) struct Npz(ZipArchive<BufReader<File>>);

impl Npz {
    pub fn open(file: File) -> Result<Self, Invalid> {
        ZipArchive::new(BufReader::new(file)).map(Self).map_err(damaged)
    }
}

impl Container for Npz {
    fn variables(&mut self) -> Result<Vec<Variable>, Invalid> {
        let members = 0..self.0.len();
        let of_member = |index: usize| {
            let mut member = self.0.by_index(index).map_err(damaged)?;
            let name = String::from_utf8_lossy(member.name_raw()).into_owned();
            match name.strip_suffix(".npy") {
                Some(name) => variable(name, &mut member),
                None => Ok(Variable {
                    name,
                    shape: Vec::new(),
                    column_major: false,
                    content: Content::Other("not a NumPy array"),
                }),
            }
        };
        members.map(of_member).collect()
    }

    fn values(&mut self, index: usize, entries: usize) -> Result<Vec<C64>, Invalid> {
        values(&mut self.0.by_index(index).map_err(damaged)?, entries)
    }
}

fn header(reader: &mut dyn Read) -> Result<NpyHeader, Invalid> {
    /// The parser allocates what the file claims, and NumPy's own limit is the same.
    const LONGEST: u32 = 10_000;
    let mut start = [0; 12];
    reader.read_exact(&mut start).map_err(damaged)?;
    let [.., major, _, a, b, c, d] = start;
    if u32::from_le_bytes(if major == 1 { [a, b, 0, 0] } else { [a, b, c, d] }) > LONGEST {
        return Err(damaged("its header is too long"));
    }
    NpyHeader::from_reader(start.chain(reader)).map_err(damaged)
}

fn variable(name: &str, reader: &mut dyn Read) -> Result<Variable, Invalid> {
    let header = header(reader)?;
    Ok(Variable {
        name: name.to_owned(),
        shape: header.shape().iter().map(|&length| usize::try_from(length).unwrap_or(usize::MAX)).collect(),
        column_major: header.order() == Order::Fortran,
        content: Element::content(element(&header)),
    })
}

fn values(reader: &mut dyn Read, entries: usize) -> Result<Vec<C64>, Invalid> {
    let element = element(&header(reader)?).ok_or_else(|| damaged("it changed while it was read"))?;
    // One byte more reaches the end of a zip member, where its checksum is tested.
    let mut raw = Vec::new();
    reader.take((entries * element.bytes) as u64 + 1).read_to_end(&mut raw).map_err(damaged)?;
    raw.get(..entries * element.bytes)
        .map(|raw| element.decode(raw))
        .ok_or_else(|| damaged("it has fewer entries than its shape"))
}

fn element(header: &NpyHeader) -> Option<Element> {
    let DType::Plain(plain) = header.dtype() else { return None };
    let (bytes, big_endian) = (plain.num_bytes()?, plain.endianness() == Endianness::Big);
    let kind = match plain.type_char() {
        TypeChar::Complex => {
            let part = Scalar::new(ScalarKind::Float, bytes / 2, big_endian)?;
            return Some(Element { bytes, real: (0, part), imaginary: Some((bytes / 2, part)) });
        }
        TypeChar::Float => ScalarKind::Float,
        TypeChar::Int => ScalarKind::Signed,
        TypeChar::Uint => ScalarKind::Unsigned,
        _ => return None,
    };
    Scalar::new(kind, bytes, big_endian).map(Element::real)
}
