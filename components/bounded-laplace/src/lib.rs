//! The paper's mechanism: Laplace noise, renormalised over the field's range.

tables::export_mechanism!(tables::bounded_laplace);
