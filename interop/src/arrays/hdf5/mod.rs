//! MATLAB v7.3, and HDF5 from any other writer.

mod attributes;
mod lzf;
mod native_complex;

use std::cell::OnceCell;
use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;

use hcran_common::Invalid;
use hdf5_reader::error::Error;
use hdf5_reader::group::Group;
use hdf5_reader::reference::read_object_references;
use hdf5_reader::{Attribute, ByteOrder, Dataset, Datatype, FileStorage, FilterRegistry, Hdf5File, OpenOptions};

use super::element::{Element, Scalar, ScalarKind};
use super::{Array, Container, Content, MOST_ENTRIES, Walk, conventions, damaged, entries, unread};

pub(super) const MAGIC: &[u8] = b"\x89HDF\r\n\x1a\n";
const MOST_BYTES: usize = 16 * MOST_ENTRIES;

/// Whether HDF5 begins after a block of the user's own, which has 512, 1,024, 2,048, … bytes.
pub(super) fn follows_user_block(mut file: File) -> bool {
    let mut start = |power: u32| {
        let mut bytes = [0; MAGIC.len()];
        file.seek(SeekFrom::Start(1 << power)).and_then(|_| file.read_exact(&mut bytes)).ok().map(|()| bytes)
    };
    (9..63).map_while(&mut start).any(|bytes| bytes == MAGIC)
}

pub(super) struct Hdf5 {
    file: Hdf5File,
    /// MATLAB stores its column-major arrays with the axes reversed.
    matlab: bool,
    /// What MATLAB's cells refer to, by address.
    referenced: OnceCell<Result<HashMap<u64, Object>, Invalid>>,
}

enum Object {
    Group(Group),
    Dataset(Box<Dataset>),
}

impl Hdf5 {
    pub fn open(file: File, matlab: bool) -> Result<Self, Invalid> {
        let mut filters = FilterRegistry::new();
        filters.register(lzf::FILTER, Box::new(|filter, packed, _| lzf::unpack(packed, &filter.client_data)));
        let options = OpenOptions::default().with_filter_registry(filters).with_chunk_cache_bytes(0);
        let options = options.with_max_chunk_bytes(MOST_BYTES).with_max_read_bytes(MOST_BYTES);
        let storage = Arc::new(native_complex::Disguise(FileStorage::from_file(file).map_err(failed)?));
        let file = Hdf5File::from_storage_with_options(storage, options).map_err(failed)?;
        Ok(Self { file, matlab, referenced: OnceCell::new() })
    }

    /// `outer` are the groups around it, from the root on.
    fn group(&self, group: &Group, outer: &[&Group], walk: &mut Walk<'_>) -> Result<(), Invalid> {
        let outer = &[outer, &[group]].concat();
        let attributes = group.attributes().unwrap_or_default();
        match () {
            () if has(&attributes, "OCTAVE_NEW_FORMAT") => return Err(unread::found(unread::OCTAVE)),
            () if has(&attributes, "MATLAB_sparse") => return walk.other("a sparse matrix; save full(…) of it"),
            () => {}
        }
        let separator = if self.matlab { '.' } else { '/' };
        let open = |name: &str| {
            let dataset = group.dataset(name).map(|dataset| Object::Dataset(dataset.into()));
            dataset.or_else(|error| group.group(name).map(Object::Group).or(Err(error)))
        };
        // Listing a group reads every member's header, which takes time and may fail.
        if let Some((name, object)) = walk.next_name().and_then(|name| Some((name, open(name).ok()?))) {
            return walk.member(name, separator, |walk| self.object(&object, outer, walk));
        }
        let (groups, datasets) = group.member_names().map_err(failed)?;
        let mut names = datasets.iter().chain(&groups).filter(|name| !name.starts_with('#'));
        names.try_for_each(|name| {
            walk.member(name, separator, |walk| self.object(&open(name).map_err(failed)?, outer, walk))
        })
    }

    fn object(&self, object: &Object, outer: &[&Group], walk: &mut Walk<'_>) -> Result<(), Invalid> {
        match object {
            Object::Group(group) => self.group(group, outer, walk),
            Object::Dataset(dataset) => self.dataset(dataset, outer, walk),
        }
    }

