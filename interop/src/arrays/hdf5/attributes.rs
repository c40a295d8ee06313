//! What a dataset's attributes say of it, as netCDF 4 and h5py write them.

use hdf5_reader::group::Group;
use hdf5_reader::reference::resolve_object_reference;
use hdf5_reader::{Attribute, Dataset};

use super::element;

pub(super) fn find<'a>(attributes: &'a [Attribute], name: &str) -> Option<&'a Attribute> {
    attributes.iter().find(|attribute| attribute.name == name)
}

pub(super) fn text(attributes: &[Attribute], name: &str) -> Option<String> {
    find(attributes, name)?.read_string().ok()
}

pub(super) fn numbers(attributes: &[Attribute], name: &str) -> Vec<f64> {
    let decode = |attribute: &Attribute| Some(element(&attribute.datatype)?.decode(&attribute.raw_data));
    find(attributes, name).and_then(decode).unwrap_or_default().iter().map(|number| number.re).collect()
}

/// Per axis its label, or else the name of its dimension, which is in one of the `groups` around the dataset.
pub(super) fn axis_names(dataset: &Dataset, attributes: &[Attribute], groups: &[&Group]) -> Vec<String> {
    let labels = find(attributes, "DIMENSION_LABELS").and_then(|labels| labels.read_strings().ok()).unwrap_or_default();
    let dimension = |axis: usize| {
        let size = groups.first()?.offset_size();
        let list =
            find(attributes, "DIMENSION_LIST")?.raw_data.chunks_exact(dataset.vlen_reference_size()).nth(axis)?;
        let reference = dataset.resolve_vlen_reference_bytes(list, size.into()).ok()?;
        let address = resolve_object_reference(&reference, size).ok()?;
        groups.iter().rev().find_map(|group| group.child_name_by_address(address).ok()?)
    };
    let name = |axis: usize| labels.get(axis).filter(|label| !label.is_empty()).cloned().or_else(|| dimension(axis));
    (0..dataset.ndim()).map(|axis| name(axis).unwrap_or_default()).collect()
}
