//! What every part knows of the whole input.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Float64Type;

use crate::coder::Coder;
use crate::{Cube, Loader, Result, Spec};

/// The values of one coded column. Their positions are their codes in every part.
pub(super) struct Listing {
    /// The most common first. If any were ruled out, one of them comes last and stands in for them all.
    pub values: ArrayRef,
    /// Each value's share of the input. The stand-in has none.
    pub shares: Vec<f64>,
    /// Whether regions can also have values that are not listed.
    pub is_open: bool,
}

impl Listing {
    pub fn stand_in(&self) -> Option<usize> {
        (self.values.len() > self.shares.len()).then_some(self.shares.len())
    }
}

/// The values that a wanted region can have, and how common each is.
pub struct Roster {
    pub(super) columns: Vec<Listing>,
    /// How many of the columns are dimensions.
    pub(super) dimensions: usize,
    /// How many rows the parts hold in all.
    pub(super) rows: f64,
}

impl Roster {
    /// The form in which it travels.
    pub fn to_arrays(&self) -> Vec<ArrayRef> {
        let open = BooleanArray::from_iter(self.columns.iter().map(|listing| Some(listing.is_open)));
        let mut arrays: Vec<ArrayRef> = vec![Arc::new(Float64Array::from(vec![self.rows])), Arc::new(open)];
        for Listing { values, shares, .. } in &self.columns {
            arrays.extend([Arc::clone(values), Arc::new(Float64Array::from(shares.clone()))]);
        }
        arrays
    }

    /// The inverse of [`to_arrays`](Self::to_arrays).
    pub fn from_arrays(spec: &Spec, arrays: &[ArrayRef]) -> Self {
        let floats = |array: &ArrayRef| array.as_primitive::<Float64Type>().values().to_vec();
        let listing = |(pair, is_open): (&[ArrayRef], bool)| Listing {
            values: Arc::clone(&pair[0]),
            shares: floats(&pair[1]),
            is_open,
        };
        let columns = arrays[2..].chunks_exact(2).zip(arrays[1].as_boolean().values()).map(listing).collect();
        Self { columns, dimensions: spec.dimensions.len(), rows: floats(&arrays[0])[0] }
    }

    /// A loader for a [`Share`](super::Share). It gives values their codes here, and those that are ruled out the stand-in's.
    pub fn loader(&self, spec: &Spec) -> Result<Loader> {
        let mut loader = Loader::new(spec);
        for (column, listing) in self.columns.iter().enumerate() {
            loader.coders[column].number_in_order(&listing.values)?;
            loader.last_codes[column] = listing.stand_in().map_or(u32::MAX, |code| code as u32);
        }
        Ok(loader)
    }

    /// Entries for [`Goal::allowed`](crate::Goal::allowed) that keep the stand-ins out of the regions of `cube`.
    pub fn allowed(&self, cube: &Cube) -> Result<Vec<(usize, BooleanBuffer)>> {
        let mut allowed = Vec::new();
        for (dimension, (values, listing)) in cube.values().iter().zip(&self.columns).enumerate() {
            if let Some(stand_in) = listing.stand_in().filter(|_| !values.data_type().is_null()) {
                let mut coder = Coder::new(values.data_type());
                coder.encode(&listing.values.slice(stand_in, 1))?;
                allowed.push((dimension, coder.encode(values)?.into_iter().map(|code| code != 0).collect()));
            }
        }
        Ok(allowed)
    }
}
