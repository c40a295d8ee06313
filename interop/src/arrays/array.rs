//! An array in memory.

use hcran_common::{C64, Invalid};

/// The most entries of one array: 1.6 GB in memory. It is checked before anything is unpacked.
pub const MOST_ENTRIES: usize = 100_000_000;

/// An array of any numeric type, in double precision.
#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    shape: Vec<usize>,
    /// How far apart in `values` the neighbours along each axis are.
    strides: Vec<usize>,
    pub(crate) values: Vec<C64>,
    /// Whether its type has an imaginary part.
    pub(crate) is_complex: bool,
    /// How many of its first axes run over cells or over numbered variables.
    pub(crate) stacked: usize,
    /// What the file calls each axis, if anything.
    pub(crate) axis_names: Vec<String>,
    /// Whether NaN stands where the file says that it has no value.
    pub(crate) has_gaps: bool,
}

impl Array {
    /// From its entries with the last axis running fastest.
    #[doc(hidden)]
    pub fn new(shape: Vec<usize>, values: Vec<C64>, is_complex: bool) -> Result<Self, Invalid> {
        Self::ordered(shape, false, values, is_complex)
    }

    /// The same array with names for its first axes.
    #[doc(hidden)]
    #[must_use]
    pub fn named(mut self, names: Vec<String>) -> Self {
        self.axis_names.iter_mut().zip(names).for_each(|(own, name)| *own = name);
        self
    }

    pub(super) fn ordered(
        shape: Vec<usize>,
        column_major: bool,
        values: Vec<C64>,
        is_complex: bool,
    ) -> Result<Self, Invalid> {
        Invalid::unless_length("its numbers", values.len(), entries(&shape)?, "place in its shape")?;
        let faster = |axis: usize| if column_major { &shape[..axis] } else { &shape[axis + 1..] };
        let strides = (0..shape.len()).map(|axis| product(faster(axis))).collect();
        let axis_names = vec![String::new(); shape.len()];
        Ok(Self { shape, strides, values, is_complex, stacked: 0, axis_names, has_gaps: false })
    }

    /// One array of `pieces` of one size, each at its index along the new first axes. A missing piece is 0.
    pub(super) fn stack(outer: &[usize], mut pieces: Vec<(Vec<usize>, Self)>) -> Result<Self, Invalid> {
        if pieces.is_empty() {
            return Err(Invalid::new("found an empty array, expected a numeric array with entries"));
        }
        if outer.is_empty() {
            return Ok(pieces.swap_remove(0).1);
        }
        if pieces.iter().any(|(_, piece)| !piece.long_axes().eq(pieces[0].1.long_axes())) {
            pieces.iter_mut().for_each(|(_, piece)| piece.put_in_c_order());
        }
        let first = &pieces[0].1;
        let (shape, size) = ([outer, &first.shape].concat(), first.values.len());
        let mut values = vec![C64::ZERO; entries(&shape)?];
        let steps: Vec<usize> = (0..outer.len()).map(|axis| size * product(&outer[axis + 1..])).collect();
        for (index, piece) in &pieces {
            if index.len() != outer.len() || !piece.long_axes().eq(first.long_axes()) {
                return Err(Invalid::field(
                    format_args!("its piece {index:?}, from 0"),
                    format_args!("shape {:?}", piece.shape),
                    format_args!(
                        "{:?}, as the first has. Save the sites of each size as a variable of their own",
                        first.shape
                    ),
                ));
            }
            piece.check_named_as(first).map_err(|error| error.within(format_args!("its piece {index:?}, from 0")))?;
            let start: usize = index.iter().zip(&steps).map(|(i, step)| i * step).sum();
            values[start..][..size].copy_from_slice(&piece.values);
        }
        let (strides, stacked) = ([&steps[..], &first.strides].concat(), outer.len() + first.stacked);
        let axis_names = [vec![String::new(); outer.len()], first.axis_names.clone()].concat();
        let any = |test: fn(&Self) -> bool| pieces.iter().any(|(_, piece)| test(piece));
        let (is_complex, has_gaps) = (any(|piece| piece.is_complex), any(|piece| piece.has_gaps));
        Ok(Self { shape, strides, values, is_complex, stacked, axis_names, has_gaps })
    }

    /// Refuses to be joined with an array that has the same axes in another order.
    pub(super) fn check_named_as(&self, other: &Self) -> Result<(), Invalid> {
        let mut names = self.axis_names.iter().zip(&other.axis_names);
        if names.any(|(own, its)| own != its && !own.is_empty() && other.axis_names.contains(own)) {
            let [found, expected] = [self, other].map(|array| format!("[{}]", array.axis_names.join(", ")));
            return Err(Invalid::field("axes", found, expected));
        }
        Ok(())
    }

    pub(super) fn put_in_c_order(&mut self) {
        self.values = self.in_c_order();
        self.strides = (0..self.shape.len()).map(|axis| product(&self.shape[axis + 1..])).collect();
    }

    /// As the program that saved it shows it. The axes of cells come first.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The entry at `index`, whatever the order in the file.
    pub fn get(&self, index: &[usize]) -> Option<C64> {
        let inside = index.len() == self.shape.len() && index.iter().zip(&self.shape).all(|(i, length)| i < length);
        inside.then(|| self.values[index.iter().zip(&self.strides).map(|(i, stride)| i * stride).sum::<usize>()])
    }

    /// The length and the stride of each axis.
    pub(crate) fn axes(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        self.shape.iter().copied().zip(self.strides.iter().copied())
    }

    /// Those of the axes that are longer than 1.
    pub(crate) fn long_axes(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        self.axes().filter(|&(length, _)| length > 1)
    }

    /// The entries, with the last axis running fastest.
    pub(crate) fn in_c_order(&self) -> Vec<C64> {
        let along = |offsets: Vec<usize>, (length, stride): (usize, usize)| {
            offsets.into_iter().flat_map(|offset| (0..length).map(move |i| offset + i * stride)).collect()
        };
        self.axes().fold(vec![0], along).into_iter().map(|offset| self.values[offset]).collect()
    }
}

pub(super) fn product(shape: &[usize]) -> usize {
    shape.iter().fold(1, |product, &length| product.saturating_mul(length))
}

/// The entries of an array of this `shape`, unless they are too many.
pub(crate) fn entries(shape: &[usize]) -> Result<usize, Invalid> {
    Some(product(shape))
        .filter(|&entries| entries <= MOST_ENTRIES)
        .ok_or_else(|| Invalid::new(format_args!("found shape {shape:?}, expected at most {MOST_ENTRIES} entries")))
}

/// The entries of an array of this `shape` with the first axis running fastest, from those with the last.
pub(crate) fn reverse_axes<'a, T: Copy>(values: &[T], shape: impl Iterator<Item = &'a usize> + Clone) -> Vec<T> {
    let source = |place: usize| {
        shape.clone().fold((0, place), |(source, rest), length| (source * length + rest % length, rest / length))
    };
    (0..values.len()).map(|place| values[source(place).0]).collect()
}
