//! MATLAB v7.3, and HDF5 from any other writer.

use std::collections::HashMap;
use std::path::Path;

use hcran_common::{C64, Invalid};
use hdf5_pure::{AttrValue, Dataset, Datatype, DatatypeByteOrder, File};

use super::{Container, Content, Element, MOST_ENTRIES, Scalar, ScalarKind, Variable, damaged};

pub(super) const MAGIC: &[u8] = b"\x89HDF\r\n\x1a\n";

pub(super) struct Hdf5 {
    file: File,
    /// MATLAB stores its column-major arrays with the axes reversed.
    matlab: bool,
    datasets: Vec<String>,
}

impl Hdf5 {
    pub fn open(path: &Path, matlab: bool) -> Result<Self, Invalid> {
        let file = File::open(path).map_err(damaged)?;
        Ok(Self { datasets: file.root().datasets().map_err(damaged)?, file, matlab })
    }

    fn variable(&self, name: &str) -> Result<Variable, Invalid> {
        let dataset = self.file.dataset(name).map_err(damaged)?;
        let (attributes, shape) = (dataset.attrs().map_err(damaged)?, dataset.shape().map_err(damaged)?);
        let mut shape: Vec<usize> = shape.iter().map(|&length| usize::try_from(length).unwrap_or(usize::MAX)).collect();
        let column_major = self.matlab || attributes.contains_key("MATLAB_class");
        if column_major {
            shape.reverse();
        }
        if attributes.contains_key("MATLAB_empty") {
            shape = vec![0, 0];
        }
        let content = other_class(&attributes).map_or_else(|| Element::content(element(&dataset)), Content::Other);
        Ok(Variable { name: name.to_owned(), shape, column_major, content })
    }
}

impl Container for Hdf5 {
    fn variables(&mut self) -> Result<Vec<Variable>, Invalid> {
        let groups = self.file.root().groups().map_err(damaged)?.into_iter().filter(|name| !name.starts_with('#'));
        let content = Content::Other("a struct, a sparse matrix or a group");
        let groups = groups.map(|name| Ok(Variable { name, shape: Vec::new(), column_major: false, content }));
        self.datasets.iter().map(|name| self.variable(name)).chain(groups).collect()
    }

    fn values(&mut self, index: usize, _: usize) -> Result<Vec<C64>, Invalid> {
        let dataset = self.file.dataset(&self.datasets[index]).map_err(damaged)?;
        let chunk = dataset.chunk_shape().map_err(damaged)?.unwrap_or_default();
        if chunk.iter().fold(1_u64, |product, &length| product.saturating_mul(length)) > MOST_ENTRIES as u64 {
            return Err(Invalid::field(
                "chunk shape",
                format_args!("{chunk:?}"),
                format_args!("at most {MOST_ENTRIES} entries"),
            ));
        }
        let element = element(&dataset).ok_or_else(|| damaged("it changed while it was read"))?;
        Ok(element.decode(&dataset.read_raw().map_err(damaged)?))
    }
}

/// MATLAB stores text and logicals as integers, and only an attribute tells them apart.
fn other_class(attributes: &HashMap<String, AttrValue>) -> Option<&'static str> {
    match attributes.get("MATLAB_class")?.as_str()?.trim_end_matches('\0') {
        class if ["double", "single", "int", "uint"].iter().any(|numeric| class.starts_with(numeric)) => None,
        "char" | "string" => Some("text"),
        "cell" => Some("a cell array"),
        "logical" => Some("a logical array"),
        _ => Some("an object"),
    }
}

fn element(dataset: &Dataset) -> Option<Element> {
    let datatype = dataset.datatype().ok()?;
    let Datatype::Compound { size, members, .. } = &datatype else { return scalar(&datatype).map(Element::real) };
    let bytes = Some(*size as usize).filter(|&bytes| bytes <= 16)?;
    let part = |names: [&str; 3]| {
        let member = members.iter().find(|member| names.contains(&member.name.as_str()))?;
        let (offset, scalar) = (usize::try_from(member.byte_offset).ok()?, scalar(&member.datatype)?);
        (offset.checked_add(scalar.bytes)? <= bytes).then_some((offset, scalar))
    };
    Some(Element { bytes, real: part(["real", "r", "re"])?, imaginary: Some(part(["imag", "i", "im"])?) })
}

fn scalar(datatype: &Datatype) -> Option<Scalar> {
    let (kind, size, order) = match datatype {
        Datatype::FloatingPoint { size, byte_order, .. } => (ScalarKind::Float, size, byte_order),
        Datatype::FixedPoint { size, byte_order, layout, .. } => {
            (if layout.signed { ScalarKind::Signed } else { ScalarKind::Unsigned }, size, byte_order)
        }
        _ => return None,
    };
    Scalar::new(kind, *size as usize, *order == DatatypeByteOrder::BigEndian)
}
