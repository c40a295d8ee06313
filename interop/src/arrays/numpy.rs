//! `.npy` and `.npz`.

use std::cell::RefCell;
use std::fs::File;
use std::io::{BufReader, Read, Seek};

use hcran_common::Invalid;
use npyz::{DType, Endianness, NpyHeader, Order, TypeChar, TypeStr};
use zip::ZipArchive;

use super::element::{Element, Scalar, ScalarKind};
use super::{Container, Content, Walk, damaged, unread};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";

pub(super) struct Npy(File);

impl Npy {
    pub fn open(mut file: File) -> Result<Self, Invalid> {
        header(&mut file).map(|_| Self(file))
    }
}

impl Container for Npy {
    fn walk(&self, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        (&self.0).rewind().map_err(damaged)?;
        walk.member("array", '.', |walk| array(&mut &self.0, walk))
    }
}

pub(super) struct Npz {
    archive: RefCell<ZipArchive<BufReader<File>>>,
    names: Vec<String>,
}

impl Npz {
    pub fn open(file: File) -> Result<Self, Invalid> {
        let mut archive = ZipArchive::new(BufReader::new(file)).map_err(damaged)?;
        let name = |index| archive.by_index_raw(index).map(|member| String::from_utf8_lossy(member.name_raw()).into());
        let names: Vec<String> = (0..).map(name).map_while(Result::ok).collect();
        let forms =
            [("data.pkl", unread::TORCH), ("content.xml", unread::SPREADSHEET), ("_rels/.rels", unread::SPREADSHEET)];
        match forms.iter().find(|(mark, _)| names.iter().any(|name| name.ends_with(mark))) {
            Some((_, form)) => Err(unread::found(form)),
            None => Ok(Self { archive: archive.into(), names }),
        }
    }
}

impl Container for Npz {
    fn walk(&self, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        self.names.iter().enumerate().try_for_each(|(index, name)| match name.strip_suffix(".npy") {
            Some(name) => walk.member(name, '.', |walk| {
                array(&mut self.archive.borrow_mut().by_index(index).map_err(damaged)?, walk)
            }),
            None => walk.member(name, '.', |walk| walk.other("not a NumPy array")),
        })
    }
}

fn header(reader: &mut dyn Read) -> Result<NpyHeader, Invalid> {
    /// The parser allocates what the file claims, and NumPy's own limit is the same.
    const LONGEST: u32 = 10_000;
    /// The parser's time doubles with each bracket that is open. No array of numbers has more than three.
    const MOST_OPEN: i32 = 5;
    let mut start = vec![0; 12];
    reader.read_exact(&mut start).map_err(damaged)?;
    let word = |bytes: &[u8]| bytes.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte));
    let (prefix, length) = if start[6] == 1 { (10, word(&start[8..10])) } else { (12, word(&start[8..12])) };
    if length > LONGEST {
        return Err(damaged("its header is too long"));
    }
    reader.take(u64::from((prefix + length).saturating_sub(12))).read_to_end(&mut start).map_err(damaged)?;
    let mut open = start[prefix as usize..].iter().scan(0, |open: &mut i32, byte| {
        *open = (*open + i32::from(b"([{".contains(byte)) - i32::from(b")]}".contains(byte))).max(0);
        Some(*open)
    });
    if open.any(|open| open > MOST_OPEN) {
        return Err(unread::found(unread::PRECISION));
    }
    // The parser multiplies the lengths without a check.
    let numbers = start[prefix as usize..].split(|byte| !byte.is_ascii_digit());
    let size: f64 =
        numbers.filter_map(|digits| str::from_utf8(digits).ok()?.parse::<f64>().ok()).map(|n| n.max(1.0)).product();
    if size > 1e19 {
        return Err(damaged("its shape is absurd"));
    }
    NpyHeader::from_reader(&start[..]).map_err(damaged)
}

fn array(reader: &mut dyn Read, walk: &mut Walk<'_>) -> Result<(), Invalid> {
    let header = header(reader)?;
    let (element, content) = match header.dtype() {
        DType::Plain(plain) if plain.type_char() == TypeChar::Object => return Err(unread::found(unread::PICKLE)),
        DType::Plain(plain) if matches!(plain.type_char(), TypeChar::ByteStr | TypeChar::UnicodeStr) => {
            return walk.other("text");
        }
        DType::Plain(plain) if plain.type_char() == TypeChar::Bool => {
            (Scalar::new(ScalarKind::Unsigned, 1, false).map(Element::real), Some(Content::Logical))
        }
        dtype => (element(&dtype), None),
    };
    let element = element.ok_or_else(|| unread::found(unread::PRECISION))?;
    let content = content.unwrap_or(if element.is_complex() { Content::Complex } else { Content::Real });
    let shape = header.shape().iter().map(|&length| usize::try_from(length).unwrap_or(usize::MAX)).collect();
    walk.numbers((shape, header.order() == Order::Fortran), content, |entries| {
        // One byte more reaches the end of a zip member, where its checksum is tested.
        let mut raw = Vec::new();
        reader.take((entries * element.bytes) as u64 + 1).read_to_end(&mut raw).map_err(damaged)?;
        let raw = raw.get(..entries * element.bytes).ok_or_else(|| damaged("it has fewer entries than its shape"))?;
        Ok(element.decode(raw))
    })
}

fn element(dtype: &DType) -> Option<Element> {
    match dtype {
        DType::Plain(plain) if plain.type_char() == TypeChar::Complex => {
            Scalar::new(ScalarKind::Float, plain.num_bytes()? / 2, is_big_endian(plain)).map(Element::complex)
        }
        DType::Record(fields) if fields.len() == 2 => {
            let [first, second] = [scalar(&fields[0].dtype)?, scalar(&fields[1].dtype)?];
            let fields = [(&*fields[0].name, 0, first), (&*fields[1].name, first.bytes, second)];
            Element::of_record(first.bytes + second.bytes, &fields)
        }
        _ => scalar(dtype).map(Element::real),
    }
}

fn scalar(dtype: &DType) -> Option<Scalar> {
    let DType::Plain(plain) = dtype else { return None };
    let kind = match plain.type_char() {
        TypeChar::Float => ScalarKind::Float,
        TypeChar::Int => ScalarKind::Signed,
        TypeChar::Uint => ScalarKind::Unsigned,
        _ => return None,
    };
    Scalar::new(kind, plain.num_bytes()?, is_big_endian(plain))
}

fn is_big_endian(plain: &TypeStr) -> bool {
    plain.endianness() == Endianness::Big
}
