//! Between NumPy's arrays and the library's lists.

use hcran::{C64, Invalid};
use numpy::{Element, PyArray1, PyArrayMethods, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::error::Result;

pub type Complex<'py> = PyReadonlyArrayDyn<'py, C64>;

/// The entries, with the last axis running fastest.
pub fn borrowed<'a>(array: &'a Complex<'_>) -> Result<&'a [C64]> {
    let entries = array.as_slice().ok().filter(|_| array.is_c_contiguous());
    Ok(entries.ok_or_else(|| Invalid::new("an array is not in C order"))?)
}

/// The shape, and a copy of those.
pub fn entries(array: &Complex<'_>) -> Result<(Vec<usize>, Vec<C64>)> {
    Ok((array.shape().to_vec(), borrowed(array)?.to_vec()))
}

/// An array that owns `entries`, whose last axis runs fastest.
pub fn array<'py, T: Element>(py: Python<'py>, shape: &[usize], entries: Vec<T>) -> PyResult<Bound<'py, PyAny>> {
    Ok(PyArray1::from_vec(py, entries).reshape(shape)?.into_any())
}

pub fn vector<T: Element>(py: Python<'_>, entries: impl IntoIterator<Item = T>) -> Bound<'_, PyAny> {
    PyArray1::from_iter(py, entries).into_any()
}

/// The site of each row of a matrix of channels or weights.
pub fn site_of_row(py: Python<'_>, antennas: impl Iterator<Item = usize>) -> Bound<'_, PyAny> {
    vector(py, (0_i64..).zip(antennas).flat_map(|(site, antennas)| std::iter::repeat_n(site, antennas)))
}
