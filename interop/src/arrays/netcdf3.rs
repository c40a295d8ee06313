//! netCDF's classic formats. netCDF 4 is HDF5.

use std::path::Path;

use hcran_common::{C64, Invalid};
use netcdf_reader::{NcFile, NcType, NcVariable};

use super::{Array, Container, Content, Walk, conventions, damaged};

pub(super) const MAGIC: &[u8] = b"CDF";

pub(super) struct Netcdf3(NcFile);

impl Netcdf3 {
    pub fn open(path: &Path) -> Result<Self, Invalid> {
        NcFile::open(path).map(Self).map_err(damaged)
    }

    fn variable(&self, variable: &NcVariable, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        let names = Vec::from_iter(variable.dimensions.iter().map(|dimension| dimension.name.clone()));
        // The ticks of an axis are read only by name.
        if names == [&*variable.name] && !walk.is_at_scope() {
            return Ok(());
        }
        if variable.dtype == NcType::Char {
            return walk.other("text");
        }
        let attribute = |name: &str| Some(&variable.attributes.iter().find(|attribute| attribute.name == name)?.value);
        // These formats have no unsigned integers, so an attribute says that the bits are meant as such.
        let is_unsigned = attribute("_Unsigned").and_then(|value| value.as_string()).is_some_and(|word| word == "true");
        let bits = [(NcType::Byte, 8), (NcType::Short, 16), (NcType::Int, 32)].into_iter();
        let wrap: f64 =
            bits.filter(|(kind, _)| is_unsigned && *kind == variable.dtype).map(|(_, bits)| 2_f64.powi(bits)).sum();
        let stored = |number: f64| if number < 0.0 { wrap + number } else { number };
        let numbers = |name: &str| {
            let numbers = attribute(name).and_then(|value| value.as_f64_vec()).unwrap_or_default();
            if ["scale_factor", "add_offset"].contains(&name) {
                numbers
            } else {
                numbers.into_iter().map(stored).collect()
            }
        };
        let read = |_| {
            let values = self.0.read_variable_as_f64(&variable.name).map_err(damaged)?;
            Ok(values.iter().map(|&number| C64::from(stored(number))).collect())
        };
        let shape = variable.dimensions.iter().map(|dimension| dimension.size.try_into().unwrap_or(usize::MAX));
        let describe = |array: Array| conventions::unpacked(array.named(names), numbers);
        walk.described_numbers((shape.collect(), false), Content::Real, read, describe)
    }
}

impl Container for Netcdf3 {
    fn walk(&self, walk: &mut Walk<'_>) -> Result<(), Invalid> {
        let mut variables = self.0.variables().map_err(damaged)?.iter();
        variables.try_for_each(|variable| walk.member(&variable.name, '/', |walk| self.variable(variable, walk)))
    }
}