    fn dataset(&self, dataset: &Dataset, outer: &[&Group], walk: &mut Walk<'_>) -> Result<(), Invalid> {
        let attributes = dataset.attributes();
        let text = |name: &str| attributes::text(&attributes, name);
        // The ticks of an axis are read only by name, and netCDF gives an axis with none a dataset that was never written.
        let is_unwritten = || text("NAME").is_some_and(|name| name.starts_with("This is a netCDF dimension"));
        if text("CLASS").is_some_and(|class| class == "DIMENSION_SCALE") && (!walk.is_at_scope() || is_unwritten()) {
            return Ok(());
        }
        let (column_major, class) = (self.matlab || has(&attributes, "MATLAB_class"), text("MATLAB_class"));
        let mut shape: Vec<usize> =
            dataset.shape().iter().map(|&length| length.try_into().unwrap_or(usize::MAX)).collect();
        if column_major {
            shape.reverse();
        }
        // MATLAB stores text and logicals as integers, and only the class tells them apart.
        let is_logical = match class.as_deref().unwrap_or("double") {
            "char" | "string" => return walk.other("text"),
            _ if has(&attributes, "MATLAB_empty") => {
                return walk.numbers((vec![0, 0], true), Content::Real, |_| Ok(Vec::new()));
            }
            "logical" => true,
            class if ["double", "single", "int", "uint", "cell"].iter().any(|known| class.starts_with(known)) => false,
            _ => return walk.other("an object; save its numbers alone, or writetable(…) a table"),
        };
        let (datatype, is_logical) = match dataset.dtype() {
            Datatype::Reference { .. } if column_major => return self.cells(dataset, &shape, walk),
            Datatype::String { .. } | Datatype::VarLen { .. } => return walk.other("text"),
            Datatype::Enum { base, .. } => (&**base, true),
            datatype => (datatype, is_logical),
        };
        // Of the floats of two bytes, only IEEE's has 5 bits of exponent, which this byte of the type says.
        let is_ieee = |element: &Element| {
            !element.is_half_precision() || dataset.raw_datatype().is_ok_and(|raw| raw.get(13) == Some(&5))
        };
        let element = element(datatype).filter(is_ieee).ok_or_else(|| unread::found(unread::PRECISION))?;
        let content = match () {
            () if is_logical => Content::Logical,
            () if element.is_complex() => Content::Complex,
            () => Content::Real,
        };
        let read = |_| Ok(element.decode(&dataset.read_raw_bytes().map_err(failed)?));
        walk.described_numbers((shape, column_major), content, read, |array: Array| {
            let names = if column_major { Vec::new() } else { attributes::axis_names(dataset, &attributes, outer) };
            conventions::unpacked(array.named(names), |name| attributes::numbers(&attributes, name))
        })
    }

    fn cells(&self, dataset: &Dataset, shape: &[usize], walk: &mut Walk<'_>) -> Result<(), Invalid> {
        let referenced = self.referenced.get_or_init(|| {
            let (groups, datasets) = self.file.group("#refs#").and_then(|refs| refs.members()).map_err(failed)?;
            let groups = groups.into_iter().map(|group| (group.address(), Object::Group(group)));
            Ok(groups.chain(datasets.into_iter().map(|set| (set.address(), Object::Dataset(set.into())))).collect())
        });
        let referenced = referenced.as_ref().map_err(Invalid::clone)?;
        entries(shape)?;
        let raw = dataset.read_raw_bytes().map_err(failed)?;
        let addresses = read_object_references(&raw, self.file.superblock().offset_size).map_err(failed)?;
        walk.cells(shape, |walk, cell| {
            let object = addresses.get(cell).and_then(|address| referenced.get(address));
            self.object(object.ok_or_else(|| damaged("a cell refers to nothing"))?, &[], walk)
        })
    }
}

impl Container for Hdf5 {
    fn walk(&self, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        self.group(&self.file.root_group().map_err(failed)?, &[], walk)
    }
}

fn has(attributes: &[Attribute], name: &str) -> bool {
    attributes::find(attributes, name).is_some()
}

fn failed(error: Error) -> Invalid {
    let cause = error.to_string();
    if !["unsupported", "not supported", "external"].iter().any(|words| cause.to_lowercase().contains(words)) {
        return damaged(cause);
    }
    Invalid::new(format_args!(
        "hcran does not read this part of HDF5 ({cause}). In Python: np.save('H.npy', h5py.File(FILE)[VAR][()])"
    ))
}

fn element(datatype: &Datatype) -> Option<Element> {
    match datatype {
        Datatype::Opaque { size, tag } => {
            Scalar::new(ScalarKind::Float, *size as usize / 2, native_complex::is_big_endian(tag)?)
                .map(Element::complex)
        }
        Datatype::Compound { size, fields } => {
            let fields =
                fields.iter().map(|field| Some((&*field.name, field.byte_offset as usize, scalar(&field.datatype)?)));
            Element::of_record(*size as usize, &fields.collect::<Option<Vec<_>>>()?)
        }
        _ => scalar(datatype).map(Element::real),
    }
}

fn scalar(datatype: &Datatype) -> Option<Scalar> {
    let (kind, size, order) = match *datatype {
        Datatype::FloatingPoint { size, byte_order } => (ScalarKind::Float, size, byte_order),
        Datatype::FixedPoint { size, signed: true, byte_order } => (ScalarKind::Signed, size, byte_order),
        Datatype::FixedPoint { size, signed: false, byte_order } => (ScalarKind::Unsigned, size, byte_order),
        _ => return None,
    };
    Scalar::new(kind, size.into(), order == ByteOrder::BigEndian)
}
